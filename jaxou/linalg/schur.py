"""The Bartels-Stewart method: make a and b triangular, then substitute column by column."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import qr_iteration
from jaxou.linalg.batched import adjoint, anywhere, diagonal_column, magnitude, matmul
from jaxou.linalg.operator import Inverse, Operator
from jaxou.linalg.status import Status, first_failure

_SMALL = 10  # up to this size, a call to BLAS for each item costs more than the arithmetic


class Form(NamedTuple):
    """matrix = W T Wᴴ with T upper triangular, where W = U · (a rotation within each 2 × 2 block).

    For a real matrix from LAPACK, U stays real, and so do the two large products with it.
    """

    T: Array
    U: Array
    sines: Array
    """For each pair of neighbouring columns; 0 where they do not mix."""
    cosines: Array

    def rotate(self, x: Array, sign: int = 1) -> Array:
        """x times the rotations, or with a sign of −1, times their inverse."""
        first, second = ((0, 0), (0, 1)), ((0, 0), (1, 0))
        keep = jnp.pad(self.cosines, first, constant_values=1)
        keep *= jnp.pad(self.cosines, second, constant_values=1)
        from_next = jnp.pad(self.sines, first)[:, None] * jnp.roll(x, -1, axis=2)
        from_previous = jnp.pad(self.sines, second)[:, None] * jnp.roll(x, 1, axis=2)
        return keep[:, None] * x + sign * 1j * (from_next + from_previous)


def _unrotated(T: Array, U: Array) -> Form:
    zeros = jnp.zeros((len(T), T.shape[-1] - 1), T.real.dtype)
    return Form(T, U, zeros, zeros + 1)


def by_lapack(matrices: Array) -> Form:
    """For the CPU. The real Schur form is much cheaper than the complex one.

    It leaves a block [[d, b], [c, d]] with bc < 0 for each conjugate pair. Its eigenvector
    (√|b|, ±i√|c|) gives a rotation, and the blocks do not overlap, so all rotate at once.
    """
    T, U = lax.linalg.schur(matrices)
    if jnp.iscomplexobj(matrices):
        return _unrotated(T, U)
    above, below = (abs(jnp.diagonal(T, offset, axis1=1, axis2=2)) for offset in (1, -1))
    total = jnp.where(below > 0, above + below, 1)
    form = Form(T, U, jnp.sqrt(below / total), jnp.where(below > 0, jnp.sqrt(above / total), 1))
    return form._replace(T=jnp.triu(adjoint(form.rotate(adjoint(form.rotate(T))))))


def by_iteration(matrices: Array) -> Form:
    """For every other device, in `lax` alone."""
    return _unrotated(*qr_iteration.schur(matrices))


def invert(operator: Operator) -> Inverse:
    """Costs O(N³), for any spectrum."""
    cpu, other = (partial(solve, decompose, operator) for decompose in (by_lapack, by_iteration))
    return lambda q: lax.platform_dependent(q, cpu=cpu, default=other)


def solve(decompose: Callable[[Array], Form], operator: Operator, q: Array) -> tuple[Array, Array]:
    """The solution and its status, with one of the two decompositions."""
    left = decompose(operator.a)
    right = left if operator.lyapunov else decompose(operator.b)
    S = adjoint(left.T) if operator.lyapunov else right.T
    first, second = diagonal_column(left.T), diagonal_column(S).mT
    status = first_failure(
        (anywhere(jnp.isnan(first + second)), Status.NOT_CONVERGED),
        (operator.stable & anywhere(2 * first.real <= operator.margin), Status.UNSTABLE),
        (anywhere(magnitude(first + second) <= operator.margin), Status.SINGULAR),
    )

    def turned(x: Array, sign: int) -> Array:
        return right.rotate(adjoint(left.rotate(adjoint(x), sign)), sign)

    f = turned(matmul(matmul(adjoint(left.U), q.astype(left.U.dtype)), right.U), 1)
    y = turned(_substitute(left.T, S, f, backwards=operator.lyapunov), -1)
    x = matmul(matmul(left.U, y if jnp.iscomplexobj(left.U) else y.real), adjoint(right.U))
    return (x if jnp.iscomplexobj(q) else x.real), status


def _substitute(R: Array, S: Array, f: Array, backwards: bool) -> Array:
    """Solve R y + y S = f for an upper triangular R, and an upper S or, backwards, a lower one."""
    size, site = S.shape[-1], jnp.arange(R.shape[-1])
    eigenvalues = diagonal_column(R)[..., 0]

    def column(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shifted, rest = state  # the columns of f as rows, less what the solved ones explain
        j = size - 1 - step if backwards else step
        couplings = lax.dynamic_slice_in_dim(S, j, 1, axis=1).mT
        diagonal = eigenvalues + couplings[:, j]
        row = lax.dynamic_slice_in_dim(rest, j, 1, axis=1)
        if len(site) <= _SMALL:
            solved = _back_substitute(R, diagonal, row[:, 0])[:, None]
        else:
            shifted = shifted.at[:, site, site].set(diagonal, unique_indices=True)
            solved = lax.linalg.triangular_solve(shifted, row.mT, left_side=True, lower=False).mT
        return shifted, jnp.where(jnp.arange(size)[:, None] == j, solved, rest - couplings * solved)

    return lax.fori_loop(0, size, column, (R, f.mT))[1].mT


def _back_substitute(R: Array, diagonal: Array, rhs: Array) -> Array:
    """Solve with the upper triangle of R and another diagonal, for all items at once."""
    size = rhs.shape[-1]
    site, inverse = jnp.arange(size), diagonal.conj() * (1 / (diagonal * diagonal.conj()).real)

    def row(step: Array, x: Array) -> Array:
        i = size - 1 - step
        known = (x[:, i] * inverse[:, i])[:, None]
        return jnp.where(site == i, known, jnp.where(site < i, x - R[:, :, i] * known, x))

    return lax.fori_loop(0, size, row, rhs)
