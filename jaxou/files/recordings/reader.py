"""Read a recording from a file of any format."""

import dataclasses
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxou.files import limits
from jaxou.files.source import Source
from jaxou.recordings import clock
from jaxou.recordings.cells import CellKind
from jaxou.recordings.columns import ColumnChoice, ColumnNames, is_doubtful, listed
from jaxou.recordings.recording import Recording, assemble
from jaxou.recordings.runs import Run, split_runs
from jaxou.recordings.table import SampleTable, month_by_month


def read_recording(
    path: str | os.PathLike[str],
    *,
    dt: Any = None,
    time: ColumnNames = None,
    columns: ColumnNames = None,
    track: ColumnNames = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Recording:
    """Read measured time series as the command `jaxou fit` does, ready for `jaxou.fit`.

    A column is given by its heading or by its position, counted from 1. Several are given as a
    list, or as one string with commas.

    Args:
        path: a text table, which may be gzipped, or an .xlsx, .npy, .npz, .mat, HDF5 or netCDF
            file, with a row for each sample. FILE:NAME chooses a sheet, a variable or a group.
        dt: the sampling interval, as a number or a timedelta, for a file that has no times.
        time: instead of `dt`, the column of times or dates, or several as in "year,month". By
            default it is a column of dates, or one with a heading such as `time` or `frame`.
        columns: the variables. By default they are all columns of numbers except times, tracks,
            row numbers and notes.
        track: the column that tells independent runs apart. By default it is one with a heading
            such as `track`, `run` or `particle`.
        decimal: the decimal mark, "." or ",", if the numbers could have either.
        encoding: the code page of a text file that is neither Unicode nor Windows-1252.

    Returns:
        The recording. It has `runs`, each of shape (samples, N) with NaN for a missing value, the
        `names` of the variables, `dt` or else uneven `times`, and their `time_unit`. Its `notes`
        tell which columns were chosen and what was left out; printing it shows them.

    Raises:
        ValueError: if the file is faulty or ambiguous, with the line and the column.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}")
    if dt is not None and time is not None:
        raise ValueError("give dt or time, not both")
    if dt is not None:
        clock.as_step(dt)
    lists = [
        [*x] if np.iterable(x) and not isinstance(x, str) else x for x in (columns, time, track)
    ]
    if [] in lists:
        raise ValueError("a list of columns is empty; leave it out to have them chosen")
    source = Source.named(os.fspath(path), decimal=decimal, encoding=encoding)
    return read_source(source, ColumnChoice(lists[0], lists[1], lists[2], "read_recording"), dt)


def read_source(source: Source, choice: ColumnChoice, dt: Any = None) -> Recording:
    """Read the recording, with a note on each choice that the user did not make."""
    runs, notes = read_runs(source, choice, dt)
    try:
        recording = assemble(runs, dt)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return dataclasses.replace(recording, notes=notes + recording.notes)


def read_runs(
    source: Source, choice: ColumnChoice, dt: Any = None
) -> tuple[list[Run], tuple[str, ...]]:
    """Read the runs, which are not yet checked, and the notes."""
    try:
        if source.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark must be . or , and not {source.decimal!r}")
        table = _without_empty_columns(month_by_month(_table(source, choice), choice), choice)
        if not table.time and dt is None and not table.step:
            raise ValueError(
                "no column of times was found; give the sampling interval with "
                f"{choice.option('dt')}, or name the column with {choice.option('time')}"
            )
        runs = split_runs(table, choice, dt is not None)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    notes = (*table.notes, *_choices(table, choice, runs[0].times is not None))
    if not table.time and dt is None and table.step:
        step, unit = table.step
        runs = [x._replace(times=step * np.arange(len(x.values)), unit=unit) for x in runs]
        notes += (f"the step of {step:g} is taken from the settings above the table",)
    for doubt in (*table.doubts, *_placeholders(table), *_left_out(table, choice)):
        warnings.warn(doubt, stacklevel=1)
    return runs, notes


def _table(source: Source, choice: ColumnChoice) -> SampleTable:
    # These load pandas, which `import jaxou` must not.
    from jaxou.files.formats import arrays
    from jaxou.files.recordings import binary, stream

    with (
        source.path.open("rb") as file,
        limits.for_recordings(),
        limits.reporting_damage(),
        arrays.opened(file, source, "data") as content,
    ):
        if isinstance(content, Mapping):
            return binary.from_variables(content, source, choice)
        if isinstance(content, list):
            return stream.from_sheet(content, source, choice)
        return stream.from_text(content, source, choice)


def _without_empty_columns(table: SampleTable, choice: ColumnChoice) -> SampleTable:
    values, roles = table.values, table.roles
    kept = [n for n, x in enumerate(values.T) if not (np.isnan(x[0]) and np.isnan(x).all())]
    if choice.columns or len(kept) in (0, values.shape[1]):
        return table
    roles = roles._replace(variables=[roles.variables[n] for n in kept])
    return table._replace(values=values[:, kept], roles=roles)


def _placeholders(table: SampleTable) -> Iterator[str]:
    """Warn of a number such as −999 far from the others, which often marks a missing value."""
    names = table.names(table.roles.variables)
    for sign, extreme in [(-1, np.fmin), (1, np.fmax)]:
        for n, end in enumerate(extreme.reduce(table.values)):
            if re.fullmatch(r"-?(99+(\.9+)?|9\.9+)", f"{end:.7g}"):
                column = sign * table.values[:, n]
                others = column[column < sign * end]
                if others.size and sign * end - others.max() > np.ptp(others):
                    yield (
                        f"the column {names[n]} has {end:g}, far from its other values. If that "
                        "marks a missing value, replace it with NaN or an empty cell"
                    )


def _left_out(table: SampleTable, choice: ColumnChoice) -> Iterator[str]:
    """Warn of columns that were taken for notes or times, if they look like variables."""
    unused = [] if choice.columns else _unused(table)
    for j in (j for j in unused if is_doubtful(table.columns, table.roles, j)):
        yield (
            f"the column {table.names([j])[0]} is left out for its heading or its words, but its "
            f"numbers vary. To settle this, give {choice.option('columns')}"
        )


def _unused(table: SampleTable) -> list[int]:
    variables, time, track = table.roles
    return sorted({*range(len(table.columns))} - {*variables, *time, *track})


def _choices(table: SampleTable, choice: ColumnChoice, is_timed: bool) -> list[str]:
    columns, (_, time, track) = table.columns, table.roles
    notes = []
    if is_timed and not choice.time:
        notes.append(f"the times are in {', '.join(table.names(time))}")
    if track and not choice.track:
        notes.append(f"the tracks are in {', '.join(table.names(track))}")
    unused = [j for j in _unused(table) if columns[j].name or columns[j].kind is not CellKind.EMPTY]
    if unused and not choice.columns:
        notes.append(f"columns left out: {listed(table.names(unused))}")
    return notes
