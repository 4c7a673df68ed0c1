"""From a model and points of the grid to a batch of processes, for a few buckets of sizes.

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
from jaxou.models.baths import BathSystem
from jaxou.models.baths.model import AXES as BATH_AXES
from jaxou.models.networks import RCNetwork, RLNetwork
from jaxou.models.spins.chain import SpinChain
from jaxou.models.spins.ring import SpinRing
from jaxou.process.core import OUProcess
from jaxou.process.definition.construction import AXES
from jaxou.process.definition.pytree import variables
from jaxou.process.observables.declaration import ARGUMENT_RANKS, OBSERVABLES
from jaxou.sweeping.grid.product import Column, Grid, Points
from jaxou.sweeping.plan.calls import Model as Model
from jaxou.sweeping.plan.calls import (
    Sample,
    Samples,
    accepts,
    call,
    count_baths,
    named_parameters,
    plain,
    sample_model,
)
from jaxou.sweeping.plan.evaluate import Request

NETWORKS = (RLNetwork, RCNetwork)
BUILT_IN = (SpinRing, SpinChain, *NETWORKS)

_SMALL = 16  # all sizes up to this share a bucket; above, a bucket spans a factor of 2


@dataclass(frozen=True)
class Bucket:
    """Sizes that share one compiled program."""

    samples: Samples
    prepare: Callable[[int | None, Points], Any]
    """On the host: from N and the points to arrays whose shapes do not depend on N."""
    build: Callable[[Array, Any], OUProcess]
    """Traced: from N and those arrays to the processes."""


def complete_arguments(model: Model, given: Mapping[str, Any], request: Request) -> dict[str, Any]:
    """Check the grid's keys against the model and the observables, and add the defaults needed."""
    parameters, gradients = named_parameters(model), request.gradients
    for name in given:
        if name in request.arguments and name in parameters:
            raise ValueError(
                f"{name} is a parameter of both the model and an observable; rename it"
            )
        if name not in ("N", *request.arguments) and not accepts(model, name):
            choices = [*parameters, *sorted(request.arguments)]
            check_choice(f"parameter of {model_name(model)}", name, choices)
    for observable in request.observables:
        for name in {*OBSERVABLES[observable].required} - {*given}:
            raise ValueError(f"the observable {observable} needs {name} in the grid")
    missing = [k for k, p in parameters.items() if p.default is p.empty and k not in given]
    if missing:
        raise ValueError(f"{model_name(model)} needs {', '.join(missing)} in the grid")
    defaults = {k: p.default for k, p in parameters.items() if isinstance(p.default, int | float)}
    for name in gradients:
        if name == "N":
            raise ValueError("gradients cannot include N, which is an integer")
        check_choice("gradient", name, [k for k in defaults | dict(given) if k != "N"])
    return {**given, **{name: defaults[name] for name in gradients if name not in given}}


def model_name(model: Model) -> str:
    return getattr(bare_model(model), "__name__", "the model")


def aligned(
    model: Model,
    given: Mapping[str, Any],
    arguments: Collection[str] = (),
    labels: Labels | None = None,
) -> dict[str, Any]:
    """A grid drops labels, so first match the parameters of a class, and the observables' states.

    `labels` are those of the model's variables.
    """
    bare = bare_model(model)
    axes = {**(BATH_AXES if bare is BathSystem else AXES if bare is OUProcess else {})}
    fixed = {}
    if axes and isinstance(model, partial):  # these keep their labels, so they set the order
        fixed = dict(zip(named_parameters(bare), model.args, strict=False)) | model.keywords
    axes |= {name: "n" * ARGUMENT_RANKS[name] for name in sorted(arguments)}
    swept = {name: x.values if isinstance(x, Column) else x for name, x in given.items()}
    values = {k: part[k] for part in (fixed, swept) for k in axes if k in part}
    ordered = swept | {**align(values, axes, variables(labels), batches=False)[0]}
    return {
        name: Column(ordered[name], x.labels) if isinstance(x, Column) else ordered[name]
        for name, x in given.items()
    }


def known_ranks(model: Model) -> Mapping[str, int]:
    """The parameters that are known to be a vector or a matrix at each point."""
    bare = bare_model(model)
    if bare is BathSystem:
        return BathSystem._ranks
    return {"T": 1} if bare in NETWORKS else {}


