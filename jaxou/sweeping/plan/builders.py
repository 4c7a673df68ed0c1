"""Build batches of processes from points of the grid, with similar sizes N grouped in buckets.

Each bucket is one compiled program. Its sizes are padded to the largest and told apart by a traced
integer, so that sweeping N does not cost a compilation per size. Any other parameter that changes
the size has a bucket for each value.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base.arguments import check_choice
from jaxou.base.labels import Labels, align
from jaxou.models.baths.sharing import vmap_model
from jaxou.process.core import OUProcess
from jaxou.process.definition.pytree import variables
from jaxou.sweeping.grid.cases import Case, Cases
from jaxou.sweeping.grid.parameters import Column
from jaxou.sweeping.grid.product import Points
from jaxou.sweeping.plan.calls import (
    ModelFunction,
    accepts,
    bare_model,
    call,
    constructor_of,
    model_name,
    named_parameters,
    plain,
)
from jaxou.sweeping.plan.evaluate import Outputs
from jaxou.sweeping.plan.stopping import stop_if_abandoned
from jaxou.sweeping.plan.survey import Samples, Survey, form_of
from jaxou.transforms.promotion import standard_promotion

_SMALL = 16  # all sizes up to this share a bucket; above, a bucket spans a factor of 2
_REST = ""  # among a batch's parameters, the key of what is none


@dataclass(frozen=True)
class Bucket:
    """Sizes that share one compiled program."""

    samples: Samples
    prepare: Callable[[Case, Points, int], Any]
    """Runs on the host, and turns that many points into arrays whose shapes do not depend on N."""
    build: Callable[[Array, Any], OUProcess]
    """Runs in the compiled program, and builds the batch of processes from N and those arrays."""


def complete_arguments(
    model: ModelFunction, given: Mapping[str, Any], outputs: Outputs
) -> dict[str, Any]:
    """Check the grid's keys against the model and the observables, and add the defaults needed."""
    parameters, gradients = named_parameters(model), outputs.gradients
    for name in given:
        if name in outputs.arguments and name in parameters:
            raise ValueError(
                f"{name} is a parameter of both the model and an observable; rename it"
            )
        if name not in ("N", *outputs.arguments) and not accepts(model, name):
            choices = [*parameters, *sorted(outputs.arguments)]
            check_choice(f"parameter of {model_name(model)}", name, choices)
    for observable in outputs.wanted.values():
        for name in {*observable.required} - {*given}:
            raise ValueError(f"the observable {observable.name} needs {name} in the grid")
    missing = [k for k, p in parameters.items() if p.default is p.empty and k not in given]
    if missing:
        raise ValueError(f"{model_name(model)} needs {', '.join(missing)} in the grid")
    defaults = {k: p.default for k, p in parameters.items() if isinstance(p.default, int | float)}
    for name in gradients:
        if name == "N":
            raise ValueError("gradients cannot include N, which is an integer")
        check_choice("gradient", name, [k for k in defaults | dict(given) if k != "N"])
    return {**given, **{name: defaults[name] for name in gradients if name not in given}}


def in_label_order(
    model: ModelFunction,
    given: Mapping[str, Any],
    arguments: Mapping[str, int] | None = None,
    labels: Labels | None = None,
) -> dict[str, Any]:
    """Put labelled parameters and states in one order, since the grid keeps only their values.

    `arguments` has the rank of each of the observables' own, and `labels` are those of the model's
    variables.
    """
    bare, axes = bare_model(model), {**constructor_of(model).axes}
    fixed = {}
    if axes and isinstance(model, partial):  # these keep their labels, so they set the order
        fixed = dict(zip(named_parameters(bare), model.args, strict=False)) | model.keywords
    axes |= {name: "n" * rank for name, rank in sorted((arguments or {}).items())}
    swept = {name: x.values if isinstance(x, Column) else x for name, x in given.items()}
    values = {k: part[k] for part in (fixed, swept) for k in axes if k in part}
    ordered = swept | {**align(values, axes, variables(labels), batches=False)[0]}
    return {
        name: Column(ordered[name], x.labels) if isinstance(x, Column) else ordered[name]
        for name, x in given.items()
    }


def make_buckets(
    model: ModelFunction, cases: Cases, found: Survey, gradients: Collection[str], padded: bool
) -> dict[Case, Bucket]:
    """Group the sizes, and return the bucket of each case. Without padding, each has its own."""
    wrt = [name for name in gradients if name not in cases.grid.arguments]
    kinds: dict[Any, Samples] = {}
    for case, sample in found.samples.items():
        shares = padded and sample.process._can_be_padded and (found.traceable or not wrt)
        key = type(sample.process), sample.process.dtype, case.positions, None if shares else case.N
        kinds.setdefault(key, {})[case] = sample

    def make(group: Samples) -> Bucket:
        if not found.traceable:
            return _host_bucket(model, group, wrt, is_random=found.randomness is not None)
        if not constructor_of(model).any_size:
            return _traced_bucket(model, cases, group, wrt)
        N = max(sample.N for sample in group.values())
        build = _Largest(model, None if Case(None) in group else N, len(group) > 1)
        return Bucket(group, lambda case, points, _: _pad_profile(N, case.N, points), build)

    buckets = [make(group) for alike in kinds.values() for group in _group(alike)]
    return {case: bucket for bucket in buckets for case in bucket.samples}


