"""Choose which columns are variables, times and tracks, in files and DataFrames alike."""

import collections
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxou.base.arguments import suggest
from jaxou.recordings import calendar
from jaxou.recordings.cells import CellKind
from jaxou.sweeping.grid.points import is_note_name

_INDEX = re.compile(r"index|unnamed: 0(\.\d)?", re.IGNORECASE)
_TIME = re.compile(
    r"(t|X_Value|(?i:position[ _]t|time[ _]?step)"
    r"|(?i:(elapsed|valid)?[ _]?(time|date|datetime|timestamp|frame|step|year)s?))"
    r"([ _.-]?(?i:index|stamp|utc|number|s|ms|us|ns|sec|seconds|min|h|days))?"
    r"\s*([(\[].*[)\]])?(\.\d+)?"  # pandas numbers a heading that comes twice
)
_RUN = re.compile(
    r"((run|track|trial|trajectory|path|member|ensemble|reali[sz]ation|replica|repeat|particle)s?"
    r"|subject|participant|patient|session|recording|experiment|replicate|traj|walker|seed)"
    r"([ _]?id)?(\.\d+)?|id of track",
    re.IGNORECASE,
)
_UNIT = re.compile(r".*?(?:[(\[]\s*(.+?)\s*[)\]]|[ _](s|ms|us|ns|sec|seconds|min|h|days))")


ColumnNames = str | int | Sequence[str | int] | None
"""Columns are given by their headings or positions, in a list or in a string with commas."""


class ColumnError(ValueError):
    """The columns that were asked for are not in the table, or none is left to fit."""


class RecordedColumn(NamedTuple):
    """This is what is known of a column before all of it is read. Its name may be empty."""

    name: str
    kind: CellKind
    peek: Callable[[], np.ndarray]
    """This returns the first numbers of the column. Text is given as by `cells.as_numbers`."""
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


def names_of(columns: Sequence[RecordedColumn]) -> list[str]:
    """Name each column by its heading, or else its position. Equal headings are told apart."""
    counts = collections.Counter(column.name for column in columns)
    return [
        f"{name} ({j})" if name and counts[name] > 1 else name or str(j)
        for j, (name, *_) in enumerate(columns, start=1)
    ]


def listed(names: Sequence[str]) -> str:
    """Join names for a message, without the middle ones if there are many."""
    shown = [*names[:6], "…", f"{names[-1]} ({len(names):,} in all)"] if names[20:] else names
    return ", ".join(shown)


def choose(columns: Sequence[RecordedColumn], choice: ColumnChoice) -> Roles:
    """Give the columns their roles: as the user said, or else by headings and first rows."""
    variables = _named(columns, choice.columns, False)
    time, track = (_named(columns, x, True) for x in (choice.time, choice.track))
    for j in {*variables} & {*time, *track} | {*time} & {*track}:
        raise ColumnError(f"the column {names_of(columns)[j]!r} is given for two purposes")
    free = sorted({*range(len(columns))} - {*variables, *time, *track})
    if not track:  # beside a first column of tracks, one headed `particles` counts them
        found = [j for j in free if _is_track(columns[j])]
        track = found[:1] + [j for j in found[1:] if not columns[j].name.lower().endswith("s")]
    free = [j for j in free if j not in track]
    clocks = [j for j in free if is_time_column(columns, j, bool(track))]
    fields = _calendar_fields(columns, free, clocks)
    time = time or _time_among(columns, clocks, fields)
    variables = variables or [
        j for j in free if j not in clocks + fields and _is_variable(columns, j)
    ]
    if not variables:
        raise ColumnError("it has no column of numbers to fit")
    return Roles(variables, time, track)


def words_of(given: ColumnNames) -> list[str]:
    """Split a list of columns into its entries, as text."""
    if given is None:
        return []
    return str(given).split(",") if isinstance(given, str) else [*map(str, np.ravel(given))]


def _named(columns: Sequence[RecordedColumn], given: ColumnNames, is_label: bool) -> list[int]:
    """Find the positions of the columns that the user listed.

    Tables often have a label such as `frame` twice. If the copies agree, either will do.
    """
    names = names_of(columns)
    folded = [name.casefold() for name in names]
    headings = [column.name.casefold() for column in columns]
    has_numeric_headings = any(map(str.isdecimal, headings))
    found, words = [], words_of(given)
    while words:
        # A heading may itself have commas.
        whole = (n for n in range(len(words), 1, -1) if ",".join(words[:n]).strip() in names)
        n = next(whole, 1) if isinstance(given, str) else 1
        word, words = ",".join(words[:n]).strip(), words[n:]
        if word in names:
            found.append(names.index(word))
        elif folded.count(word.casefold()) == 1:
            found.append(folded.index(word.casefold()))
        elif word and word.casefold() in headings:
            same = [j for j, heading in enumerate(headings) if heading == word.casefold()]
            first, *others = (columns[j].peek() for j in same)
            if not is_label or not all(np.array_equal(first, x, equal_nan=True) for x in others):
                choices = " or ".join(repr(names[j]) for j in same)
                raise ColumnError(f"several columns are headed {word!r}; give {choices}")
            found.append(same[0])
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


