"""Check what `fit` is given, and convert it to runs of numbers with their times."""

import sys
import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxou.base.arguments import without_masks
from jaxou.base.labels import Labels
from jaxou.recordings import clock, frames, labelled
from jaxou.recordings.columns import is_time_name
from jaxou.recordings.runs import Run

_LONGEST_GAP = 1024


@dataclass(frozen=True, eq=False)
class Recording:
    """A recording has independent runs of N variables, and either `dt` or `times`."""

    runs: tuple[np.ndarray, ...]
    """Each has the shape (samples, N), in float64, with NaN where a value is missing.

    They may be the caller's own arrays, in any memory order, so nothing may write to them.
    """
    dt: float | None
    """This is the step of an even grid. Gaps in it are rows of NaN, or breaks between runs."""
    times: tuple[np.ndarray, ...] | None
    """If the sampling is uneven, each run has its increasing times here."""
    names: tuple[str, ...]
    time_unit: str | None
    labels: Labels | None
    """These are the names again, if they came with the data and should label the process."""
    notes: tuple[str, ...] = ()
    """These tell which columns of a file were chosen, and what was left out."""
    run_labels: tuple[Hashable, ...] = ()
    """Each run has the label of its track, or else its position among those that were given.

    The pieces into which long gaps cut a run all have its label.
    """

    def __repr__(self) -> str:
        unit, names = f" {self.time_unit}" if self.time_unit else "", self.names
        step = f"dt = {self.dt:g}{unit}" if self.dt else "uneven times" + (unit and f" in{unit}")
        runs = f" in {len(self.runs):,} runs" if len(self.runs) > 1 else ""
        shown = names if len(names) <= 8 else (*names[:6], "…", names[-1])
        lines = [
            f"Recording: N = {len(names)}, {sum(map(len, self.runs)):,} samples{runs}, {step}",
            f"  variables: {', '.join(shown)}",
            *(f"  note: {note}" for note in self.notes),
        ]
        # Control characters from a file must not reach the terminal.
        return "\n".join("".join(c if c.isprintable() else repr(c)[1:-1] for c in x) for x in lines)


def as_recording(x: Any, dt: Any = None, times: Any = None) -> Recording:
    """Check and convert the arguments of `fit`."""
    if isinstance(x, Recording):
        if dt is not None or times is not None:
            raise ValueError("x already has its times; give dt or time to read_recording instead")
        return x
    return assemble(as_runs(x, dt, times), dt)


def as_runs(x: Any, dt: Any = None, times: Any = None) -> list[Run]:
    """Split the arguments of `fit` into runs, which are not yet checked."""
    if dt is not None and times is not None:
        raise ValueError("give dt or times, not both")
    column = times if isinstance(times, str) else None
    runs = _runs(x, column, dt is not None, times is not None and column is None)
    return _with_times(runs, times) if times is not None and column is None else runs


