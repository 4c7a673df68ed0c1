"""Descent along the constraints in the directions of an optax optimiser, for a batch of starts.

The loop runs on the host. Compiled as a whole, it would hold a second copy of the objective and
its gradient, and take a hundred times longer to compile than to run.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.extremal.batches import length, put, take
from jaxou.extremal.surface import Point, Surface
from jaxou.transforms.promotion import program

if TYPE_CHECKING:
    import optax

# Newton's method takes over from here, and needs only a few steps.
_HANDOVER = 1e-4
_ARMIJO = 1e-4
_SHORTEST = 1e-10
_MOST_REFUSALS = 100

LocalLoss = Callable[[Array, Array, Array], Array]
"""The loss at y near a point, from `(x, free, y)`, for an optimiser with a line search of its own.
It is a pytree, and ∞ where the process is invalid."""


@functools.cache
def _default_optimizer() -> "optax.GradientTransformation":
    import optax

    # Steps are checked by the search's own backtracking, which knows about the constraints.
    return optax.lbfgs(linesearch=None)


def check_optimizer(optimizer: "optax.GradientTransformation", sites: int) -> None:
    """Refuse an optimiser that cannot take the search's steps, by tracing one on shapes alone."""

    def step(x: Array, given: Array) -> None:
        loss = jax.tree_util.Partial(lambda x, free, y: (y * y).sum())
        _propose(optimizer, loss, _new_memory(optimizer, x), given)

    try:
        jax.eval_shape(step, np.ones((2, sites)), np.ones((2, 3 * sites + 4)))
    except Exception as error:  # whatever an optimiser raises for what it misses
        raise TypeError(
            "optimizer must be one of optax's, such as adam(0.1), with init(x) and "
            "update(gradient, state, x) for a plain array x. It may also ask for value, grad and "
            f"value_fn, and for nothing else. This one failed with {type(error).__name__}: {error}"
        ) from error


def descend(
    surface: Surface[Point],
    start: Point,
    max_steps: int,
    optimizer: "optax.GradientTransformation | None" = None,
    local_loss: LocalLoss | None = None,
) -> tuple[Point, list[list[float]]]:
    """Descend from each valid start. Return the ends, and the objective along the way to each."""
    optimizer = optimizer or _default_optimizer()
    here = take(start, np.arange(len(start.x)))
    histories = [[value] for value in here.value.tolist()]
    first_loss, unit = surface.loss(start), surface.size(start)
    unit = np.where(unit > 0, unit, 1)  # so that learning rates do not depend on units
    memory = _new_memory(optimizer, here.x)
    direction = np.zeros_like(here.x)
    fraction = np.ones_like(unit)  # how much of the direction the next trial takes
    stride = fraction / 4  # the length of a plain gradient step, if the optimiser's goes uphill
    steps, refusals = np.zeros((2, len(unit)), int)
    moved, downhill = np.ones((2, len(unit)), bool)

    while True:
        loss, steepness = surface.loss(here), length(here.reduced)
        running = (steepness > _HANDOVER * surface.size(here)) & np.isfinite(loss)
        running &= (fraction > _SHORTEST) & (steps < max_steps) & ~surface.ends(loss, first_loss)
        running &= refusals < _MOST_REFUSALS + steps / 2  # along a kink most trials are refused
        if not running.any():
            return here, histories
        if (moved := moved & running).any():
            known = here.x, here.free, here.reduced, np.where(moved, loss, 0), unit, moved, downhill
            raw, memory = _propose(optimizer, local_loss, memory, np.column_stack(known))
            offered = surface.tangent(here, np.asarray(raw))
            downhill = np.where(moved, (offered * here.reduced).sum(axis=1) < 0, downhill)
            steepest = -stride[:, None] * (here.reduced / steepness[:, None])
            proposed = np.where(downhill[:, None], offered, steepest)
            longest = surface.longest_step(here)
            proposed *= (longest / np.maximum(length(proposed), longest))[:, None]
            direction[moved] = proposed[moved]
            stride[moved & ~downhill] *= 2

        (rows,) = running.nonzero()
        old = take(here, rows)
        trial = surface.step(old, fraction[rows, None] * direction[rows])
        promised = np.minimum((old.reduced * (trial.x - old.x)).sum(axis=1), 0)
        moved[rows] = better = surface.loss(trial) - loss[rows] < _ARMIJO * promised
        put(here, rows[better], take(trial, better))
        fraction = np.where(moved, 1, fraction / 4)
        stride[~moved] /= 2
        steps += moved
        refusals += ~moved
        for i, reached in zip(rows[better].tolist(), trial.value[better].tolist(), strict=True):
            histories[i].append(reached)


@program(static_argnums=0)
def _new_memory(optimizer: "optax.GradientTransformation", x: Array) -> "optax.OptState":
    return jax.vmap(optimizer.init)(x)


@program(static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _propose(
    optimizer: "optax.GradientTransformation",
    local_loss: LocalLoss,
    memory: "optax.OptState",
    known: Array,
) -> tuple[Array, "optax.OptState"]:
    """The optimiser's direction, or 0 if that is not finite, and its memory.

    The memory starts afresh after a direction that led uphill, and is kept where nothing moved.
    What is `known` comes in one array, since a small search spends its time on passing them.
    """
    import optax

    def either(flag: Array, one: "optax.OptState", other: "optax.OptState") -> "optax.OptState":
        return jax.tree.map(functools.partial(jnp.where, flag), one, other)

    (x, free, gradient), (loss, unit, moved, downhill) = known[:-4].reshape(3, -1), known[-4:]
    slope = gradient / unit
    direction, updated = optax.with_extra_args_support(optimizer).update(
        slope,
        either(downhill > 0, memory, optimizer.init(x)),
        x,
        value=loss / unit,
        grad=slope,
        value_fn=lambda y: local_loss(x, free > 0, y) / unit,
    )
    return jnp.where(jnp.isfinite(direction).all(), direction, 0), either(
        moved > 0, updated, memory
    )
