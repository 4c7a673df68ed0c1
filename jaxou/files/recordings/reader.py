"""From a file of any format to the runs of a recording."""

import warnings
from collections.abc import Mapping

import numpy as np

from jaxou.files import limits
from jaxou.files.formats import arrays
from jaxou.files.recordings import binary, dates, stream
from jaxou.files.recordings.columns import Contents, Kind, Request, name_of
from jaxou.files.source import Source
from jaxou.recordings.labelled import Run
from jaxou.recordings.recording import Recording, assemble

_PLACEHOLDERS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)


def read_recording(
    source: Source, request: Request, dt: float | None = None
) -> tuple[Recording, list[str]]:
    """The recording, and a note on each choice that the user did not make."""
    try:
        if source.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark must be . or , and not {source.decimal!r}")
        contents = _without_empty_columns(_contents(source, request), request)
        runs = _runs(contents, dt)
        recording = assemble(runs, dt)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    _check_placeholders(contents.values, recording.names)
    return recording, contents.notes + _choices(contents, request, runs[0].times is not None)


def _contents(source: Source, request: Request) -> Contents:
    with (
        source.path.open("rb") as file,
        limits.for_recordings(),
        limits.reporting_damage(),
        arrays.opened(file, source, "data") as content,
    ):
        if isinstance(content, Mapping):
            return binary.from_variables(content, source, request)
        if isinstance(content, list):
            return stream.from_sheet(content, source, request)
        return stream.from_text(content, source, request)


def _without_empty_columns(contents: Contents, request: Request) -> Contents:
    values, roles = contents.values, contents.roles
    kept = [n for n, x in enumerate(values.T) if not (np.isnan(x[0]) and np.isnan(x).all())]
    if request.columns or len(kept) in (0, values.shape[1]):
        return contents
    roles = roles._replace(variables=[roles.variables[n] for n in kept])
    return contents._replace(values=values[:, kept], roles=roles)


def _names(contents: Contents, positions: list[int]) -> tuple[str, ...]:
    return tuple(name_of(contents.columns, j) for j in positions)


def _runs(contents: Contents, dt: float | None) -> list[Run]:
    """Beside `dt`, times only show the gaps, so they are left aside if they make no sense."""
    if not contents.time:
        if dt is None:
            raise ValueError(
                "no column of times was found; give the sampling interval with --dt, or name the "
                "column with --time"
            )
        return _split(contents, None)
    try:
        return _split(contents, dates.joined(contents.time, _names(contents, contents.roles.time)))
    except ValueError as error:
        if dt is None:
            raise
        runs = _split(contents, None)
        warnings.warn(f"{error}. The rows are taken to be --dt apart", stacklevel=1)
        return runs


def _split(contents: Contents, times: np.ndarray | None) -> list[Run]:
    """Within a track, rows may come in any order. Otherwise they may only run backwards."""
    columns, roles, values, _, track, _ = contents
    rows = _samples(contents, times)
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
            raise ValueError(
                f"the times in the column {', '.join(_names(contents, roles.time))} must increase, "
                f"but row {row + 1} of the data has {_shown(times[row])} after "
                + _shown(times[before])
                + (" (with several tracks, use --track)" if track is None else " in one track")
            )
    # A slice, unlike a list of rows, copies nothing.
    taken = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
    pieces, names = np.split(values[taken], starts), _names(contents, roles.variables)
    if times is None:
        return [Run(x, names) for x in pieces]
    pairs = zip(pieces, np.split(times[taken], starts), strict=True)
    return [Run(x, names, t, columns[roles.time[0]].unit) for x, t in pairs]


def _samples(contents: Contents, times: np.ndarray | None) -> np.ndarray:
    """The rows that are samples, with or without values."""
    values = contents.values
    if (infinite := np.isinf(values).any(axis=1)).any():
        row = infinite.argmax()
        name = _names(contents, contents.roles.variables)[np.isinf(values[row]).argmax()]
        raise ValueError(f"row {row + 1} of the data is infinite in the column {name}")
    filled, kept = ~np.isnan(values).all(axis=1), np.ones(len(values), bool)
    if not filled.any():
        raise ValueError("every value is missing")
    for what, labels in [("time", times), ("track", contents.track)]:
        if labels is not None:
            kept &= np.isfinite(labels)
            if (lost := filled & ~kept).any():
                raise ValueError(f"row {lost.argmax() + 1} of the data has no {what}")
    if times is None:  # empty rows around the table
        kept[: filled.argmax()] = kept[len(kept) - filled[::-1].argmax() :] = False
    return np.flatnonzero(kept)


def _shown(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto")).removeprefix("1970-01-01T")
    return f"{time:.15g}"


def _check_placeholders(values: np.ndarray, names: tuple[str, ...]) -> None:
    """Archives often mark a missing value with -999, far below the others."""
    for name, column, least in zip(names, values.T, np.fmin.reduce(values), strict=True):
        if np.isclose(least, _PLACEHOLDERS, rtol=1e-7).any():
            others = column[column > least]
            if others.size and others.min() - least > np.ptp(others):
                warnings.warn(
                    f"the column {name} has {least:g}, far from its other values. If that marks a "
                    "missing value, replace it with NaN or an empty cell",
                    stacklevel=1,
                )


def _choices(contents: Contents, request: Request, is_timed: bool) -> list[str]:
    columns, (variables, time, track) = contents.columns, contents.roles
    notes = []
    if is_timed and not request.time:
        notes.append(f"the times are in {', '.join(_names(contents, time))}")
    if track and not request.track:
        notes.append(f"the tracks are in {', '.join(_names(contents, track))}")
    unused = [j for j in range(len(columns)) if j not in {*variables, *time, *track}]
    unused = [j for j in unused if columns[j].name or columns[j].kind is not Kind.EMPTY]
    if unused and not request.columns:
        notes.append(f"columns left out: {', '.join(_names(contents, unused))}")
    return notes
