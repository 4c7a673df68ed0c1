"""Matrix operations on a tile, in the two memory layouts that the solvers run in.

A quantity with one value per item keeps two axes of length 1, so that it broadcasts against the
matrices in either layout.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


def matmul(x: Array, y: Array) -> Array:
    """A matrix product at full precision; GPUs would otherwise use TF32 for float32."""
    return jnp.matmul(x, y, precision=lax.Precision.HIGHEST)


def magnitude(x: Array) -> Array:
    """|x| to within a factor √2, without the square root that a complex modulus needs."""
    return jnp.maximum(abs(x.real), abs(x.imag)) if jnp.iscomplexobj(x) else abs(x)


class Factorization(NamedTuple):
    """Gaussian elimination with row pivoting: the pivots' moduli as a column, and a solver."""

    pivots: Array
    solve: Callable[[Array], Array]


class Layout(abc.ABC):
    """Where a tile keeps its items, and how to compute in that arrangement."""

    rows: int
    columns: int
    items: int

    @abc.abstractmethod
    def matmul(self, x: Array, y: Array) -> Array:
        """The product of each pair of matrices."""

    @abc.abstractmethod
    def factor(self, matrix: Array) -> Factorization:
        """Eliminate in each matrix."""

    @abc.abstractmethod
    def sum(self, x: Array, axis: int | None = None) -> Array:
        """Sum along one matrix axis, or along both."""

    @abc.abstractmethod
    def max(self, x: Array, axis: int | None = None) -> Array:
        """The maximum along one matrix axis, or along both."""

    def pack(self, x: Array) -> Array:
        """From (items, rows, columns) to this layout."""
        return jnp.moveaxis(x, 0, self.items)

    def unpack(self, x: Array) -> Array:
        """From this layout to (items, rows, columns)."""
        return jnp.moveaxis(x, self.items, 0)

    def shared(self, matrix: Array) -> Array:
        """One matrix, made to broadcast over the items."""
        return jnp.expand_dims(matrix, self.items)

    def size(self, x: Array) -> int:
        return x.shape[self.rows]

    def eye(self, like: Array) -> Array:
        return self.shared(jnp.eye(self.size(like), dtype=like.dtype))

    def transpose(self, x: Array) -> Array:
        return jnp.swapaxes(x, self.rows, self.columns)

    def adjoint(self, x: Array) -> Array:
        return self.transpose(x).conj()

    def diagonal(self, x: Array) -> Array:
        """The diagonal, as a column."""
        return self.sum(x * self.eye(x), self.columns)

    def any(self, flags: Array) -> Array:
        return self.max(flags)

    def norm(self, x: Array) -> Array:
        """The Frobenius norm. The entries must be small enough to square."""
        return jnp.sqrt(self.sum((x * x.conj()).real))


class BatchFirst(Layout):
    """Items on the first axis, for the device's own batched products and factorisations."""

    items, rows, columns = 0, 1, 2

    def matmul(self, x: Array, y: Array) -> Array:
        return matmul(x, y)

    def factor(self, matrix: Array) -> Factorization:
        lu, _, order = lax.linalg.lu(matrix)

        def solve(rhs: Array) -> Array:
            rhs = jnp.broadcast_to(rhs, (len(lu), *rhs.shape[1:]))
            rhs = rhs[jnp.arange(len(lu))[:, None], order]
            rhs = lax.linalg.triangular_solve(
                lu, rhs, left_side=True, lower=True, unit_diagonal=True
            )
            return lax.linalg.triangular_solve(lu, rhs, left_side=True, lower=False)

        return Factorization(abs(jnp.diagonal(lu, axis1=1, axis2=2))[..., None], solve)

    def sum(self, x: Array, axis: int | None = None) -> Array:
        return x.sum(axis or (1, 2), keepdims=True)

    def max(self, x: Array, axis: int | None = None) -> Array:
        return x.max(axis or (1, 2), keepdims=True)


class BatchLast(Layout):
    """Items on the last axis, with unrolled arithmetic: one vector lane per tiny matrix."""

    rows, columns, items = 0, 1, 2

    def matmul(self, x: Array, y: Array) -> Array:
        terms = (x[:, k : k + 1] * y[k : k + 1] for k in range(len(y)))
        return functools.reduce(jnp.add, terms)

    def factor(self, matrix: Array) -> Factorization:
        size = len(matrix)
        row = jnp.arange(size)[:, None, None]

        def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """One step of Gauss-Jordan elimination on [matrix | 1]."""
            work, pivots = state
            score = jnp.where(row >= k, magnitude(lax.dynamic_slice_in_dim(work, k, 1, 1)), -1)
            chosen = row == self.max(jnp.where(score == self.max(score, 0), row, 0), 0)
            best = self.sum(jnp.where(chosen, work, 0), 0)
            pivot = lax.dynamic_slice_in_dim(best, k, 1, 1)
            work = jnp.where(chosen, lax.dynamic_slice_in_dim(work, k, 1, 0), work)
            best = best / jnp.where(pivot == 0, 1, pivot)
            work = jnp.where(row == k, best, work - lax.dynamic_slice_in_dim(work, k, 1, 1) * best)
            return work, jnp.where(row == k, abs(pivot), pivots)

        start = jnp.concatenate([matrix, jnp.broadcast_to(self.eye(matrix), matrix.shape)], axis=1)
        work, pivots = lax.fori_loop(0, size, eliminate, (start, abs(matrix[:, :1])))
        inverse = jnp.where(self.any(pivots == 0), jnp.nan, work[:, size:])
        return Factorization(pivots, functools.partial(self.matmul, inverse))

    def sum(self, x: Array, axis: int | None = None) -> Array:
        return self._reduce(jnp.add, x, axis)

    def max(self, x: Array, axis: int | None = None) -> Array:
        return self._reduce(jnp.maximum, x, axis)

    def _reduce(self, combine: Callable[..., Array], x: Array, axis: int | None) -> Array:
        for along in (0, 1) if axis is None else (axis,):
            x = functools.reduce(combine, lax.split(x, [1] * x.shape[along], along))
        return x


BATCH_FIRST = BatchFirst()
BATCH_LAST = BatchLast()
