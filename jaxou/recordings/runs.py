"""Split the rows of a table into runs and put each in the order of time."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxou.recordings import axes, dates, faults, order
from jaxou.recordings.columns import ColumnChoice
from jaxou.recordings.table import SampleTable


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
    label: Hashable | None = None
    """This is what its column of tracks or its coordinate calls it."""
    fault: str | None = None
    """This tells what is wrong with its rows in a table. The other runs may still be used."""


def split_runs(table: SampleTable, choice: ColumnChoice, has_dt: bool) -> list[Run]:
    """Split a table into runs. Beside `dt`, faulty times are ignored with a warning."""
    if not table.time:
        return _split(table, None, choice, has_dt)
    try:
        times = dates.joined(table.time, table.names(table.roles.time))
        return _split(table, times, choice, has_dt)
    except ValueError as error:
        if not has_dt:
            raise
        runs = _split(table, None, choice, has_dt)
        dt = choice.option("dt").rstrip("=")
        warnings.warn(f"{error}. The rows are taken to be {dt} apart", stacklevel=1)
        return runs


def _split(
    table: SampleTable, times: np.ndarray | None, choice: ColumnChoice, has_dt: bool
) -> list[Run]:
    """Sort each track by time. A table with no tracks may only run forwards or backwards."""
    columns, roles, values = table[:3]
    notes: list[str] = []
    track, labels = _tracks(table.track)
    rows = _samples(table, times, track, choice.caller != "fit", notes)
    if times is not None and order.have_no_date(times):
        times = times.copy()
        times[rows] = order.across_midnight(times[rows], None if track is None else track[rows])
    if table.restarts and track is None:
        rows, track = _restarted(table, times, rows, notes)
    if track is not None:
        rows = rows[np.lexsort([x[rows] for x in (times, track) if x is not None])]
    elif times is not None and _runs_backwards(times[rows]):
        rows = rows[::-1]
    if times is not None and not _increase(times, track, rows):
        twice = order.repeats(*(x[rows] for x in (times, track, *values.T) if x is not None))
        if twice.any() and _increase(times, track, rows[~twice]):
            notes.append(f"{_rows(rows[twice])} left out, for repeating an earlier one exactly")
            rows = rows[~twice]
    starts = np.empty(0, int) if track is None else np.flatnonzero(np.diff(track[rows])) + 1

    # A slice, unlike a list of rows, copies nothing.
    taken = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
    names, runs = table.names(roles.variables), []
    for x, own in zip(np.split(values[taken], starts), np.split(rows, starts), strict=True):
        run = Run(x, names, label=None if track is None else labels.get(track[own[0]]))
        if times is not None:
            fault = faults.in_times(table, times, own, choice, has_dt)
            if fault and has_dt:
                raise ValueError(fault)
            run = run._replace(times=times[own], unit=columns[roles.time[0]].unit, fault=fault)
        elif track is not None:
            run = run._replace(rows=own)
        runs.append(run._replace(fault=faults.in_values(table, x, own) or run.fault))
    table.notes.extend(notes)
    return runs


def _tracks(keys: list[Any]) -> tuple[np.ndarray | None, dict[float, Hashable]]:
    """Number the track of each row, with NaN for none, and give the label of each number."""
    if not keys:
        return None, {}
    import pandas

    frame = pandas.DataFrame(dict(enumerate(keys)))
    if frame.isna().any(axis=None):  # a label may be written only once, in the first of its rows
        filled = frame.ffill()
        if len(filled.dropna().drop_duplicates()) == frame.notna().any(axis=1).sum():
            frame = filled
    track = frame.groupby([*frame], sort=False, observed=True).ngroup().to_numpy(float)
    labels = frame.dropna().drop_duplicates().itertuples(index=False)
    return track, dict(enumerate(map(axes.run_label, labels)))


def _samples(
    table: SampleTable,
    times: np.ndarray | None,
    track: np.ndarray | None,
    trims: bool,
    notes: list[str],
) -> np.ndarray:
    """Find the rows that are samples, even if their values are missing."""
    filled, kept = ~np.isnan(table.values).all(axis=1), np.ones(len(table.values), bool)
    if not filled.any():
        raise ValueError("every value is missing")
    if track is not None:
        kept = np.isfinite(track)
        if (lost := np.flatnonzero(filled & ~kept)).size:
            if times is None or not kept.any():  # the gap that it leaves would not show
                raise ValueError(f"row {lost[0] + 1} of the data has no track")
            notes.append(f"{_rows(lost)} left out, for having no track")
    if times is not None:
        if (lost := np.flatnonzero(filled & kept & ~np.isfinite(times))).size:
            raise ValueError(f"row {lost[0] + 1} of the data has no time")
        kept &= np.isfinite(times)
    elif trims:  # a file may have empty rows around its table
        kept[: filled.argmax()] = kept[len(kept) - filled[::-1].argmax() :] = False
    return np.flatnonzero(kept)


def _restarted(
    table: SampleTable, times: np.ndarray | None, rows: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the rows that hold after the restarts, and their runs if there are several."""
    starts = np.setdiff1d(np.searchsorted(rows, table.restarts), [0, len(rows)])
    track = np.full(len(table.values), np.nan)
    track[rows] = order.restarted(None if times is None else times[rows], starts, len(rows))
    if (lost := rows[np.isnan(track[rows])]).size:
        notes.append(f"{_rows(lost)} left out, for being written again after a restart")
    if not track[rows[-1]]:
        return rows[track[rows] == 0], None
    notes.append("a new run is taken to start where the header comes again")
    return rows[track[rows] >= 0], track


def _runs_backwards(times: np.ndarray) -> bool:
    return bool(times[-1] < times[0] and (times[1:] <= times[:-1]).all())


def _increase(times: np.ndarray, track: np.ndarray | None, rows: np.ndarray) -> bool:
    rising = times[rows[1:]] > times[rows[:-1]]
    return bool((rising if track is None else rising | (np.diff(track[rows]) != 0)).all())


def _rows(rows: np.ndarray) -> str:
    if len(rows) == 1:
        return f"row {rows[0] + 1} of the data is"
    return f"{len(rows):,} rows of the data, from row {rows.min() + 1} on, are"
