"""The first attempt of "auto": the fastest way through a well-behaved equation.

There is no scaling, balancing or pivoting here. Instead an item is accepted only if
its residual is at round-off and nothing about it is in doubt. The others get the status RETRY,
and go to the careful solvers.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import batched, layouts
from jaxou.linalg.batched import stored
from jaxou.linalg.fallback import RETRY
from jaxou.linalg.layouts import Layout
from jaxou.linalg.refinement import REFINE_ABOVE
from jaxou.linalg.status import Solution, first_failure
from jaxou.linalg.tiling import map_tiles

_MAX_STEPS = 14
_UNTRIED = 2.0  # no backward error is above 1


class Cayley(NamedTuple):
    """The work that depends on a and b alone, which a solve hands on to its derivatives."""

    shift: Array
    scale: Array
    """It brings the pivots near ±1."""
    norm: Array
    """‖a‖ + ‖b‖."""
    resolvents: list[Array]
    """The inverse of scale · (a + shift), and the same for b unless that is aᴴ."""


def solve_batch(
    stable: bool, keep: bool, a: Array, b: Array | None, q: Array, cayley: Cayley | None
) -> tuple[Solution, Cayley | None]:
    """Solve a x + x b = q (b = aᴴ if None) for arrays with one batch axis.

    With `keep`, the second result is the `cayley` for further equations with the same a and b.
    """
    size = max(q.shape[1:])
    if size == 2 and b is None and not jnp.iscomplexobj(q):
        x, error = _two_by_two(stable, a, q)
    else:
        layout, tile = layouts.for_size(size)
        kernel = functools.partial(_solve_tile, layout, stable, keep)
        x, error, cayley = map_tiles(kernel, tile, a, b, q, cayley)
    return Solution(x, first_failure((~_is_small(error), RETRY)), error), cayley


def _is_small(error: Array) -> Array:
    return error <= REFINE_ABOVE * jnp.finfo(error.dtype).eps


def _backward_error(operator: Array, x: Array, q: Array, remainder: Array, sound: Array) -> Array:
    """From the norms of the operator, x, q and the remainder. It is ∞ if anything is in doubt."""
    info = jnp.finfo(q.dtype)
    terms = operator * x + q
    limit = float(info.max) ** 0.2  # so that no product above has left the range of the type
    sound &= (1 / limit < operator) & (operator < limit) & (q < limit)
    sound &= terms * float(info.eps) ** 0.35 <= q
    return stored(jnp.where(sound, remainder / jnp.where(terms > 0, terms, 1), jnp.inf))


def _is_clear_of_underflow(q_norm: Array) -> Array:
    """The norm of a tiny right side would pass for zero."""
    return q_norm > float(jnp.finfo(q_norm.dtype).max) ** -0.2


def _two_by_two(stable: bool, matrix: Array, source: Array) -> tuple[Array, Array]:
    """Cramer's rule on the three symmetric unknowns, and one division for the antisymmetric one."""
    A, Q = ([[m[:, i, j] for j in (0, 1)] for i in (0, 1)] for m in (matrix, source))
    (a, b), (c, d) = A
    u, v, w, twist = Q[0][0], Q[1][1], (Q[0][1] + Q[1][0]) / 2, (Q[0][1] - Q[1][0]) / 2
    trace, delta = a + d, a * d - b * c
    scale = 0.5 / (trace * delta)
    cross, turn = (2 * a * d * w - c * d * u - a * b * v) * scale, 2 * twist * delta * scale
    X = [
        [((delta + d * d) * u + b * b * v - 2 * b * d * w) * scale, cross + turn],
        [cross - turn, ((delta + a * a) * v + c * c * u - 2 * a * c * w) * scale],
    ]
    R = [
        [Q[i][j] - sum(A[i][k] * X[k][j] + X[i][k] * A[j][k] for k in (0, 1)) for j in (0, 1)]
        for i in (0, 1)
    ]
    size, x, q, r = (jnp.sqrt(sum(e * e for row in m for e in row)) for m in (A, X, Q, R))
    margin = float(jnp.finfo(size.dtype).eps) ** 0.25
    trace, delta = (trace, delta) if stable else (abs(trace), abs(delta))
    sound = (trace > margin * size) & (delta > margin * size**2)
    sound &= _is_clear_of_underflow(q) | (abs(u) + abs(v) + abs(w) + abs(twist) == 0)
    value = jnp.stack([jnp.stack(row, axis=-1) for row in X], axis=-2)
    return value, _backward_error(2 * size, x, q, r, sound)


