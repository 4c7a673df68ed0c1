"""The quick attempt of each method: the fastest way through a well-behaved equation.

There is no scaling or balancing here. Instead an item is accepted only if its residual is at
round-off and nothing about it is in doubt. The others get the status RETRY, and go to the full
method.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import batched, layouts, quick_doubling
from jaxou.linalg.batched import stored, stored_by_rows
from jaxou.linalg.fallback import RETRY
from jaxou.linalg.layouts import Layout
from jaxou.linalg.operator import Operator
from jaxou.linalg.quick_doubling import Cayley
from jaxou.linalg.refinement import REFINE_ABOVE, Method
from jaxou.linalg.scaling import is_balanced
from jaxou.linalg.status import Solution, Status, first_failure
from jaxou.linalg.tiling import map_tiles

_UNTRIED = 2.0  # no backward error is above 1


def by_doubling(
    stable: bool, keep: bool, a: Array, b: Array | None, q: Array, cayley: Cayley | None
) -> tuple[Solution, Cayley | None]:
    """Solve a x + x b = q (b = aᴴ if None) for arrays with one batch axis.

    With `keep`, the second result is the `cayley` for further equations with the same a and b.
    """
    layout, tile = layouts.for_size(max(q.shape[1:]))

    def kernel(*arguments: Any) -> tuple[Array, Array, Cayley | None]:
        a, b, q, given = jax.tree.map(layout.enter, arguments)
        sides = [a] if b is None else [a, b]
        cayley = quick_doubling.transform(layout, stable, sides) if given is None else given
        x, error = _solve(
            layout, partial(quick_doubling.solve, layout, cayley), cayley.norm, sides, q
        )
        return x, error, jax.tree.map(layout.leave, cayley) if keep else None

    x, error, cayley = map_tiles(kernel, tile, a, b, q, cayley)
    return _judged(x, error), cayley


def by_method(
    method: Method, tile: int, stable: bool, a: Array, b: Array | None, q: Array
) -> Solution:
    """The same with a direct method, for the items that balancing would leave as they are."""

    def kernel(a: Array, b: Array | None, q: Array) -> tuple[Array, Array]:
        sides, q = [stored_by_rows(m) for m in (a, b) if m is not None], stored_by_rows(q)
        norms = [batched.norm(m) for m in sides]
        norm = stored(2 * norms[0] if b is None else jnp.add(*norms))
        # LAPACK must not see NaN.
        finite = [jnp.where(norm < jnp.inf, m, 1) for m in sides]
        right = layouts.ITEMS_FIRST.right(finite)
        inverse = method(Operator(finite[0], right, b is None, stable, norm))

        def attempt(remainder: Array) -> tuple[Array, Array]:
            x, status = inverse(remainder)
            return x, status == Status.OK

        x, error = _solve(layouts.ITEMS_FIRST, attempt, norm, sides, q)
        for m in sides:
            error = jnp.where(is_balanced(m), error, jnp.inf)
        return x, error

    return _judged(*map_tiles(kernel, tile, a, b, q))


def _judged(x: Array, error: Array) -> Solution:
    return Solution(x, first_failure((~_is_small(error), RETRY)), error)


def _is_small(error: Array) -> Array:
    return error <= REFINE_ABOVE * jnp.finfo(error.dtype).eps


def _is_sound(operator: Array, terms: Array, q: Array, q_is_zero: Array) -> Array:
    """From the norms of the operator, of the equation's terms and of its right side."""
    info = jnp.finfo(q.dtype)
    limit = float(info.max) ** 0.2  # so that no product has left the range of the type
    in_range = (1 / limit < operator) & (operator < limit) & (q < limit)
    in_range &= (1 / limit < q) | q_is_zero  # the norm of a tiny q would pass for zero
    return in_range & (terms * float(info.eps) ** 0.35 <= q)


def _backward_error(remainder: Array, terms: Array) -> Array:
    return remainder / jnp.where(terms > 0, terms, 1)


def by_cramer(stable: bool, matrix: Array, source: Array) -> Solution:
    """For a real 2 × 2 Lyapunov equation: three symmetric unknowns, and one antisymmetric one."""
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
    terms = 2 * size * x + q
    sound &= _is_sound(2 * size, terms, q, abs(u) + abs(v) + abs(w) + abs(twist) == 0)
    value = jnp.stack([jnp.stack(row, axis=-1) for row in X], axis=-2)
    return _judged(value, stored(jnp.where(sound, _backward_error(r, terms), jnp.inf)))


def _solve(
    layout: Layout,
    attempt: Callable[[Array], tuple[Array, Array]],
    norm: Array,
    sides: list[Array],
    q: Array,
) -> tuple[Array, Array]:
    """The solution for one tile, and its backward error.

    `attempt` gives an approximate solution for any right side, and whether it has succeeded. The
    error is ∞ if anything is in doubt, and NaN if finite inputs have given a result beyond reason.
    """
    product, lyapunov = layout.matmul, len(sides) == 1
    q_norm = jnp.sqrt(layout.square_norm(q))
    if lyapunov:
        hermitian = layout.total(jnp.where(q == layout.right([q]), 0, jnp.ones_like(q_norm))) == 0

    def rough(error: Array) -> Array:
        return ~_is_small(error) & (error < jnp.inf)

    def correct(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, remainder, _, before = state
        change, succeeded = attempt(remainder)
        x = jnp.where(rough(before), x + change, x)
        if lyapunov:  # round-off must not break the symmetry of the answer
            x = jnp.where(hermitian, (x + layout.right([x])) / 2, x)
        x = stored(x)
        half = product(sides[0], x)

        def other_half() -> Array:
            return product(x, layout.right(sides))

        if lyapunov and layout is layouts.ITEMS_FIRST:
            other = lax.cond(hermitian.all(), lambda: half, other_half)
            remainder = q - half - jnp.where(hermitian, layout.right([half]), other)
        else:
            remainder = q - half - other_half()
        terms = stored(norm * jnp.sqrt(layout.square_norm(x)) + q_norm)
        error = _backward_error(jnp.sqrt(layout.square_norm(remainder)), terms)
        # Without pivoting, about one item in a thousand needs a second pass. None gets a third.
        counts = succeeded & (_is_small(error) | (before == _UNTRIED))
        return x, remainder, terms, jnp.where(counts, error, jnp.inf)

    start: Any = jnp.zeros_like(q), q, q_norm, jnp.full_like(q_norm, _UNTRIED)
    x, _, terms, error = lax.while_loop(lambda state: rough(state[3]).any(), correct, start)
    sound = _is_sound(norm, terms, q_norm, layout.total(batched.magnitude(q)) == 0)
    diverged = ~(terms * jnp.finfo(terms.dtype).eps <= q_norm) & (norm + q_norm < jnp.inf)
    error = jnp.where(sound, error, jnp.where(diverged, jnp.nan, jnp.inf))
    return layout.leave(x), error.reshape(-1)
