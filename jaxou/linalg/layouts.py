"""Products, sums and inverses on one tile of matrices, in the layout that suits their size."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou import runtime
from jaxou.linalg import batched
from jaxou.linalg.batched import stored

_ITEMS_LAST_UP_TO = 12
_UNBLOCKED_UP_TO = 20
_ROWS_FIRST_UP_TO = 32  # the compiler splits each longer sum in two


class Layout(NamedTuple):
    """Where a tile keeps its items. A number per item keeps two axes of length 1."""

    items: int
    rows: int
    columns: int
    matmul: Callable[[Array, Array], Array]

    def enter(self, x: Array) -> Array:
        return stored(jnp.moveaxis(x, 0, self.items)) if self.items else x

    def leave(self, x: Array) -> Array:
        return jnp.moveaxis(x, self.items, 0)

    def transpose(self, x: Array) -> Array:
        return jnp.swapaxes(x, self.rows, self.columns)

    def right(self, factors: list[Array]) -> Array:
        """What multiplies x from the right, where factors[0] does from the left."""
        return self.transpose(factors[0]).conj() if len(factors) == 1 else factors[1]

    def trace(self, x: Array) -> Array:
        if self.items:
            return self.total(x * self.eye(x))
        return batched.diagonal_column(x).sum(axis=self.rows, keepdims=True)

    def total(self, x: Array) -> Array:
        if x.shape[self.columns] > _ROWS_FIRST_UP_TO or x.shape[self.items] == 1:
            return x.sum(axis=(self.rows, self.columns), keepdims=True)
        # Adding whole rows first lets the compiler use vectors.
        rows = lax.optimization_barrier(x.sum(axis=self.rows, keepdims=True))
        return rows.sum(axis=self.columns, keepdims=True)

    def square_norm(self, x: Array) -> Array:
        return self.total((x * x.conj()).real)

    def eye(self, like: Array) -> Array:
        return jnp.expand_dims(jnp.eye(like.shape[self.rows], dtype=like.dtype), self.items)

    def invert(self, matrix: Array) -> Array:
        """Without pivoting, for a diagonal near ±1. It takes under half of LAPACK's time."""
        if matrix.shape[self.rows] <= _UNBLOCKED_UP_TO:
            return _eliminate(self, matrix, 1)
        if not runtime.on_cpu():
            return batched.factor(matrix).solve(batched.identity(matrix))
        size = matrix.shape[-1]
        width = 8 if size <= 64 else 16 if size <= 192 else 32
        extra = -size % width
        if extra:
            matrix = jnp.pad(matrix, [(0, 0), (0, extra), (0, extra)])
            matrix += self.eye(matrix) * (jnp.arange(size + extra) >= size)
        return _eliminate(self, matrix, width)[:, :size, :size]


def _eliminate(layout: Layout, matrix: Array, width: int) -> Array:
    """Gauss-Jordan elimination in place, `width` rows at a time.

    With ±1 added to the pivot in the two factors, one update serves all rows and columns.
    """

    def step(k: Array, work: Array) -> Array:
        def band(x: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(x, k * width, width, axis, allow_negative_indices=False)

        def pivot_ones(x: Array, along: int, across: int) -> Array:
            long, short = (lax.broadcasted_iota(k.dtype, x.shape, i) for i in (along, across))
            return long == short + k * width

        top, side = band(work, layout.rows), band(work, layout.columns)
        pivot = band(top, layout.columns)
        top += pivot_ones(top, layout.columns, layout.rows)
        side -= pivot_ones(side, layout.rows, layout.columns)
        if width == 1:
            return work - stored(side) * stored(top / pivot)
        return work - layout.matmul(side, layout.matmul(_eliminate(layout, pivot, 1), top))

    return lax.fori_loop(0, matrix.shape[layout.rows] // width, step, matrix)


def _unrolled_product(x: Array, y: Array) -> Array:
    terms = (x[:, k : k + 1] * y[k : k + 1] for k in range(len(y)))
    return stored(functools.reduce(jnp.add, terms))


ITEMS_LAST = Layout(2, 0, 1, _unrolled_product)
ITEMS_FIRST = Layout(0, 1, 2, batched.matmul)


def for_size(size: int) -> tuple[Layout, int]:
    """The layout and the items in a tile: few enough for the cache, and enough for the lanes."""
    layout = ITEMS_LAST if size <= _ITEMS_LAST_UP_TO else ITEMS_FIRST
    if not runtime.on_cpu():
        return layout, max(1, 2**24 // size**2)
    if layout is ITEMS_LAST:
        return layout, 32 if size <= 6 else 16
    return layout, min(32, max(1, (2**13 if size <= 32 else 2**14) // size**2))