def _transform(layout: Layout, stable: bool, sides: list[Array]) -> Cayley:
    """Choose the shift, and invert.

    For a spectrum that fills an ellipse of centre c and half-axes u and v, the best shift is near
    √(c² − u²) if the ellipse is flat and √(c² + v²) if it is upright. Two traces estimate both.
    """
    moments = []
    for m in sides:
        sums = [layout.total((m * x).real) for x in (layout.eye(m), m.conj(), layout.transpose(m))]
        moments.append([x / m.shape[layout.rows] for x in sums])
    centre, square, twisted = ((x + y) / 2 for x, y in zip(moments[0], moments[-1], strict=True))
    shift = jnp.sqrt(jnp.maximum(5 * centre**2 - square - 3 * twisted, square / 5))
    shift = stored(shift if stable else jnp.where(centre < 0, -shift, shift))
    norms = [jnp.sqrt(x[1] * m.shape[layout.rows]) for x, m in zip(moments, sides, strict=True)]
    scale = 1 / (abs(centre) + abs(shift))
    resolvents = [layout.invert(scale * (m + shift * layout.eye(m))) for m in sides]
    return Cayley(shift, scale, norms[0] + norms[-1], resolvents)


def _right(layout: Layout, factors: list[Array]) -> Array:
    """What multiplies x from the right, where factors[0] does from the left."""
    return layout.transpose(factors[0]).conj() if len(factors) == 1 else factors[1]


def _double(layout: Layout, cayley: Cayley, q: Array) -> tuple[Array, Array]:
    """The series of `doubling.py`, and whether it has converged."""
    product = layout.matmul
    # What is left after applying E is of order ‖E‖⁴, and a Frobenius norm overestimates that.
    size = min(q.shape[layout.rows], q.shape[layout.columns])
    negligible = math.sqrt(jnp.finfo(q.dtype).eps * size)

    def sandwich(x: Array, factors: list[Array]) -> Array:
        return product(product(factors[0], x), _right(layout, factors))

    def running(tail: Array) -> Array:
        return (tail > negligible) & (tail < 1e30)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, powers, tail, steps = state
        powers = [product(e, e) for e in powers]
        x = jnp.where(running(tail), x + sandwich(x, powers), x)
        norms = [layout.square_norm(e) for e in powers]
        left = norms[0] if len(norms) == 1 else jnp.sqrt(norms[0] * norms[1])
        return x, powers, jnp.where(running(tail), left, tail), steps + 1

    weight = 2 * cayley.shift * cayley.scale
    powers = [layout.eye(g) - weight * g for g in cayley.resolvents]
    x = sandwich(q, cayley.resolvents)
    start: Any = (x + sandwich(x, powers), powers, jnp.ones_like(weight), 1)
    x, _, tail, _ = lax.while_loop(lambda s: running(s[2]).any() & (s[3] < _MAX_STEPS), step, start)
    return weight * cayley.scale * x, tail <= negligible


def _solve_tile(
    layout: Layout, stable: bool, keep: bool, *arguments: Any
) -> tuple[Array, Array, Cayley | None]:
    a, b, q, given = jax.tree.map(layout.enter, arguments)
    sides, product = [a] if b is None else [a, b], layout.matmul
    cayley = _transform(layout, stable, sides) if given is None else given
    q_norm = jnp.sqrt(layout.square_norm(q))
    in_range = _is_clear_of_underflow(q_norm) | (layout.total(batched.magnitude(q)) == 0)
    if b is None:
        hermitian = layout.total(batched.magnitude(q - _right(layout, [q]))) == 0

    def rough(error: Array) -> Array:
        return ~_is_small(error) & (error < jnp.inf)

    def correct(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, remainder, before = state
        change, converged = _double(layout, cayley, remainder)
        x = jnp.where(rough(before), x + change, x)
        if b is None:  # round-off must not break the symmetry of the answer
            x = jnp.where(hermitian, (x + _right(layout, [x])) / 2, x)
        x = stored(x)
        half = product(a, x)

        def general() -> Array:
            return q - half - product(x, _right(layout, sides))

        if b is None and layout is layouts.ITEMS_FIRST:
            remainder = lax.cond(
                hermitian.all(), lambda: q - half - _right(layout, [half]), general
            )
        else:
            remainder = general()
        x_norm, r_norm = (jnp.sqrt(layout.square_norm(m)) for m in (x, remainder))
        error = _backward_error(cayley.norm, x_norm, q_norm, r_norm, converged & in_range)
        # Without pivoting, about one item in a thousand needs a second pass. None gets a third.
        return x, remainder, jnp.where(_is_small(error) | (before == _UNTRIED), error, jnp.inf)

    start = jnp.zeros_like(q), q, jnp.full_like(q_norm, _UNTRIED)
    x, _, error = lax.while_loop(lambda state: rough(state[2]).any(), correct, start)
    return layout.leave(x), error.reshape(-1), jax.tree.map(layout.leave, cayley) if keep else None
