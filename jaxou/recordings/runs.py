"""Split the rows of a table into runs and put each in the order of time."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxou.recordings import dates
from jaxou.recordings.columns import ColumnChoice, RecordedColumn, Roles, name_of


class Run(NamedTuple):
    """This is one run as it was given, before its values and times are checked."""

    values: Any
    names: tuple[str, ...] | None = None
    times: Any = None
    unit: str | None = None
    skips_rows: bool = False
    """Whether an index that only numbers the rows shows that some were dropped or moved."""
    rows: np.ndarray | None = None
    """If it is one of several untimed runs in a table, its samples are in these rows."""


class SampleTable(NamedTuple):
    """This holds the columns in use of a file or a DataFrame, with a row for each sample."""

    columns: list[RecordedColumn]
    roles: Roles
    values: np.ndarray
    time: list[np.ndarray]
    """Each column of the time holds numbers, dates, or what `dates.parse` gives."""
    track: np.ndarray | None
    """Each row has the number of its track, or NaN."""
    notes: Sequence[str] = ()

    def names(self, positions: list[int]) -> tuple[str, ...]:
        return tuple(name_of(self.columns, j) for j in positions)


def split_runs(table: SampleTable, choice: ColumnChoice, has_dt: bool) -> list[Run]:
    """Split a table into runs. Beside `dt`, faulty times are ignored with a warning."""
    if not table.time:
        return _split(table, None, choice)
    try:
        return _split(table, dates.joined(table.time, table.names(table.roles.time)), choice)
    except ValueError as error:
        if not has_dt:
            raise
        runs = _split(table, None, choice)
        dt = choice.option("dt").rstrip("=")
        warnings.warn(f"{error}. The rows are taken to be {dt} apart", stacklevel=1)
        return runs


def _split(table: SampleTable, times: np.ndarray | None, choice: ColumnChoice) -> list[Run]:
    """Sort each track by time. A table with no tracks may only run forwards or backwards."""
    columns, roles, values, _, track, _ = table
    rows = _samples(table, times, trims=choice.caller != "fit")
    starts = np.empty(0, int)
    if track is not None:
        rows = rows[np.lexsort([x[rows] for x in (times, track) if x is not None])]
        starts = np.flatnonzero(np.diff(track[rows])) + 1
    if times is not None:
        if track is None and (times[rows[1:]] < times[rows[:-1]]).all():
            rows = rows[::-1]
        rising = times[rows[1:]] > times[rows[:-1]]
        rising[starts - 1] = True
        if not rising.all():
            before, row = rows[rising.argmin() :][:2]
            remedy = (
                'name their column "track"'
                if choice.caller == "fit"
                else f"use {choice.option('track')}"
            )
            raise ValueError(
                f"the times in the column {', '.join(table.names(roles.time))} must increase, "
                f"but row {row + 1} of the data has {_shown(times[row])} after "
                + _shown(times[before])
                + (f" (with several tracks, {remedy})" if track is None else " in one track")
            )
    # A slice, unlike a list of rows, copies nothing.
    taken = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
    pieces, names = np.split(values[taken], starts), table.names(roles.variables)
    if times is None:
        if track is None:
            return [Run(pieces[0], names)]
        return [Run(x, names, rows=i) for x, i in zip(pieces, np.split(rows, starts), strict=True)]
    pairs = zip(pieces, np.split(times[taken], starts), strict=True)
    return [Run(x, names, t, columns[roles.time[0]].unit) for x, t in pairs]


def _samples(table: SampleTable, times: np.ndarray | None, trims: bool) -> np.ndarray:
    """Find the rows that are samples, even if their values are missing."""
    values = table.values
    if (infinite := np.isinf(values).any(axis=1)).any():
        row = infinite.argmax()
        name = table.names(table.roles.variables)[np.isinf(values[row]).argmax()]
        raise ValueError(f"row {row + 1} of the data is infinite in the column {name}")
    filled, kept = ~np.isnan(values).all(axis=1), np.ones(len(values), bool)
    if not filled.any():
        raise ValueError("every value is missing")
    for what, labels in [("time", times), ("track", table.track)]:
        if labels is not None:
            kept &= np.isfinite(labels)
            if (lost := filled & ~kept).any():
                raise ValueError(f"row {lost.argmax() + 1} of the data has no {what}")
    if times is None and trims:  # a file may have empty rows around its table
        kept[: filled.argmax()] = kept[len(kept) - filled[::-1].argmax() :] = False
    return np.flatnonzero(kept)


def _shown(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto")).removeprefix("1970-01-01T")
    return f"{time:.15g}"
