"""`jaxou.sweep`: plan a sweep, run its chunks, and collect them in memory or in a store."""

import collections
import contextlib
import os
import re
import warnings
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from jaxou.base import limits, runtime
from jaxou.base.paths import local_path
from jaxou.base.progress import progress_bar
from jaxou.base.status import SolveWarning, Status, count_statuses, failures, warn_of_failures
from jaxou.base.types import MethodName
from jaxou.sweeping.execution import workers
from jaxou.sweeping.execution.averages import Checkpoints, RunningMeans
from jaxou.sweeping.grid.points import with_points
from jaxou.sweeping.plan import labels, moments
from jaxou.sweeping.plan.calls import ModelFunction
from jaxou.sweeping.plan.chunks import Chunk, Plan
from jaxou.sweeping.plan.stopping import interruptible
from jaxou.sweeping.user_code.randomness import HOW_TO_SEED

if TYPE_CHECKING:
    import xarray
    from distributed import Client

Counts = collections.Counter[Status]

Wanted = str | Callable[..., object]

_CPU_BUDGET = 64 * 10**6


class Columns(Protocol):
    """A mapping or a DataFrame."""

    def items(self) -> Iterable[tuple[Hashable, object]]: ...


def sweep(
    model: ModelFunction,
    grid: Mapping[str, object] | None = None,
    *,
    points: Columns | Sequence[Mapping[str, object]] | None = None,
    observables: Wanted | Sequence[Wanted] | Mapping[str, Wanted] = ("entropy_production",),
    gradients: str | Sequence[str] = (),
    average: str | Sequence[str] = (),
    method: MethodName = "auto",
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    memory: int | str | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Compute observables and their exact gradients on a product of parameter values.

    Args:
        model: a model class such as `SpinChain`, or any function of named parameters that returns
            one process. A parameter whose values are integers or text may change its size.
        grid: each parameter's values. A sequence becomes a dimension, and a number stays fixed.
            T may be a 2-D array (profile, site), a family from `jaxou.profiles` or a list of them.
            Arguments of the observables, such as the time t, go here too. A function's parameters
            may also be text or JAX's random keys.
        points: a table of cases instead of a product: a mapping of columns, a DataFrame or a list
            of mappings. It becomes the dimension `point`, and combines with the grid. Columns
            of text become its labels.
        observables: names of methods of the process, or functions of one process written with
            `jax.numpy`, which give a number or an array. A dict gives them names.
        gradients: the parameters to differentiate every observable by.
        average: the dimensions to average over, such as "seed". Memory does not grow with them.
        method: as for the observables.
        store: a Zarr folder to write chunk by chunk. The same call resumes an interrupted run, and
            the result comes back lazily.
        client: a `distributed.Client`. By default, all local GPUs or CPU cores do the work.
        memory: the working memory of each running chunk, in bytes or as in "500 MB".
        progress: whether to show a bar. By default, on a terminal and in a notebook.

    Returns:
        A Dataset with the observables, `d_<observable>_d_<parameter>` for each gradient, and
        `status`. Points that fail are NaN, and one `SolveWarning` counts them by cause. With
        `average`, each variable is the mean of its good draws, `<name>_error` its standard error,
        and `<name>_count` and `<name>_failed` count the good and the failed draws.
    """
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a distributed.Client, not {client!r:.60}")
    given = with_points(grid, points, model)
    plan = Plan(model, given, observables, gradients, method, parse_memory(memory), average)
    warn_of_randomness(plan)
    if store is None:
        result, counts = run_in_memory(plan, client, progress)
    else:
        result, counts, _ = run_to_store(plan, local_path(store), client, progress)
    if not plan.average:
        warn_of_failures(counts, "The variable `status` says which.", stacklevel=2)
    elif causes := ", ".join(code.name for code in failures(counts)):
        warnings.warn(f"{failed_draws(result)} Causes: {causes}.", SolveWarning, stacklevel=2)
    return result


def warn_of_randomness(plan: Plan) -> None:
    if plan.randomness:
        warnings.warn(
            "the model draws random numbers that do not follow from its parameters. Each point "
            f"gets fresh ones, so this sweep cannot be reproduced. {HOW_TO_SEED}",
            stacklevel=3,
        )


def failed_draws(result: "xarray.Dataset") -> str | None:
    """A warning about the variable of an average that has lost the most draws, if any has."""
    counters = {str(name): moments.statistics(str(name))[2] for name in result.data_vars}
    lost = {name: int(result[x].sum()) for name, x in counters.items() if x in result}
    if "average" not in result.attrs or not any(lost.values()):
        return None
    name, draws = max(lost, key=lost.__getitem__), result.attrs["draws"] * result["status"].size
    return (
        f"{lost[name]:,} of {draws:,} draws of {name} failed. They are left out, which biases the "
        f"mean; `{counters[name]}` counts them at each point."
    )


@interruptible()
def run_in_memory(
    plan: Plan, client: "Client | None", progress: bool | None
) -> tuple["xarray.Dataset", Counts]:
    """Compute every chunk. Return the Dataset, and the number of points with each status."""
    import xarray

    points = plan.size // plan.draws
    if plan.nbytes > 0.8 * (available := limits.memory()):
        raise ValueError(
            f"the result of {points:,} points needs {runtime.format_bytes(plan.nbytes)}, and "
            f"this process may use {runtime.format_bytes(available)}. Write it to a Zarr store, "
            "with store=PATH or -o PATH.zarr"
        )
    shapes = {name: tuple(dims.values()) for name, dims in plan.dimensions.items()}
    arrays, counts = {k: np.empty(shape, plan.dtypes[k]) for k, shape in shapes.items()}, Counts()

    def keep(region: Sequence[slice], results: workers.Results) -> dict[str, str]:
        for name, values in results.items():
            arrays[name][tuple(region)] = values
        return {}

    with progress_bar(plan.size, progress) as bar:
        # Threads of this process put their results in place themselves, side by side.
        stage = keep if client is None else None
        with contextlib.closing(_run(plan, plan.chunks(), client, stage, bar.update)) as run:
            for chunk, results, _ in run:
                if stage is None:
                    keep(plan.region(chunk), results)
                counts.update(count_statuses(results["status"]))

    variables = {name: ([*plan.dimensions[name]], values) for name, values in arrays.items()}
    result = xarray.Dataset(variables, labels.coordinates(plan), labels.attributes(plan))
    result["status"].attrs = labels.status_attributes()
    return result, counts


@interruptible()
def run_to_store(
    plan: Plan,
    path: Path,
    client: "Client | None",
    progress: bool | None,
    attributes: Mapping[str, object] | None = None,
    replace: bool = False,
) -> tuple["xarray.Dataset", Counts, int]:
    """Compute what the store lacks. Also returns how many points it had already."""
    from jaxou.sweeping.store import folder as stores
    from jaxou.sweeping.store import layout

    counts, kept = Counts(), Counts()
    with (
        stores.opened(path, plan, attributes or {}, replace) as store,
        progress_bar(plan.size, progress) as bar,
    ):

        def record(status: np.ndarray) -> None:
            kept.update(count_statuses(status))
            bar.update(status.size * plan.draws)

        missing = _missing(plan, store.finished, record)
        run = _run(plan, missing, client, store.staging, bar.update, store.checkpoints)
        with contextlib.closing(run):
            for chunk, results, files in run:
                store.accept(chunk, files)
                counts.update(count_statuses(results["status"]))
    return layout.open_dataset(store.path), counts + kept, kept.total()


def _missing(
    plan: Plan, finished: Callable[[Chunk], np.ndarray | None], record: Callable[[np.ndarray], None]
) -> Iterator[Chunk]:
    for chunk in plan.chunks():
        if (status := finished(chunk)) is None:
            yield chunk
        else:
            record(status)


def _run(
    plan: Plan,
    firsts: Iterator[Chunk],
    client: "Client | None",
    stage: workers.Stage | None,
    advance: Callable[[int], object],
    checkpoints: Checkpoints | None = None,
) -> Generator[workers.Done]:
    """Yield each block of the result when it is complete, and tell `advance` of all points."""
    if not plan.average:
        with contextlib.closing(_compute(plan, firsts, client, stage)) as run:
            for done in run:
                advance(done.results["status"].size)
                yield done
        return
    means = RunningMeans(plan, checkpoints, advance)
    try:
        with contextlib.closing(_compute(plan, means.chunks(firsts), client, None)) as run:
            for chunk, partial, _ in run:
                if results := means.add(chunk, partial):
                    first = plan.chunk(chunk.number - chunk.number % plan.parts)
                    yield workers.hand_in(plan, first, results, stage)
    finally:
        with contextlib.suppress(OSError, ValueError):  # the disk may be why the run has stopped
            means.save()


def _compute(
    plan: Plan, chunks: Iterator[Chunk], client: "Client | None", stage: workers.Stage | None
) -> Generator[workers.Done]:
    if client is None:
        yield from workers.run_locally(plan, chunks, stage)
    else:
        from jaxou.sweeping.execution import cluster

        yield from cluster.run(plan, chunks, stage, client)


def parse_memory(memory: int | str | None) -> int:
    """The working memory of a chunk in bytes, from a number, a text such as "2 GB", or None."""
    if memory is None:
        share = runtime.device_memory() // 4
        return min(_CPU_BUDGET, share // limits.cores()) if runtime.on_cpu() else share
    match = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d+)?) *(?:([kmgt])(i?))?b?", str(memory).strip().lower()
    )
    if not match or float(match[1]) == 0:
        raise ValueError(f"memory must be a size such as '500 MB' or '2 GiB', not {memory!r}")
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)
