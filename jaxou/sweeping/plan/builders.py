"""Build batches of processes from points of the grid, with similar sizes N grouped in buckets.

Each bucket is one compiled program. Its sizes are padded to the largest and told apart by a traced
integer, so that sweeping N does not cost a compilation per size.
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
from jaxou.process.core import OUProcess
from jaxou.process.definition.pytree import variables
from jaxou.process.observables.arguments import STATES
from jaxou.sweeping.grid.product import Column, Grid, Points
from jaxou.sweeping.plan.calls import (
    ModelFunction,
    ModelSample,
    ModelSamples,
    accepts,
    bare_model,
    call,
    constructor_of,
    model_name,
    named_parameters,
    plain,
    sample_model,
)
from jaxou.sweeping.plan.evaluate import Outputs

_SMALL = 16  # all sizes up to this share a bucket; above, a bucket spans a factor of 2


@dataclass(frozen=True)
class Bucket:
    """Sizes that share one compiled program."""

    samples: ModelSamples
    prepare: Callable[[int | None, Points], Any]
    """Runs on the host, and turns N and the points into arrays whose shapes do not depend on N."""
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
    for observable in outputs.observables:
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
    arguments: Collection[str] = (),
    labels: Labels | None = None,
) -> dict[str, Any]:
    """Put labelled parameters and states in one order, since the grid keeps only their values.

    `labels` are those of the model's variables.
    """
    bare, axes = bare_model(model), {**constructor_of(model).axes}
    fixed = {}
    if axes and isinstance(model, partial):  # these keep their labels, so they set the order
        fixed = dict(zip(named_parameters(bare), model.args, strict=False)) | model.keywords
    axes |= {name: "n" * STATES.get(name, 0) for name in sorted(arguments)}
    swept = {name: x.values if isinstance(x, Column) else x for name, x in given.items()}
    values = {k: part[k] for part in (fixed, swept) for k in axes if k in part}
    ordered = swept | {**align(values, axes, variables(labels), batches=False)[0]}
    return {
        name: Column(ordered[name], x.labels) if isinstance(x, Column) else ordered[name]
        for name, x in given.items()
    }


def sample_sizes(
    model: ModelFunction, grid: Grid, differentiable: bool
) -> tuple[ModelSamples, bool]:
    """Build the model at each size. Return what it gave, and whether JAX can trace it."""
    if grid.sizes != [None] and not (accepts(model, "N") or grid.has_profiles):
        raise ValueError(
            f"{model_name(model)} takes no N. To sweep the size of a network, give T as a family "
            "from jaxou.profiles; otherwise leave N out"
        )

    def at(N: int | None) -> tuple[ModelSample, bool]:
        point = {name: x[0] for name, x in grid.corner(N)[0].items()}
        return sample_model(model, N, point, grid, differentiable)

    if not constructor_of(model).any_size:
        found = {N: at(N) for N in dict.fromkeys(grid.sizes)}
        return {N: x[0] for N, x in found.items()}, all(x[1] for x in found.values())
    for name, parameter in grid.parameters.items():
        is_profile = name in constructor_of(model).ranks
        if is_profile and not parameter.own_dims:
            raise ValueError(f"{name} must be a whole profile at each point")
        if not is_profile and name not in grid.arguments and parameter.own_dims:
            raise ValueError(f"{name} must be a number or a 1-D sequence")
    first, _ = at(grid.sizes[0])
    more = {N: (N or first.N) - first.N for N in grid.sizes}  # variables, and as many more baths
    return {
        N: first._replace(N=first.N + n, baths=first.baths and first.baths + n)
        for N, n in more.items()
    }, True


def make_buckets(
    model: ModelFunction, grid: Grid, samples: ModelSamples, traceable: bool, padded: bool
) -> dict[int | None, Bucket]:
    """Group the sizes, and return the bucket of each. Without padding, each has its own."""
    kinds: dict[Any, ModelSamples] = {}
    for N, sample in samples.items():
        kinds.setdefault((sample.kind, sample.dtype, padded or N), {})[N] = sample

    def make(group: ModelSamples) -> Bucket:
        if not constructor_of(model).any_size:
            return _traced_bucket(model, grid, group) if traceable else _host_bucket(model, group)
        N = max(sample.N for sample in group.values())
        build = _Largest(model, None if None in group else N, len(group) > 1)
        return Bucket(group, partial(_pad_profile, N), build)

    buckets = [make(group) for alike in kinds.values() for group in _group(alike)]
    return {N: bucket for bucket in buckets for N in bucket.samples}


def _group(samples: ModelSamples) -> Iterator[ModelSamples]:
    """Split the sizes into groups that span at most a factor of 2, but for the smallest."""
    remaining = sorted(samples.items(), key=lambda pair: pair[1].N)
    while remaining:
        largest = remaining[-1][1].N
        floor = 0 if largest <= _SMALL else largest // 2
        yield {N: sample for N, sample in remaining if sample.N > floor}
        remaining = [pair for pair in remaining if pair[1].N <= floor]


def _pad_process(samples: ModelSamples, process: OUProcess) -> OUProcess:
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


def _traced_bucket(model: ModelFunction, grid: Grid, samples: ModelSamples) -> Bucket:
    """The bucket of a model that needs a static N: it branches on N, and shares the solver."""
    sizes = list(samples)

    def branch(N: int | None, points: Points) -> OUProcess:
        if grid.has_profiles and N is not None:
            points = points | {"T": points["T"][:, : N + 1]}
        process = jax.vmap(partial(call, model, N), axis_size=None if points else 1)(points)
        return _pad_process(samples, process) if len(sizes) > 1 else process

    def build(N: Array, points: Points) -> OUProcess:
        if len(sizes) == 1:
            return branch(sizes[0], points)
        position = jnp.argmax(jnp.array(sizes, N.dtype) == N)
        return lax.switch(position, [partial(branch, size) for size in sizes], points)

    def prepare(N: int | None, points: Points) -> Points:
        longest = max(size or 0 for size in sizes)
        return _pad_profile(longest, N, points) if grid.has_profiles else points

    return Bucket(samples, prepare, build)


def _host_bucket(model: ModelFunction, samples: ModelSamples) -> Bucket:
    """The bucket of a model written with NumPy, built point by point and solved as a batch."""
    pad = jax.jit(partial(_pad_process, samples))

    def prepare(N: int | None, points: Points) -> OUProcess:
        rows = zip(*points.values(), strict=True)
        processes = [call(model, N, plain(dict(zip(points, row, strict=True)))) for row in rows]
        processes = processes or [call(model, N, {})]
        if {(type(p), p.N, p._bath_count) for p in processes} != {samples[N][:3]}:
            raise ValueError(
                "the model's type or number of variables changes from point to point, or that of "
                "its baths; only a parameter named N may change them"
            )
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *processes)
        return pad(batch) if len(samples) > 1 else batch

    return Bucket(samples, prepare, lambda _, process: process)