def _group(samples: Samples) -> Iterator[Samples]:
    """Split the sizes into groups that span at most a factor of 2, but for the smallest."""
    remaining = sorted(samples.items(), key=lambda pair: pair[1].N)
    while remaining:
        largest = remaining[-1][1].N
        floor = 0 if largest <= _SMALL else largest // 2
        yield {case: sample for case, sample in remaining if sample.N > floor}
        remaining = [pair for pair in remaining if pair[1].N <= floor]


def _pad_process(samples: Samples, process: OUProcess) -> OUProcess:
    """Pad a process to the most variables and the most baths of any of the samples."""
    padded = process._padded(max(sample.N for sample in samples.values()))
    return padded._with_idle_baths(max(sample.baths for sample in samples.values()))


@dataclass(frozen=True)
class _Largest:
    """Build the largest size and restrict it to N. Equal builders share their compilation."""

    model: ModelFunction
    capacity: int | None
    padded: bool

    def __call__(self, N: Array, points: Points) -> OUProcess:
        process = call(self.model, self.capacity, points)
        process = process if points else process._reshaped((1,))
        return process._restricted(N) if self.padded else process


def _pad_profile(capacity: int, N: int | None, points: Points) -> Points:
    if "T" not in points or N is None:
        return points
    return points | {"T": np.pad(points["T"], [(0, 0), (0, capacity - N)], "edge")}


def _traced_bucket(model: ModelFunction, cases: Cases, samples: Samples, wrt: list[str]) -> Bucket:
    """The bucket of a model that needs a static N: it branches on N, and shares the solver."""
    grid, sizes = cases.grid, [case.N for case in samples]
    held = cases.values(next(iter(samples)))
    shared = {name for name, x in grid.parameters.items() if not x.axes and name not in wrt}

    def branch(N: int | None, points: Points) -> OUProcess:
        if grid.has_profiles and N is not None:
            points = points | {"T": points["T"][..., : N + 1]}

        def one(point: Points) -> OUProcess:
            return call(model, N, {k: x for k, x in point.items() if k != _REST} | plain(held))

        process = vmap_model(one, ({k: None if k in shared else 0 for k in points},))(points)
        return _pad_process(samples, process) if len(sizes) > 1 else process

    def build(N: Array, points: Points) -> OUProcess:
        if len(sizes) == 1:
            return branch(sizes[0], points)
        position = jnp.argmax(jnp.array(sizes, N.dtype) == N)
        return lax.switch(position, [partial(branch, size) for size in sizes], points)

    def prepare(case: Case, points: Points, count: int) -> Points:
        rows = np.zeros(count if points else 1, bool)  # gives the batch its length
        if grid.has_profiles:
            points = _pad_profile(max(size or 0 for size in sizes), case.N, points)
        traced = {k: x[0] if k in shared else x for k, x in points.items() if k not in held}
        return traced | {_REST: rows}

    return Bucket(samples, prepare, build)


def _host_bucket(model: ModelFunction, samples: Samples, wrt: list[str], is_random: bool) -> Bucket:
    """The bucket of a model that is built point by point, with its derivatives by `wrt`."""
    pad = jax.jit(partial(_pad_process, samples))

    forms = {case: form_of(sample.process) for case, sample in samples.items()}
    takes_N = accepts(model, "N")

    def one(case: Case, point: Points) -> tuple[OUProcess, list[Points]]:
        def arrays(moved: Points) -> tuple[list[Array], OUProcess]:
            process = model(**plain(point) | moved, **{"N": case.N} if takes_N and case.N else {})
            return jax.tree.leaves(process), process

        stop_if_abandoned()
        moved = {name: point[name] for name in wrt}
        slopes, process = jax.jacfwd(arrays, has_aux=True)(moved) if wrt else ([], arrays({})[1])
        if form_of(process) != forms[case]:
            raise ValueError(
                "the model's type or number of variables changes from point to point, or that of "
                "its baths; only a parameter whose values are integers or text may change them"
            )
        return process, slopes

    def prepare(case: Case, points: Points, count: int) -> Points:
        rows = range(count if points or is_random else 1)
        built = [one(case, {name: x[i] for name, x in points.items()}) for i in rows]
        batch, slopes = jax.tree.map(lambda *leaves: np.stack(leaves), *built)
        batch = pad(batch) if len(samples) > 1 else batch
        return {name: points[name] for name in wrt} | {_REST: (batch, slopes)}

    return Bucket(samples, prepare, _from_host)


def _from_host(N: Array, points: Points) -> OUProcess:
    process, slopes = points[_REST]
    moved = {name: x for name, x in points.items() if name != _REST}
    arrays, structure = jax.tree.flatten(process)
    return jax.tree.unflatten(structure, _with_slopes(moved, arrays, slopes)) if moved else process


@jax.custom_jvp
def _with_slopes(moved: Points, arrays: list[Array], slopes: list[Points]) -> list[Array]:
    """The arrays, as a function of the parameters `moved` that has these derivatives."""
    return arrays


@_with_slopes.defjvp
@standard_promotion
def _with_slopes_jvp(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    (_, arrays, slopes), steps = primals, tangents[0]

    def change(slope: Array, step: Array) -> Array:
        return jax.vmap(partial(jnp.tensordot, axes=step.ndim - 1, precision="highest"))(
            slope, step
        )

    changes = (sum(change(by[k], step) for k, step in steps.items()) for by in slopes)
    return arrays, [jnp.asarray(dx, x.dtype) for x, dx in zip(arrays, changes, strict=True)]