def assemble(runs: Sequence[Run], dt: Any) -> Recording:
    """Check the runs and put them on one clock. Beside `dt`, times only show the gaps."""
    for fault in filter(None, (run.fault for run in runs)):
        raise ValueError(fault)
    runs = [
        run._replace(values=_numbers(run.values), label=i if run.label is None else run.label)
        for i, run in enumerate(runs)
    ]
    runs = [run for run in runs if len(run.values)]
    if not runs:
        raise ValueError("too few samples: x is empty")
    names, values = _aligned(runs)
    _check_values(values, names)
    labels = _labels(names) if any(run.names for run in runs) else None
    step, unit = (None, None) if dt is None else clock.as_step(dt)
    even = Recording(
        tuple(values), step, None, names, unit, labels, (), tuple(x.label for x in runs)
    )
    if any(run.times is None for run in runs):
        if step is None:
            hint = next((f', as in times="{x}"' for x in names if is_time_name(x)), "")
            raise ValueError(
                f"x has no time index; give the sampling interval dt, or the times{hint}"
            )
        if any(run.skips_rows for run in runs):
            warnings.warn(
                "the index of x jumps, as after dropna or concat, but the rows are taken to be dt "
                "apart. If samples are missing, give times=dt * x.index instead of dt; give "
                "separate runs as a list; and if the rows are consecutive, reset the index",
                RuntimeWarning,
                stacklevel=4,
            )
        return even

    where = [f"the times of run {i}" for i in range(len(runs))] if runs[1:] else ["the times"]
    times = [clock.as_times(x.times, x.unit, what) for x, what in zip(runs, where, strict=True)]
    for run, given, what in zip(values, times, where, strict=True):
        if len(given.values) != len(run):
            raise ValueError(f"{what} have length {len(given.values)}, for {len(run)} samples")
    found = clock.as_clock(times, step)
    if found.counts is not None:
        step, unit = (found.dt, found.unit) if step is None else (step, unit)
        origins, pieces = zip(*_on_grid(values, found.counts), strict=True)
        run_labels = tuple(runs[i].label for i in origins)
        return Recording(pieces, step, None, names, unit, labels, found.notes, run_labels)
    if step is None:
        return replace(even, times=found.times, time_unit=found.unit)
    warnings.warn(
        "the recording's own times are uneven, but its samples are taken to be dt apart; leave "
        "out dt to use those times",
        stacklevel=4,
    )
    return even


def _labels(names: tuple[str, ...]) -> Labels | None:
    """Turn names into labels. One variable needs none, and 0, 1, 2, … stay numbers."""
    numbers = range(len(names))
    return None if len(names) == 1 else numbers if names == (*map(str, numbers),) else names


def _runs(
    x: Any, column: str | None, has_dt: bool, has_times: bool, is_alone: bool = True
) -> list[Run]:
    if hasattr(x, "iloc"):
        return frames.runs_of(x, column, has_dt, has_times)
    if hasattr(x, "coords"):
        return [*labelled.runs_of(x, column, has_dt, is_alone)]
    x = without_masks(x)
    if isinstance(x, list | tuple) and _is_list_of_runs(x):
        return [run for item in x for run in _runs(item, column, has_dt, has_times, False)]
    if column is not None:
        raise ValueError(f"times={column!r} names a column, but x has no labels")
    array = _numbers(x)
    if array.ndim > 3:
        raise ValueError(f"x must have shape (samples, N) or (runs, samples, N), not {array.shape}")
    return [*map(Run, array)] if array.ndim == 3 else [Run(array)]


def _is_list_of_runs(items: Sequence[Any]) -> bool:
    """Whether x is a list of separate runs, and not the rows of one run."""
    if not items or not all(hasattr(item, "__len__") and np.iterable(item) for item in items):
        return False
    if isinstance(items[0], str):
        return False
    lengths = {len(item) for item in items}
    if hasattr(items[0], "data_vars") or np.ndim(items[0]) > 1 or len(items) == 1:
        return True
    if len(lengths) > 1:
        if len(items) > max(lengths) and not any(hasattr(item, "shape") for item in items):
            raise ValueError(f"the rows of x have different lengths, {sorted(lengths)}")
        return True
    if len(items) >= len(items[0]):
        return False
    raise ValueError(
        f"x is a list of {len(items)} vectors of equal length. If they are variables, give "
        "np.column_stack(x); if they are runs of one variable, give np.array(x)[:, :, None]"
    )


def _numbers(x: Any) -> np.ndarray:
    """Convert x to an array of float64 with at least two axes."""
    if isinstance(x, str) or hasattr(x, "__fspath__"):
        raise TypeError(
            "x must hold the samples; jaxou.read_recording(path) reads a file, and so does the "
            "command `jaxou fit FILE`"
        )
    try:
        array = np.asarray(x)
        if array.dtype.kind == "O" and array.ndim:
            pandas = sys.modules.get("pandas")  # its NA cannot be made a float
            array = (np.where(pandas.isna(array), np.nan, array) if pandas else array).astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"x must be an array of real numbers ({error!s:.80})") from None
    if array.dtype.kind == "c":
        raise TypeError("x must be real; give real and imaginary parts as separate variables")
    if not array.ndim or not np.can_cast(array.dtype, float, "same_kind"):
        kind = array.dtype if array.ndim else type(x).__name__
        raise TypeError(f"x must be an array of real numbers, not {kind}")
    array = array.astype(float, copy=False)
    return array[:, None] if array.ndim == 1 else array


