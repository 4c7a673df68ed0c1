"""`fit_each`: fit every run of a recording by itself."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxou.base.status import Status, count_statuses, warn_of_failures
from jaxou.fitting.estimate import Fitter, fitting
from jaxou.fitting.result import Fit
from jaxou.fitting.samples import Samples
from jaxou.process.core import OUProcess
from jaxou.recordings.recording import Recording, as_recording, as_runs, assemble
from jaxou.recordings.runs import Run
from jaxou.sweeping.plan.labels import status_attributes

if TYPE_CHECKING:
    import xarray


class RunOutcome(NamedTuple):
    """The fit of one run with its warnings, or else the reason why there is none."""

    label: Hashable
    fit: Fit | None
    status: Status
    message: str


def fit_each(
    runs: Any,
    dt: Any = None,
    *,
    times: Any = None,
    model: Callable[..., OUProcess] | None = None,
    start: Any = None,
    observed: Any = None,
    mask: Any = None,
    measurement_noise: bool = False,
    level: float = 0.95,
    seed: int = 0,
) -> "xarray.Dataset":
    """Fit every run by itself, as for subjects or cells that need not share one process.

    The arguments are those of `fit`. The result has the variables of `Fit.to_dataset` along the
    dimension `run`, and for each run its `samples`, a `status`, and a `message` with its warnings.
    A run that `fit` would refuse is NaN, and its message gives the reason.

    Raises:
        ValueError: if the arguments are wrong, or if no run can be fitted.
    """
    import xarray

    if isinstance(runs, Recording):
        recordings = _by_label(as_recording(runs, dt, times))
    else:
        recordings = separately(as_runs(runs, dt, times), dt)
    outcomes = fit_all(recordings, model, start, observed, mask, measurement_noise, level, seed)
    labels, fits, codes, messages = zip(*outcomes, strict=True)
    status = np.array(codes, np.int8)
    warn_of_failures(count_statuses(status), "The variable `message` has the reasons.", 2)
    if warned := [x for x in outcomes if x.fit and x.message]:
        warnings.warn(
            f"{len(warned):,} of {len(fits):,} runs have warnings, which are in the variable "
            f"`message`. For run {warned[0].label}, {warned[0].message}",
            RuntimeWarning,
            stacklevel=2,
        )

    parts = [x.to_dataset().expand_dims(run=[k]) for k, x in enumerate(fits) if x]
    found = xarray.concat(parts, "run", join="outer", combine_attrs="drop_conflicts")
    found.attrs = {k: x for k, x in found.attrs.items() if k not in ("samples", "warnings")}
    is_plain = all(isinstance(x, int | float | np.number) for x in labels)
    return (
        found.reindex(run=range(len(fits)))
        .assign_coords(run=[x if is_plain else str(x) for x in labels])
        .assign(
            samples=("run", [x._samples if x else 0 for x in fits]),
            status=("run", status, status_attributes()),
            message=("run", [*messages]),
        )
    )


_Labelled = list[tuple[Hashable, Recording | ValueError]]


def separately(runs: Sequence[Run], dt: Any) -> _Labelled:
    """Make a recording of each run, with the same columns and unit of time, or keep its fault."""
    labels = [k if run.label is None else run.label for k, run in enumerate(runs)]
    found: list[Any] = [_attempt(assemble, [run], dt) for run in runs]
    good = {k: x for k, x in enumerate(found) if isinstance(x, Recording)}
    usual = Counter(frozenset(x.names) for x in good.values()).most_common(1)
    names = next((x.names for x in good.values() if {*x.names} == usual[0][0]), ())
    for k, x in [*good.items()]:
        if {*x.names} != {*names} and not len(x.names) == len(names) == 1:
            found[k] = ValueError(f"it has the columns {x.names}, but the others have {names}")
            del good[k]
        elif x.names != names:
            order = [x.names.index(name) for name in names] if names[1:] else [0]
            runs_in_order = tuple(run[:, order] for run in x.runs)
            found[k] = dataclasses.replace(x, runs=runs_in_order, names=names)
    if len({x.time_unit for x in good.values()}) > 1:
        together = assemble([runs[k]._replace(label=k) for k in good], dt)
        for k, (_, recording) in zip(good, _by_label(together), strict=True):
            found[k] = recording
    return [*zip(labels if len({*labels}) == len(labels) else range(len(runs)), found, strict=True)]


def _by_label(recording: Recording) -> _Labelled:
    """Split a recording, but keep together the pieces into which long gaps have cut a run."""
    places: dict[Hashable, list[int]] = {}
    for k, label in enumerate(recording.run_labels or range(len(recording.runs))):
        places.setdefault(label, []).append(k)

    def part(pieces: list[int]) -> Recording:
        times = recording.times and tuple(recording.times[k] for k in pieces)
        runs = tuple(recording.runs[k] for k in pieces)
        return dataclasses.replace(recording, runs=runs, times=times, run_labels=())

    return [(label, part(pieces)) for label, pieces in places.items()]


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except ValueError as error:
        return error.with_traceback(None)


def fit_all(recordings: _Labelled, *options: Any, **named: Any) -> list[RunOutcome]:
    """Fit each recording with the options of a `Fitter`, which compiles a model only once."""
    good = [x for _, x in recordings if isinstance(x, Recording)]
    if not good:
        raise ValueError(recordings[0][1] if recordings else "too few samples: there is no run")
    outcomes = []
    with fitting() as progress, np.errstate(invalid="ignore", divide="ignore"):
        fitter = Fitter(good[0], *options, **named)
        some = [_attempt(Samples, x) for x in good[:: 1 + len(good) // 8]]
        seconds = [fitter.expected_seconds(x) for x in some if isinstance(x, Samples)]
        progress.foresee(len(good) * sum(seconds) / len(some))
        for k, (label, x) in enumerate(recordings):
            progress.prefix = f"run {k + 1} of {len(recordings)}: "
            found = _attempt(fitter.fit, x, progress) if isinstance(x, Recording) else x
            if isinstance(found, Fit):
                outcomes.append(RunOutcome(label, found, Status.OK, "\n".join(found._warnings)))
            else:
                other = Status.NOT_FINITE if found is x else Status.NOT_CONVERGED
                outcomes.append(
                    RunOutcome(label, None, getattr(found, "status", other), str(found))
                )
    if not any(x.fit for x in outcomes):
        first = outcomes[0]
        raise ValueError(f"no run can be fitted by itself. For run {first.label}, {first.message}")
    return outcomes