def bare_model(model: Model) -> Model:
    return model.func if isinstance(model, partial) else model


def plan_buckets(model: Model, grid: Grid, differentiable: bool) -> list[Bucket]:
    """Group the sizes of the grid, and check on the way that the model builds."""
    if grid.sizes != [None] and not (accepts(model, "N") or grid.has_profiles):
        raise ValueError(
            f"{model_name(model)} takes no N. To sweep the size of a network, give T as a family "
            "from jaxou.profiles; otherwise leave N out"
        )
    if model in BUILT_IN:
        for name, parameter in grid.parameters.items():
            if name == "T" and not parameter.own_dims:
                raise ValueError("T must be a whole profile at each point")
            if name not in ("T", *grid.arguments) and parameter.own_dims:
                raise ValueError(f"{name} must be a number or a 1-D sequence")
        point, _ = grid.corner(grid.sizes[0])
        first = jax.eval_shape(partial(call, model, grid.sizes[0]), point)
        sizes = {N: N or first.N for N in grid.sizes}
        samples = {
            N: Sample(type(first), n, n + 1 if model in NETWORKS else 0, grid.dtype)
            for N, n in sizes.items()
        }
        return [
            Bucket(group, partial(_pad_profile, n), _BuiltIn(model, n, len(group) > 1))
            for group in _group(samples)
            for n in [max(sample.N for sample in group.values())]
        ]

    kinds: dict[Any, Samples] = {}
    traceable = True
    for N in dict.fromkeys(grid.sizes):
        point = {name: x[0] for name, x in grid.corner(N)[0].items()}
        sample, traced = sample_model(model, N, point, grid, differentiable)
        kinds.setdefault((sample.kind, sample.dtype), {})[N] = sample
        traceable &= traced
    make = partial(_traced_bucket, model, grid) if traceable else partial(_host_bucket, model)
    return [make(group) for alike in kinds.values() for group in _group(alike)]


def _group(samples: Samples) -> Iterator[Samples]:
    remaining = sorted(samples.items(), key=lambda pair: pair[1].N)
    while remaining:
        largest = remaining[-1][1].N
        floor = 0 if largest <= _SMALL else largest // 2
        yield {N: sample for N, sample in remaining if sample.N > floor}
        remaining = [pair for pair in remaining if pair[1].N <= floor]


def _pad_process(samples: Samples, process: OUProcess) -> OUProcess:
    """To the most variables and the most baths of any of the samples."""
    padded = process._padded(max(sample.N for sample in samples.values()))
    if isinstance(padded, BathSystem):
        return padded._with_idle_baths(max(sample.baths for sample in samples.values()))
    return padded


@dataclass(frozen=True)
class _BuiltIn:
    """A built-in model takes a traced size directly. Equal builders share their compilation."""

    model: Model
    capacity: int
    padded: bool

    def __call__(self, N: Array, points: Points) -> OUProcess:
        process = call(self.model, self.capacity, points)
        return process._restricted(N) if self.padded else process


def _pad_profile(capacity: int, N: int | None, points: Points) -> Points:
    if "T" not in points or N is None:
        return points
    return points | {"T": np.pad(points["T"], [(0, 0), (0, capacity - N)], "edge")}


def _traced_bucket(model: Model, grid: Grid, samples: Samples) -> Bucket:
    """A user's model needs a static N, so each size is a branch, and all share the solver."""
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


def _host_bucket(model: Model, samples: Samples) -> Bucket:
    """A model written with NumPy is called point by point. The solves are still batched."""
    pad = jax.jit(partial(_pad_process, samples))

    def prepare(N: int | None, points: Points) -> OUProcess:
        rows = zip(*points.values(), strict=True)
        processes = [call(model, N, plain(dict(zip(points, row, strict=True)))) for row in rows]
        processes = processes or [call(model, N, {})]
        if {(type(p), p.N, count_baths(p)) for p in processes} != {samples[N][:3]}:
            raise ValueError(
                "the model's type or number of variables changes from point to point, or that of "
                "its baths; only a parameter named N may change them"
            )
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *processes)
        return pad(batch) if len(samples) > 1 else batch

    return Bucket(samples, prepare, lambda _, process: process)