def is_time_column(columns: Sequence[RecordedColumn], j: int, has_tracks: bool) -> bool:
    """Whether column j holds times, by its heading and its first rows."""
    name, kind, peek, _ = columns[j]
    if kind not in (CellKind.NUMBERS, CellKind.COORDINATE):
        return kind in (CellKind.DATES, CellKind.CLOCK)
    if not (is_time_name(name) or (j == 0 and not name and any(x.name for x in columns))):
        return False
    steps = np.diff(peek()[np.isfinite(peek())])
    if not name and not (peek() % 1 > 0).any():  # pandas and R number their rows so
        return False
    # A variable that only shares the name goes down as often as up. So may the times of tracks,
    # but those come from a grid.
    if 4 * min(sum(steps < 0), sum(steps > 0)) <= np.count_nonzero(steps):
        return bool(steps.any())
    spacings = np.diff(np.unique(peek()))
    return has_tracks and np.nanmedian(spacings) < 1.5 * np.nanmin(spacings)


def _calendar_fields(
    columns: Sequence[RecordedColumn], free: list[int], clocks: list[int]
) -> list[int]:
    """Find the columns that are parts of a date, such as the year, the month and the day."""
    numeric = [j for j in free if columns[j].kind in (CellKind.NUMBERS, CellKind.COORDINATE)]
    names, has_date = [columns[j].name for j in numeric], _first(columns, clocks, CellKind.DATES)
    found = calendar.fields_in(names) or calendar.fields_in(names, bool(has_date))
    fields: list[int] = []
    for field, k in found.items():
        if field == "day of year" and np.diff(columns[numeric[found["year"]]].peek()).all():
            break  # with one row for each year, this is the day of an event, such as the thaw
        if k == [*found.values()][-1] and _is_measured(columns, numeric[k], fields[-1:]):
            break
        # A year with a fraction is a time by itself, and the month beside it is still no variable.
        if calendar.could_be(field, columns[numeric[k]].peek()):
            fields.append(numeric[k])
        elif field != "year" or numeric[k] not in clocks:
            break
    return fields if has_date or any(numeric[k] in fields for k in [*found.values()][1:]) else []


def _is_measured(columns: Sequence[RecordedColumn], j: int, above: list[int]) -> bool:
    """Whether `min`, `mm` or `hr` is a minimum, a rainfall or a heart rate, and no part of a date.

    It is if it has no usual step, and the part `above` it already tells the rows apart.
    """
    if columns[j].name.lower() not in ("min", "mm", "hr"):
        return False
    steps = np.unique(np.diff(columns[j].peek()), return_counts=True)[1]
    return bool(
        len(steps) > 4
        and all(np.diff(columns[k].peek()).all() for k in above)
        and 2 * steps.max() < steps.sum()
    )


def _first(columns: Sequence[RecordedColumn], among: list[int], kind: CellKind) -> list[int]:
    return [j for j in among if columns[j].kind is kind][:1]


def _time_among(
    columns: Sequence[RecordedColumn], clocks: list[int], fields: list[int]
) -> list[int]:
    dates, hours = (_first(columns, clocks, kind) for kind in (CellKind.DATES, CellKind.CLOCK))
    names = [columns[j].name for j in fields]
    parts = calendar.fields_in(names)
    if dates and " since " in (columns[dates[0]].unit or ""):  # netCDF's times are complete
        return dates
    if dates:
        return dates + (hours or [fields[k] for k in calendar.fields_in(names, True).values()])
    if hours:
        return fields[:3] * ([*parts][:3] == ["year", "month", "day"]) + hours
    # An hour and a minute do not tell the day, so any other time is better.
    if "year" in parts or (parts and not clocks):
        return fields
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


def is_doubtful(columns: Sequence[RecordedColumn], roles: Roles, j: int) -> bool:
    """Whether a column that was left out varies as a variable does, and not as a label."""
    if columns[j].kind not in (CellKind.NUMBERS, CellKind.TEXT):
        return False
    values = columns[j].peek()
    if columns[j].kind is CellKind.TEXT and values.dtype.kind != "f":
        return False
    if roles.track:
        values = values[np.lexsort([columns[k].peek() for k in roles.time[::-1] + roles.track])]
    steps = np.diff(values[np.isfinite(values)])
    fewer, more = sorted([(steps < 0).sum(), (steps > 0).sum()])
    is_no_label = is_note_name(columns[j].name) and more and (values % 1 > 0).any()
    return bool(is_no_label or (fewer > 2 and 3 * fewer > more))
