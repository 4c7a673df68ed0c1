"""The columns of a recording's file, and which of them are variables, times and tracks."""

import enum
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxou.base.arguments import suggest
from jaxou.files.limits import RefusedError
from jaxou.recordings.labelled import is_count_name, is_run_name, is_time_name
from jaxou.sweeping.grid.points import is_note_name

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_SHORT = {"yr": "year", "mon": "month", "mo": "month"}
_INDEX = re.compile(r"index|unnamed: 0(\.\d)?", re.IGNORECASE)


class Kind(enum.Enum):
    NUMBERS = enum.auto()
    DATES = enum.auto()
    CLOCK = enum.auto()
    """Times of day, or durations."""
    TEXT = enum.auto()
    EMPTY = enum.auto()
    """As far as the first rows show."""
    COORDINATE = enum.auto()
    """Numbers that the file marks as labels."""


class Column(NamedTuple):
    name: str
    """Empty if it has no heading."""
    kind: Kind
    peek: Callable[[], np.ndarray]
    """Its first numbers."""
    unit: str | None = None


class Request(NamedTuple):
    """What the user said about the columns."""

    columns: str | None = None
    time: str | None = None
    track: str | None = None


class Roles(NamedTuple):
    """Positions of columns. A time may be spread over several."""

    variables: list[int]
    time: list[int]
    track: list[int]


class Contents(NamedTuple):
    """What was read of a file."""

    columns: list[Column]
    roles: Roles
    values: np.ndarray
    time: list[np.ndarray]
    """For each of its columns, numbers or what `dates.parse` gives."""
    track: np.ndarray | None
    """A number for each track, or NaN."""
    notes: list[str]


def name_of(columns: Sequence[Column], j: int) -> str:
    """Its heading, or else its position. Equal headings are told apart."""
    name = columns[j].name
    if name and sum(column.name == name for column in columns) > 1:
        return f"{name} ({j + 1})"
    return name or str(j + 1)


def choose(columns: Sequence[Column], request: Request) -> Roles:
    """What the user did not say follows from the headings and the first rows."""
    variables, time, track = (_named(columns, x) for x in request)
    for j in {*variables} & {*time, *track} | {*time} & {*track}:
        raise RefusedError(f"the column {name_of(columns, j)!r} is given for two purposes")
    free = [j for j in range(len(columns)) if j not in {*variables, *time, *track}]
    track = track or [j for j in free if _is_track(columns[j])][:1]
    clocks = [j for j in free if j not in track and _is_time(columns, j, bool(track))]
    time = time or _time_among(columns, clocks)
    variables = variables or [
        j for j in free if j not in {*clocks, *track} and _is_variable(columns, j)
    ]
    if not variables:
        raise RefusedError("it has no column of numbers to fit")
    return Roles(variables, time, track)


def _named(columns: Sequence[Column], listed: str | None) -> list[int]:
    """From headings or positions, with commas between them."""
    if listed is None:
        return []
    names = [name_of(columns, j) for j in range(len(columns))]
    folded = [name.casefold() for name in names]
    found, words = [], listed.split(",")
    while words:
        # A heading may itself have commas.
        whole = (n for n in range(len(words), 1, -1) if ",".join(words[:n]).strip() in names)
        n = next(whole, 1)
        word, words = ",".join(words[:n]).strip(), words[n:]
        if word in names:
            found.append(names.index(word))
        elif folded.count(word.casefold()) == 1:
            found.append(folded.index(word.casefold()))
        elif word.isdecimal() and 0 < int(word) <= len(names) and not _are_numbers(columns):
            found.append(int(word) - 1)
        else:
            raise RefusedError(f"there is no column {word!r}. {suggest(word, names[:100])}")
        if found[-1] in found[:-1]:
            raise RefusedError(f"the column {word!r} is given twice")
    return found


def _are_numbers(columns: Sequence[Column]) -> bool:
    """Then a number cannot also stand for a position."""
    return any(column.name.isdecimal() for column in columns)


def _is_track(column: Column) -> bool:
    if not is_run_name(column.name) or column.kind in (Kind.EMPTY, Kind.DATES, Kind.CLOCK):
        return False
    return column.kind is Kind.TEXT or not (column.peek() % 1 > 0).any()


def _in_full(name: str) -> str:
    return _SHORT.get(name.lower(), name.lower())


def _is_time(columns: Sequence[Column], j: int, has_tracks: bool) -> bool:
    name, kind, peek, _ = columns[j]
    if kind not in (Kind.NUMBERS, Kind.COORDINATE):
        return kind in (Kind.DATES, Kind.CLOCK)
    if _in_full(name) in CALENDAR and {"year", "month"} <= {_in_full(x.name) for x in columns}:
        return True
    if not (is_time_name(name) or (j == 0 and not name and any(x.name for x in columns))):
        return False
    steps = np.diff(peek())
    if not name and not (peek() % 1 > 0).any():  # the row numbers of pandas and R
        return False
    # A variable that only shares the name goes down as often as up. So may the times of tracks,
    # but those come from a grid.
    if 4 * min(sum(steps < 0), sum(steps > 0)) <= len(steps):
        return bool(np.nan_to_num(steps).any())
    spacings = np.diff(np.unique(peek()))
    return has_tracks and np.nanmedian(spacings) < 1.5 * np.nanmin(spacings)


def _time_among(columns: Sequence[Column], clocks: list[int]) -> list[int]:
    dates, hours = ([j for j in clocks if columns[j].kind is k] for k in (Kind.DATES, Kind.CLOCK))
    if dates or hours:
        return dates[:1] + hours[:1]
    parts = [j for name in CALENDAR for j in clocks if _in_full(columns[j].name) == name]
    if len(parts) > 1:
        return parts
    return sorted(clocks, key=lambda j: is_count_name(columns[j].name))[:1]


def _is_variable(columns: Sequence[Column], j: int) -> bool:
    name, kind, peek, _ = columns[j]
    if kind not in (Kind.NUMBERS, Kind.EMPTY) or is_note_name(name):
        return False
    if len(columns) == 1 or kind is Kind.EMPTY:
        return True
    if _INDEX.fullmatch(name) or (j == 0 and not name and any(x.name for x in columns)):
        return bool((peek() % 1 > 0).any())
    if j:
        return True
    steps = np.diff(peek())  # a first column that rises steadily counts the rows
    return not (len(steps) > 2 and 0 < steps.max() < 1.5 * steps.min())
