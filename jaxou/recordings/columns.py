"""Choose which columns are variables, times and tracks, in files and DataFrames alike."""

import enum
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxou.base.arguments import suggest
from jaxou.sweeping.grid.points import is_note_name

MISSING = frozenset(
    ["", "-", "--", "–", "—", ".", "?", "NA", "na", "N/A", "n/a", "<NA>", "NaT", "NaN", "nan",
     "None", "null", "NULL", "missing", "#N/A", "#DIV/0!", "#VALUE!", "#NUM!"]
)  # fmt: skip
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_SHORT = {"yr": "year", "mon": "month", "mo": "month"}
_INDEX = re.compile(r"index|unnamed: 0(\.\d)?", re.IGNORECASE)
_TIME = re.compile(
    r"(t|POSITION_T|(?i:(elapsed|valid)?[ _]?(time|date|datetime|timestamp|frame|step|year)s?))"
    r"([ _.-]?(?i:index|stamp|utc|number|s|ms|us|ns|sec|seconds|min|h|days))?\s*([(\[].*[)\]])?"
)
_RUN = re.compile(
    r"(run|track|trial|trajectory|path|member|ensemble|reali[sz]ation|replica|repeat|particle)s?"
    r"([ _]?id)?|id of track",
    re.IGNORECASE,
)
_UNIT = re.compile(r".*?(?:[(\[]\s*(.+?)\s*[)\]]|[ _](s|ms|us|ns|sec|seconds|min|h|days))")


ColumnNames = str | int | Sequence[str | int] | None
"""Columns are given by their headings or positions, in a list or in a string with commas."""


class ColumnError(ValueError):
    """The columns that were asked for are not in the table, or none is left to fit."""


class CellKind(enum.Enum):
    """This tells what a cell, or most of a column, holds."""

    NUMBERS = enum.auto()
    DATES = enum.auto()
    CLOCK = enum.auto()
    """These are times of day, or durations."""
    TEXT = enum.auto()
    EMPTY = enum.auto()
    """A column that starts empty may still have values further down."""
    COORDINATE = enum.auto()
    """These are numbers that a netCDF file marks as labels."""


class RecordedColumn(NamedTuple):
    """This is what is known of a column before all of it is read. Its name may be empty."""

    name: str
    kind: CellKind
    peek: Callable[[], np.ndarray]
    """This returns the first numbers of the column."""
    unit: str | None = None


class ColumnChoice(NamedTuple):
    """This holds the columns that the user named, and the function or command they used."""

    columns: ColumnNames = None
    time: ColumnNames = None
    track: ColumnNames = None
    caller: Literal["command", "read_recording", "fit"] = "command"

    def option(self, name: str) -> str:
        """Spell an option as this user would write it, for a message."""
        return f"--{name}" if self.caller == "command" else f"{name}="


class Roles(NamedTuple):
    """These are the positions of the columns in use. A time or a track may take several."""

    variables: list[int]
    time: list[int]
    track: list[int]


def is_time_name(name: object) -> bool:
    """Whether a heading names a time. A capital T does not, since it is a temperature."""
    return bool(_TIME.fullmatch(str(name).strip()))


def is_count_name(name: object) -> bool:
    """Whether a name for time only counts, as `frame` does, so that another is preferred."""
    return bool(re.search("frame|step|index|year", str(name), re.IGNORECASE))


def is_run_name(name: object) -> bool:
    return bool(_RUN.fullmatch(str(name).strip()))


def unit_in(name: object) -> str | None:
    if match := _UNIT.fullmatch(str(name)):
        return match[1] or match[2]
    word = str(name).lower().removesuffix("s")
    return word if word in ("frame", "step", "year") else None


def name_of(columns: Sequence[RecordedColumn], j: int) -> str:
    """Name a column by its heading, or else its position. Equal headings are told apart."""
    name = columns[j].name
    if name and sum(column.name == name for column in columns) > 1:
        return f"{name} ({j + 1})"
    return name or str(j + 1)


def choose(columns: Sequence[RecordedColumn], choice: ColumnChoice) -> Roles:
    """Give the columns their roles: as the user said, or else by headings and first rows."""
    variables, time, track = (_named(columns, x) for x in choice[:3])
    for j in {*variables} & {*time, *track} | {*time} & {*track}:
        raise ColumnError(f"the column {name_of(columns, j)!r} is given for two purposes")
    free = [j for j in range(len(columns)) if j not in {*variables, *time, *track}]
    track = track or [j for j in free if _is_track(columns[j])][:1]
    clocks = [j for j in free if j not in track and is_time_column(columns, j, bool(track))]
    time = time or _time_among(columns, clocks)
    variables = variables or [
        j for j in free if j not in {*clocks, *track} and _is_variable(columns, j)
    ]
    if not variables:
        raise ColumnError("it has no column of numbers to fit")
    return Roles(variables, time, track)