def _with_times(runs: list[Run], times: Any) -> list[Run]:
    """Attach the times: one vector for all runs, one for each, or one for the rows of a table."""
    is_sequence = np.iterable(times)
    if not is_sequence:
        raise ValueError("times must give the time of each sample; give one interval as dt")
    each = [*times] if np.ndim(next(iter(times), 0)) else [times] * len(runs)
    rows = [run.rows for run in runs if run.rows is not None]
    if len(rows) == len(runs) > 1 and each[0] is times and len(times) == sum(map(len, rows)):
        column = times if hasattr(times, "take") else np.asarray(times)
        each = [column.take(i) for i in rows]
    if len(each) != len(runs):
        raise ValueError(
            f"times must be one vector, or one for each run, not {len(each)} for {len(runs)}"
        )
    pairs = zip(runs, each, strict=True)
    return [run._replace(times=t, unit=labelled.unit_of(t)) for run, t in pairs]


def _aligned(runs: Sequence[Run]) -> tuple[tuple[str, ...], list[np.ndarray]]:
    """Return the variables' names, and each run's values with its columns in that order."""
    N = runs[0].values.shape[1]
    if not N:
        raise ValueError("x has no variables")
    names = next((run.names for run in runs if run.names), tuple(f"x{n}" for n in range(N)))
    if len({*names}) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"the column {twice!r} appears twice")
    values = []
    for i, run in enumerate(runs):
        if run.values.shape[1] != N:
            raise ValueError(f"run {i} has {run.values.shape[1]} variables, but run 0 has {N}")
        if run.names in (None, names) or N == 1:
            values.append(run.values)
        elif run.names and {*run.names} == {*names}:
            values.append(run.values[:, [run.names.index(name) for name in names]])
        else:
            raise ValueError(f"run {i} has the columns {run.names}, but another has {names}")
    return names, values


def _check_values(runs: list[np.ndarray], names: tuple[str, ...]) -> None:
    if (samples := sum(map(len, runs))) < len(names):
        raise ValueError(
            f"too few samples: {samples} for {len(names)} variables. Each row must be a sample "
            "and each column a variable; is the recording transposed?"
        )
    for i, run in enumerate(runs):
        if (infinite := np.isinf(run)).any():
            row, column = np.unravel_index(infinite.argmax(), run.shape)
            place = f"sample {row}" + f" of run {i}" * (len(runs) > 1)
            raise ValueError(
                f"the column {names[column]} is infinite at {place}; a missing value must be NaN"
            )
    unseen = np.flatnonzero(np.isnan(runs[0][0]))
    if empty := [names[n] for n in unseen if all(np.isnan(run[:, n]).all() for run in runs)]:
        raise ValueError(f"every value is missing in the columns {', '.join(empty)}")


def _on_grid(runs: list[np.ndarray], counts: list[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """Fill gaps with rows of NaN, at most doubling the rows. A longer gap ends a run.

    Each piece comes with the position of its run.
    """
    gaps = np.concatenate([steps[steps > 1] for steps in counts])
    longest, room = _LONGEST_GAP, sum(map(len, runs))
    while (gaps[gaps <= longest] - 1).sum() > room:
        longest //= 2
    for i, (run, steps) in enumerate(zip(runs, counts, strict=True)):
        cuts = np.flatnonzero(steps > longest) + 1
        for start, stop in zip([0, *cuts], [*cuts, len(run)], strict=True):
            inside = steps[start : stop - 1]
            if inside.max(initial=1) == 1:
                yield i, run[start:stop] if len(cuts) else run
                continue
            rows = np.r_[0, np.cumsum(inside)].astype(int)
            filled = np.full((rows[-1] + 1, run.shape[1]), np.nan)
            filled[rows] = run[start:stop]
            yield i, filled
