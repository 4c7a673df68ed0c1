"""The arguments of observables, such as times and states, and how they broadcast with a batch."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.base.arguments import broadcast_batches
from jaxou.base.status import Solution
from jaxou.process.definition.base import Process
from jaxou.process.observables.selections import for_call, is_selection
from jaxou.transforms.devices import Kind
from jaxou.transforms.isolation import isolated
from jaxou.transforms.promotion import standard_promotion

# The annotations for a formula's arguments. The axes of a time come after the batch in the result,
# and the leading axes of the others broadcast with it.
Time = Annotated[Array, Kind(0, follows_batch=True)]
Frequency = Time
Number = Annotated[Array, Kind(0)]
State = Annotated[Array, Kind(1)]
Covariance = Annotated[Array, Kind(2)]
Weights = Covariance
Observed = Covariance
Part = State

STATES = {"x": 1, "x0": 1, "S0": 2}
"""The arguments that are states, with how many axes of length N each has. The rest are numbers."""


def check_shape(name: str, rank: int, shape: tuple[int, ...], N: int) -> None:
    """Refuse a state that is neither one number nor of the size of the process."""
    own = (N,) * rank
    if is_selection(name, rank):  # it was checked when it was turned into positions
        return
    if (name, rank) == ("weights", 2) and shape[-2:] != own:
        raise ValueError(f"weights must be a matrix of shape (..., {N}, {N}), not {shape}")
    if shape and own and shape[-rank:] != own:
        wanted = ", ".join(map(str, own))
        raise ValueError(f"{name} must be a number or have shape (..., {wanted}), not {shape}")


def aligned(
    process: Process, kinds: Mapping[str, Kind], given: Mapping[str, object]
) -> Mapping[str, object]:
    """Put labelled states in the order of the variables, and labelled times in a common order."""
    if not given:
        return given
    times = {name: x for name, x in given.items() if kinds[name].follows_batch}
    states = {name: x for name, x in given.items() if name not in times}
    axes = {name: "n" * kinds[name].rank for name in states}
    for name in states:
        if is_selection(name, kinds[name].rank):
            states[name], axes[name] = (
                for_call(name, states[name], process.N, process._labels),
                "yn",
            )
    return {**process._aligned(times, {})[0], **process._aligned(states, axes)[0]}


@standard_promotion
def from_number(number: Array, rank: int, process: Process) -> Array:
    """A number given for a state stands for that value at every site, with no correlations."""
    if rank == 0:
        return number
    vector = jnp.where(jnp.arange(process.N) < process._n, number[..., None], 0)
    return vector if rank == 1 else vector[..., None] * jnp.eye(process.N, dtype=bool)


def at_every_point(
    solve: Callable[[Process, Mapping[str, Array]], Solution],
    kinds: Mapping[str, Kind],
    process: Process,
    given: Mapping[str, Array],
) -> Solution:
    """Evaluate an observable at all the given times or states, solving each process only once.

    The axes along which only the arguments vary are merged into one, which `solve` gets in front of
    the batch, and are restored in the result.
    """
    given = {k: x if x.ndim else from_number(x, kinds[k].rank, process) for k, x in given.items()}
    shapes = {k: x.shape[: x.ndim - kinds[k].rank] for k, x in given.items()}
    times = broadcast_batches({k: shape for k, shape in shapes.items() if kinds[k].follows_batch})
    states = {k: shape for k, shape in shapes.items() if not kinds[k].follows_batch}
    batch = broadcast_batches({"the process": process.batch_shape} | states)
    varying = (1,) * (len(batch) - len(process.batch_shape)) + process.batch_shape
    full = batch + times
    item_axes = [axis for axis, length in enumerate(varying) if length != 1]
    order = item_axes + [axis for axis in range(len(full)) if axis not in item_axes]
    sorted_shape = tuple(full[axis] for axis in order)
    items, points = sorted_shape[: len(item_axes)], math.prod(sorted_shape[len(item_axes) :])

    def arrange(key: str, x: Array) -> Array:
        own = x.shape[len(shapes[key]) :]
        x = x.reshape(shapes[key] + (1,) * len(times) + own) if key in states else x
        x = jnp.moveaxis(jnp.broadcast_to(x, full + own), order, range(len(full)))
        return x.reshape(*items, points, *own)

    def with_points_first(process: Process, arranged: dict[str, Array]) -> Solution:
        solution = solve(process, {k: jnp.moveaxis(x, len(items), 0) for k, x in arranged.items()})
        return Solution(*(jnp.moveaxis(x, 0, len(items)) for x in solution))

    def restore(x: Array) -> Array:
        x = x.reshape(sorted_shape + x.shape[len(items) + 1 :])
        return jnp.moveaxis(x, range(len(full)), order)

    arranged = {key: arrange(key, x) for key, x in given.items()}
    solution = isolated(with_points_first, process._broadcast()._reshaped(items), arranged)
    return jax.tree.map(restore, solution)
