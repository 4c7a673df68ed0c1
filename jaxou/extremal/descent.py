"""Projected descent along the directions of an optax optimiser, for a batch of starts at once.

The loop runs on the host. Compiled as a whole, it would hold a second copy of Φ and its gradient,
and take a hundred times longer to compile than to run.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.extremal.temperatures.landscape import Candidate, Evaluation, Landscape, row
from jaxou.extremal.temperatures.objective import Objective
from jaxou.extremal.temperatures.region import Region
from jaxou.transforms.promotion import program

if TYPE_CHECKING:
    import optax

# Newton's method takes over from here, and needs only a few steps.
_HANDOVER = 1e-4
_ARMIJO = 1e-4
_SHORTEST = 1e-10


@functools.cache
def default_optimizer() -> "optax.GradientTransformation":
    import optax

    # Steps are checked by the search's own backtracking, which knows about the constraints.
    return optax.lbfgs(linesearch=None)


def check_optimizer(optimizer: "optax.GradientTransformation", sites: int) -> None:
    """Refuse an optimiser that cannot take the search's steps, by tracing one on shapes alone."""
    try:
        jax.eval_shape(functools.partial(_trial_step, optimizer), np.ones((2, sites)))
    except Exception as error:  # whatever an optimiser raises for what it misses
        raise TypeError(
            "optimizer must be one of optax's, such as adam(0.1), with init(x) and "
            "update(gradient, state, x) for a plain array x. It may also ask for value, grad and "
            f"value_fn, and for nothing else. This one failed with {type(error).__name__}: {error}"
        ) from error


def descend(
    landscape: Landscape,
    start: Evaluation,
    optimizer: "optax.GradientTransformation",
    max_steps: int,
) -> list[Candidate]:
    """Descend from each valid start. Return where it ends, and the objective along the way."""
    here, sign = start, landscape.sign
    size = landscape.size(start.phi)  # so that learning rates do not depend on units
    size = np.where(size > 0, size, 1)
    histories = [[float(phi)] for phi in start.phi]
    memory = _new_memory(optimizer, start.x)
    direction = np.zeros_like(start.x)
    fraction = np.ones_like(size)  # how much of the direction the next trial takes
    stride = fraction / 4  # the length of a plain gradient step, if the optimiser's goes uphill
    moved = np.ones(len(size), bool)

    def running() -> np.ndarray:
        steep = abs(here.reduced).max(axis=1) > _HANDOVER * landscape.size(here.phi)
        vanished = landscape.objective.is_dissipation & (here.phi < np.finfo(float).eps * size)
        steps = np.array([len(history) - 1 for history in histories])
        return steep & ~vanished & (fraction > _SHORTEST) & (steps < max_steps)

    while (active := running()).any():
        if moved.any():
            offered, is_downhill, memory = _propose(
                optimizer, landscape.objective, landscape.on_device, sign, here, size, moved, memory
            )
            downhill = np.asarray(is_downhill)
            steepest = -stride[:, None] * (here.reduced / _length(here.reduced)[:, None])
            proposed = _select(downhill, np.asarray(offered), steepest)
            longest = landscape.region.longest_step(here.T)
            proposed *= (longest / np.maximum(_length(proposed), longest))[:, None]
            direction = _select(moved, proposed, direction)
            stride = np.where(moved & ~downhill, 2 * stride, stride)

        trial = landscape.visit(here.x + fraction[:, None] * direction, here.free)
        promised = np.minimum((here.reduced * (trial.x - here.x)).sum(axis=1), 0)
        moved = active & (sign * (trial.phi - here.phi) < _ARMIJO * promised)
        here = Evaluation._make(
            _select(moved, new, old) for new, old in zip(trial, here, strict=True)
        )
        fraction = np.where(moved, 1, fraction / 4)
        stride = np.where(moved, stride, stride / 2)
        for i in np.flatnonzero(moved):
            histories[i].append(float(here.phi[i]))
    return [
        Candidate(row(here, i), path) for i, path in enumerate(histories) if np.isfinite(path[0])
    ]


def _select(flags: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.where(flags, new.T, old.T).T


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.maximum(abs(vectors).max(axis=1), np.finfo(vectors.dtype).tiny)


def _update(
    optimizer: "optax.GradientTransformation",
    memory: "optax.OptState",
    x: Array,
    value: Array,
    slope: Array,
    loss: Callable[[Array], Array],
) -> tuple[Array, "optax.OptState"]:
    import optax

    update = optax.with_extra_args_support(optimizer).update
    return update(slope, memory, x, value=value, grad=slope, value_fn=loss)


@program(static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, 0))
def _trial_step(optimizer: "optax.GradientTransformation", x: Array) -> None:
    def loss(y: Array) -> Array:
        return (y * y).sum()

    memory = optimizer.init(x)
    direction, updated = _update(optimizer, memory, x, loss(x), x, loss)
    jax.tree.map(functools.partial(jnp.where, True), (x, memory), (direction, updated))


@program(static_argnums=0)
def _new_memory(optimizer: "optax.GradientTransformation", x: Array) -> "optax.OptState":
    return jax.vmap(optimizer.init)(x)


@program(static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, None, None, None, 0, 0, 0, 0))
def _propose(
    optimizer: "optax.GradientTransformation",
    objective: Objective,
    region: Region,
    sign: Array,
    point: Evaluation,
    size: Array,
    moved: Array,
    memory: "optax.OptState",
) -> tuple[Array, Array, "optax.OptState"]:
    """The optimiser's direction along the constraints, whether it is downhill, and its memory.

    The memory starts afresh after a direction that is not, and is kept where nothing has moved.
    """
    x, free, slope = jnp.asarray(point.x), jnp.asarray(point.free), point.reduced / size

    def loss(y: Array) -> Array:
        """For optimisers with a line search of their own. Smooth, and ∞ where invalid."""
        T = region.temperatures(x + region.tangent(x, free, y - x))
        return jnp.nan_to_num(sign * objective(T[None])[0] / size, nan=jnp.inf)

    direction, updated = _update(optimizer, memory, x, sign * point.phi / size, slope, loss)
    direction = region.tangent(x, free, direction)
    change = direction @ slope
    downhill = jnp.isfinite(change) & (change < 0)

    def keep(updated: Array, fresh: Array, old: Array) -> Array:
        return jnp.where(moved, jnp.where(downhill, updated, fresh), old)

    memory = jax.tree.map(keep, updated, optimizer.init(x), memory)
    return jnp.where(downhill, direction, 0), downhill, memory