def words_of(listed: ColumnNames) -> list[str]:
    """Split a list of columns into its entries, as text."""
    if listed is None:
        return []
    return (
        [*map(str, listed)]
        if isinstance(listed, Sequence) and not isinstance(listed, str)
        else str(listed).split(",")
    )


def _named(columns: Sequence[RecordedColumn], listed: ColumnNames) -> list[int]:
    """Find the positions of the columns that the user listed."""
    names = [name_of(columns, j) for j in range(len(columns))]
    folded = [name.casefold() for name in names]
    has_numeric_headings = any(column.name.isdecimal() for column in columns)
    found, words = [], words_of(listed)
    while words:
        # A heading may itself have commas.
        whole = (n for n in range(len(words), 1, -1) if ",".join(words[:n]).strip() in names)
        n = next(whole, 1) if isinstance(listed, str) else 1
        word, words = ",".join(words[:n]).strip(), words[n:]
        if word in names:
            found.append(names.index(word))
        elif folded.count(word.casefold()) == 1:
            found.append(folded.index(word.casefold()))
        elif word.isdecimal() and 0 < int(word) <= len(names) and not has_numeric_headings:
            found.append(int(word) - 1)
        else:
            raise ColumnError(f"there is no column {word!r}. {suggest(word, names[:100])}")
        if found[-1] in found[:-1]:
            raise ColumnError(f"the column {word!r} is given twice")
    return found


def _is_track(column: RecordedColumn) -> bool:
    if not is_run_name(column.name) or column.kind in (
        CellKind.EMPTY,
        CellKind.DATES,
        CellKind.CLOCK,
    ):
        return False
    return column.kind is CellKind.TEXT or not (column.peek() % 1 > 0).any()


def _in_full(name: str) -> str:
    return _SHORT.get(name.lower(), name.lower())


def is_time_column(columns: Sequence[RecordedColumn], j: int, has_tracks: bool) -> bool:
    """Whether column j holds times or part of a date, by its heading and its first rows."""
    name, kind, peek, _ = columns[j]
    if kind not in (CellKind.NUMBERS, CellKind.COORDINATE):
        return kind in (CellKind.DATES, CellKind.CLOCK)
    if _in_full(name) in CALENDAR and {"year", "month"} <= {_in_full(x.name) for x in columns}:
        return not (peek() % 1 > 0).any() or (
            is_time_name(name) and bool((np.diff(peek()) > 0).all())
        )
    if not (is_time_name(name) or (j == 0 and not name and any(x.name for x in columns))):
        return False
    steps = np.diff(peek())
    if not name and not (peek() % 1 > 0).any():  # pandas and R number their rows so
        return False
    # A variable that only shares the name goes down as often as up. So may the times of tracks,
    # but those come from a grid.
    if 4 * min(sum(steps < 0), sum(steps > 0)) <= len(steps):
        return bool(np.nan_to_num(steps).any())
    spacings = np.diff(np.unique(peek()))
    return has_tracks and np.nanmedian(spacings) < 1.5 * np.nanmin(spacings)


def _time_among(columns: Sequence[RecordedColumn], clocks: list[int]) -> list[int]:
    dates, hours = (
        [j for j in clocks if columns[j].kind is k] for k in (CellKind.DATES, CellKind.CLOCK)
    )
    if dates or hours:
        return dates[:1] + hours[:1]
    parts = [j for name in CALENDAR for j in clocks if _in_full(columns[j].name) == name]
    if len(parts) > 1:
        return parts
    return sorted(clocks, key=lambda j: is_count_name(columns[j].name))[:1]


def _is_variable(columns: Sequence[RecordedColumn], j: int) -> bool:
    name, kind, peek, _ = columns[j]
    if kind not in (CellKind.NUMBERS, CellKind.EMPTY) or is_note_name(name):
        return False
    if len(columns) == 1 or kind is CellKind.EMPTY:
        return True
    if _INDEX.fullmatch(name) or (j == 0 and not name and any(x.name for x in columns)):
        return bool((peek() % 1 > 0).any())
    if j:
        return True
    steps = np.diff(peek())  # a first column that rises steadily counts the rows
    return not (len(steps) > 2 and 0 < steps.max() < 1.5 * steps.min())
