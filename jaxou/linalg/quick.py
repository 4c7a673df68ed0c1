"""The first attempt of "auto": the fastest way through a well-behaved equation.

There is no scaling, balancing or pivoting here. Instead an item is accepted only if
its residual is at round-off and nothing about it is in doubt. The others get the status RETRY,
and go to the careful solvers.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou import runtime
from jaxou.linalg import batched
from jaxou.linalg.fallback import RETRY
from jaxou.linalg.refinement import REFINE_ABOVE
from jaxou.linalg.status import Solution, first_failure
from jaxou.linalg.tiling import map_tiles

_MAX_STEPS = 14
_ITEMS_LAST_UP_TO = 12


def solve_batch(stable: bool, a: Array, b: Array | None, q: Array) -> Solution:
    """Solve a x + x b = q (b = aᴴ if None) for arrays with one batch axis."""
    size = max(q.shape[1:])
    if size == 2 and b is None and not jnp.iscomplexobj(q):
        return _two_by_two(stable, a, q)
    layout = _ITEMS_LAST if size <= _ITEMS_LAST_UP_TO else _ITEMS_FIRST
    if not runtime.on_cpu():
        tile = max(1, 2**24 // size**2)
    else:  # few enough for the cache, and enough for the vector lanes
        tile = (
            (32 if size <= 6 else 16)
            if layout is _ITEMS_LAST
            else min(32, max(1, 2**14 // size**2))
        )
    return map_tiles(functools.partial(_double, layout, stable), tile, a, b, q)


def _verdict(
    operator: Array, x: Array, q: Array, remainder: Array, sound: Array
) -> tuple[Array, Array]:
    """The status and the backward error, from the norms of the operator, x, q and the remainder."""
    info = jnp.finfo(q.dtype)
    terms = operator * x + q
    error = remainder / jnp.where(terms > 0, terms, 1)
    limit = float(info.max) ** 0.2  # so that no product above has left the range of the type
    sound &= (1 / limit < operator) & (operator < limit) & (q < limit)
    sound &= (error <= REFINE_ABOVE * info.eps) & (terms * float(info.eps) ** 0.35 <= q)
    # One array holds both, or the compiler would do all of the above once for each.
    error = lax.optimization_barrier(jnp.where(sound, error, jnp.inf))
    return first_failure((error == jnp.inf, RETRY)), error


def _is_clear_of_underflow(q_norm: Array) -> Array:
    """The norm of a tiny right side would pass for zero."""
    return q_norm > float(jnp.finfo(q_norm.dtype).max) ** -0.2


def _two_by_two(stable: bool, matrix: Array, source: Array) -> Solution:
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
    return Solution(value, *_verdict(2 * size, x, q, r, sound))


class _Layout(NamedTuple):
    """Where a tile keeps its items. A number per item keeps two axes of length 1."""

    items: int
    rows: int
    columns: int
    matmul: Callable[[Array, Array], Array]
    total: Callable[[Array], Array]
    invert: Callable[[Array], Array]

    def transpose(self, x: Array) -> Array:
        return jnp.swapaxes(x, self.rows, self.columns)

    def square_norm(self, x: Array) -> Array:
        return self.total((x * x.conj()).real)

    def eye(self, like: Array) -> Array:
        return jnp.expand_dims(jnp.eye(like.shape[self.rows], dtype=like.dtype), self.items)


def _unrolled_product(x: Array, y: Array) -> Array:
    # The barrier stops the compiler from computing this again for each entry of the next product.
    terms = (x[:, k : k + 1] * y[k : k + 1] for k in range(len(y)))
    return lax.optimization_barrier(functools.reduce(jnp.add, terms))


def _unrolled_total(x: Array) -> Array:
    for axis in (0, 1):
        parts = lax.split(x, [1] * x.shape[axis], axis)
        x = lax.optimization_barrier(functools.reduce(jnp.add, parts))
    return x


def _total(x: Array) -> Array:
    # Adding whole rows first lets the compiler use vectors.
    return lax.optimization_barrier(x.sum(axis=1, keepdims=True)).sum(axis=2, keepdims=True)


def _invert_lanes(matrix: Array) -> Array:
    """Gauss-Jordan elimination in place, with the items last."""
    row = jnp.arange(len(matrix))[:, None, None]
    column = row.reshape(1, -1, 1)

    def eliminate(k: Array, work: Array) -> Array:
        top, side = (lax.dynamic_slice_in_dim(work, k, 1, axis) for axis in (0, 1))
        top = jnp.where(column == k, 1, top) / lax.dynamic_slice_in_dim(top, k, 1, 1)
        return jnp.where(row == k, top, jnp.where(column == k, 0, work) - side * top)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def _invert_blocks(matrix: Array) -> Array:
    """The same by blocks, with the items first. It takes under half of LAPACK's time."""
    if not runtime.on_cpu():
        return batched.factor(matrix).solve(batched.identity(matrix))
    size = matrix.shape[-1]
    width = 8 if size <= 64 else 16
    steps = -(-size // width)
    extra = steps * width - size
    one = jnp.eye(size + extra, dtype=matrix.dtype)
    padded = jnp.pad(matrix, [(0, 0), (0, extra), (0, extra)]) + one * (
        jnp.arange(len(one)) >= size
    )

    def eliminate(k: Array, work: Array) -> Array:
        start, inside = k * width, jnp.arange(len(one)) // width == k
        top, side = (lax.dynamic_slice_in_dim(work, start, width, axis) for axis in (1, 2))
        pivot = jnp.moveaxis(lax.dynamic_slice_in_dim(top, start, width, 2), 0, -1)
        top = jnp.where(inside, lax.dynamic_slice_in_dim(one, start, width, 0), top)
        top = batched.matmul(jnp.moveaxis(_invert_lanes(pivot), -1, 0), top)
        work = jnp.where(inside, 0, work) - batched.matmul(side, top)
        return lax.dynamic_update_slice_in_dim(work, top, start, 1)

    return lax.fori_loop(0, steps, eliminate, padded if extra else matrix)[:, :size, :size]


_ITEMS_LAST = _Layout(2, 0, 1, _unrolled_product, _unrolled_total, _invert_lanes)
_ITEMS_FIRST = _Layout(0, 1, 2, batched.matmul, _total, _invert_blocks)


def _shift(layout: _Layout, stable: bool, sides: list[Array]) -> tuple[Array, Array]:
    """The Cayley shift, and ‖a‖ + ‖b‖.

    For a spectrum that fills an ellipse of centre c and half-axes u and v, the best shift is near
    √(c² − u²) if the ellipse is flat and √(c² + v²) if it is upright. Two traces estimate both.
    """
    moments = []
    for m in sides:
        diagonal = jnp.diagonal(m, axis1=layout.rows, axis2=layout.columns)
        trace = jnp.expand_dims(diagonal.real.sum(axis=-1), (layout.rows, layout.columns))
        sums = trace, layout.square_norm(m), layout.total((m * layout.transpose(m)).real)
        moments.append([x / m.shape[layout.rows] for x in sums])
    centre, square, twisted = ((x + y) / 2 for x, y in zip(moments[0], moments[-1], strict=True))
    shift = jnp.sqrt(jnp.maximum(5 * centre**2 - square - 3 * twisted, square / 5))
    norms = [jnp.sqrt(x[1] * m.shape[layout.rows]) for x, m in zip(moments, sides, strict=True)]
    return shift if stable else jnp.where(centre < 0, -shift, shift), norms[0] + norms[-1]


def _double(layout: _Layout, stable: bool, a: Array, b: Array | None, q: Array) -> Solution:
    """The iteration of `doubling.py` on one tile."""
    *sides, q = jax.tree.leaves(jax.tree.map(lambda m: jnp.moveaxis(m, 0, layout.items), (a, b, q)))
    *sides, q = lax.optimization_barrier((*sides, q))
    product = layout.matmul
    shift, operator = _shift(layout, stable, sides)
    resolvents = [layout.invert(m + shift * layout.eye(m)) for m in sides]
    # What is left after applying E is of order ‖E‖⁴, and a Frobenius norm overestimates that.
    negligible = math.sqrt(
        jnp.finfo(q.dtype).eps * min(q.shape[layout.rows], q.shape[layout.columns])
    )

    def right(factors: list[Array]) -> Array:
        return layout.transpose(factors[0]).conj() if b is None else factors[1]

    def running(tail: Array) -> Array:
        return (tail > negligible) & (tail < 1e30)

    def apply(x: Array, powers: list[Array], active: Any) -> tuple[Array, Array]:
        norms = [layout.square_norm(e) for e in powers]
        tail = norms[0] if b is None else jnp.sqrt(norms[0] * norms[1])
        return jnp.where(active, x + product(product(powers[0], x), right(powers)), x), tail

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, powers, tail, steps = state
        powers = [product(e, e) for e in powers]
        x, new_tail = apply(x, powers, running(tail))
        return x, powers, jnp.where(running(tail), new_tail, tail), steps + 1

    def solve(source: Array) -> tuple[Array, Array]:
        powers = [layout.eye(g) - 2 * shift * g for g in resolvents]
        x = 2 * shift * product(product(resolvents[0], source), right(resolvents))
        x, tail = apply(x, powers, True)
        start: tuple[Any, ...] = (x, powers, tail, 1)
        end = lax.while_loop(lambda s: running(s[2]).any() & (s[3] < _MAX_STEPS), step, start)
        return end[0], end[2] <= negligible

    q_norm = jnp.sqrt(layout.square_norm(q))
    clear = _is_clear_of_underflow(q_norm)
    in_range = lax.cond(clear.all(), lambda: clear, lambda: clear | (layout.total(abs(q)) == 0))
    if b is None:
        hermitian = layout.total(batched.magnitude(q - layout.transpose(q).conj())) == 0

    def correct(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, remainder, _, _, rough, passes = state
        change, converged = solve(remainder)
        x = jnp.where(rough, x + change, x)
        if b is None:  # round-off must not break the symmetry of the answer
            x = jnp.where(hermitian, (x + layout.transpose(x).conj()) / 2, x)
        x = lax.optimization_barrier(x)
        half = product(sides[0], x)

        def general() -> Array:
            return q - half - product(x, right(sides))

        if b is None and layout is _ITEMS_FIRST:
            remainder = lax.cond(hermitian.all(), lambda: q - half - right([half]), general)
        else:
            remainder = general()
        x_norm, r_norm = (jnp.sqrt(layout.square_norm(m)) for m in (x, remainder))
        status, error = _verdict(operator, x_norm, q_norm, r_norm, converged & in_range)
        return x, remainder, status, error, converged & (status != 0), passes + 1

    # Without pivoting, about one item in a thousand needs a second pass.
    first: tuple[Any, ...] = (0 * q, q, q_norm.astype(jnp.int8), q_norm, ~(q_norm < 0), 0)
    x, _, status, error, _, _ = lax.while_loop(lambda s: s[4].any() & (s[5] < 2), correct, first)
    return Solution(jnp.moveaxis(x, layout.items, 0), status.reshape(-1), error.reshape(-1))
