"""Projected descent along the directions of an optax optimiser, for a batch of starts at once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.extremal.objective import Objective
from jaxou.extremal.region import Region

# Newton's method takes over from here, and needs only a few steps.
_HANDOVER = 1e-4
_ARMIJO = 1e-4
_SHORTEST = 1e-10


class Point(NamedTuple):
    """Profiles with what the search needs to know of them. The first axis is the batch."""

    x: Any
    T: Any
    phi: Any
    """NaN where the process is invalid or the constraints could not be met."""
    gradient: Any
    """Of the loss, which is Φ for a minimum and −Φ for a maximum."""
    free: Any
    reduced: Any
    """The gradient along the constraints."""


def _evaluate(objective: Objective, region: Region, sign: Array, x: Array) -> Point:
    T = jax.vmap(region.temperatures)(x)
    phi, pull = jax.vjp(objective, T)
    gradient = pull(sign * jnp.ones_like(phi))[0] * region.stretch(T) * region.weight
    valid = jnp.isfinite(phi) & jnp.isfinite(gradient).all(axis=1) & jax.vmap(region.is_feasible)(x)
    gradient = jnp.where(valid[:, None], gradient, 0)
    free = jax.vmap(region.free_sites)(x, gradient)
    reduced = jax.vmap(region.tangent)(x, free, gradient)
    return Point(x, T, jnp.where(valid, phi, jnp.nan), gradient, free, reduced)


@jax.jit
def visit(objective: Objective, region: Region, sign: Array, y: Array, free: Array) -> Point:
    """Project a batch of points onto the region, and evaluate them."""
    return _evaluate(objective, region, sign, jax.vmap(region.project)(y, free))


@functools.cache
def default_optimizer() -> Any:
    import optax

    # Steps are checked by the search's own backtracking, which knows about the constraints.
    return optax.lbfgs(linesearch=None)


class _State(NamedTuple):
    point: Point
    memory: Any
    direction: Array
    fraction: Array
    """How much of the direction the next trial takes."""
    stride: Array
    """The length of a plain gradient step, when the optimiser's direction is no use."""
    accepted: Array
    history: Array


@functools.partial(jax.jit, static_argnames=("optimizer", "max_steps"))
def descend(
    objective: Objective, region: Region, sign: Array, start: Point, optimizer: Any, max_steps: int
) -> tuple[Point, Array]:
    """The end of each descent, and its Φ after every accepted step, padded with NaN."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    size = jnp.where(start.phi > 0, start.phi, 1)  # so that learning rates do not depend on units

    def propose(point: Point, memory: Any, stride: Array, size: Array) -> tuple[Array, Any, Array]:
        x, slope = point.x, point.reduced / size

        def loss(y: Array) -> Array:
            """For optimisers with a line search of their own. Smooth, and ∞ where invalid."""
            T = region.temperatures(x + region.tangent(x, point.free, y - x))
            return jnp.nan_to_num(sign * objective(T[None])[0] / size, nan=jnp.inf)

        extras = {"value": sign * point.phi / size, "grad": slope, "value_fn": loss}
        direction, updated = optimizer.update(slope, memory, x, **extras)
        direction = region.tangent(x, point.free, direction)
        downhill = direction @ slope < 0
        steepest = -stride * slope / jnp.maximum(abs(slope).max(), jnp.finfo(x.dtype).tiny)
        direction = jnp.where(downhill, direction, steepest)
        direction *= jnp.minimum(1, region.longest_step(x) / abs(direction).max())
        memory = jax.tree.map(lambda a, b: jnp.where(downhill, a, b), updated, optimizer.init(x))
        return direction, memory, jnp.where(downhill, stride, 2 * stride)

    def running(state: _State) -> Array:
        point = state.point
        steep = abs(point.reduced).max(axis=1) > _HANDOVER * point.phi
        vanished = point.phi < jnp.finfo(size.dtype).eps * size
        return steep & ~vanished & (state.fraction > _SHORTEST) & (state.accepted < max_steps)

    def step(state: _State) -> _State:
        here, active = state.point, running(state)
        y = here.x + state.fraction[:, None] * state.direction
        trial = visit(objective, region, sign, y, here.free)
        promised = jnp.minimum((here.reduced * (trial.x - here.x)).sum(axis=1), 0)
        # The first pass has no direction yet, and only primes the optimiser.
        better = (sign * (trial.phi - here.phi) < _ARMIJO * promised) | (state.accepted < 0)
        direction, memory, stride = jax.vmap(propose)(trial, state.memory, state.stride, size)
        advanced = (trial, memory, direction, jnp.ones_like(size), stride, state.accepted + 1)
        retreated = (here, state.memory, state.direction, state.fraction / 4, state.stride / 2)

        def select(flags: Array, new: Any, old: Any) -> Any:
            return jax.tree.map(lambda a, b: jax.vmap(jnp.where)(flags, a, b), new, old)

        moved = select(better, advanced, (*retreated, state.accepted))
        following = _State._make([*select(active, moved, tuple(state[:-1])), state.history])
        slots = jnp.arange(len(size)), jnp.maximum(following.accepted, 0)
        return following._replace(history=state.history.at[slots].set(following.point.phi))

    ones = jnp.ones_like(size)
    history = jnp.full((len(size), max_steps + 1), jnp.nan).at[:, 0].set(start.phi)
    memory = jax.vmap(optimizer.init)(start.x)
    first = _State(start, memory, 0 * start.x, ones, ones / 4, -ones.astype(int), history)
    end = lax.while_loop(lambda state: running(state).any(), step, first)
    return end.point, end.history
