"""Operations on a batch of matrices, of shape (items, rows, columns).

A quantity with one value per item keeps two axes of length 1, so that it broadcasts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

MATRIX = (-2, -1)


def matmul(x: Array, y: Array) -> Array:
    """A matrix product at full precision; GPUs would otherwise use TF32 for float32."""
    return jnp.matmul(x, y, precision=lax.Precision.HIGHEST)


def identity(like: Array) -> Array:
    return jnp.eye(like.shape[-1], dtype=like.dtype)


def adjoint(x: Array) -> Array:
    return x.mT.conj()


def magnitude(x: Array) -> Array:
    """|x| to within a factor √2, without the square root that a complex modulus needs."""
    return jnp.maximum(abs(x.real), abs(x.imag)) if jnp.iscomplexobj(x) else abs(x)


def largest(x: Array) -> Array:
    """The largest magnitude among the entries of each matrix."""
    return magnitude(x).max(axis=MATRIX, keepdims=True)


def anywhere(flags: Array) -> Array:
    """Whether any flag is set in each matrix."""
    return flags.any(axis=MATRIX, keepdims=True)


def norm(x: Array) -> Array:
    """The Frobenius norm. The entries must be small enough to square."""
    return jnp.sqrt((x * x.conj()).real.sum(axis=MATRIX, keepdims=True))


def diagonal(x: Array) -> Array:
    """The diagonal, as a slice. XLA fuses that with nearby loops, unlike `jnp.diagonal`."""
    size = x.shape[-1]
    return lax.slice_in_dim(x.reshape(*x.shape[:-2], size**2), 0, size**2, size + 1, axis=-1)


def diagonal_column(x: Array) -> Array:
    return diagonal(x)[..., None]


class Factorization(NamedTuple):
    """The LU factors of a matrix, as the pivots' moduli in a column and a linear solver."""

    pivots: Array
    solve: Callable[[Array | None], Array]
    """The solution for a right side, or the inverse of the matrix for None."""


def lu_factor(matrix: Array) -> Factorization:
    """Factor each matrix by Gaussian elimination with row pivoting."""
    lu, _, order = lax.linalg.lu(matrix)

    def solve(rhs: Array | None) -> Array:
        if rhs is None:
            rhs = (order[..., None] == jnp.arange(lu.shape[-1], dtype=order.dtype)).astype(lu.dtype)
        else:
            rhs = rhs[jnp.arange(len(lu))[:, None], order]
        rhs = lax.linalg.triangular_solve(lu, rhs, left_side=True, lower=True, unit_diagonal=True)
        return lax.linalg.triangular_solve(lu, rhs, left_side=True, lower=False)

    return Factorization(abs(diagonal_column(lu)), solve)
