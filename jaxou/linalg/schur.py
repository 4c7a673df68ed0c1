"""The Bartels-Stewart method: make a and b triangular, then substitute column by column."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import qr_iteration
from jaxou.linalg.batched import (
    adjoint,
    anywhere,
    diagonal,
    diagonal_column,
    magnitude,
    matmul,
    stored,
)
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
    """For each column and the next; 0 where they do not mix."""
    cosines: Array
    """For each column."""

    def rotate(self, x: Array, axis: int, sign: int) -> Array:
        """x times the rotations, from the left for axis 1 and from the right for axis 2.

        A sign of −1 gives their inverse.
        """
        sines, cosines = (jnp.expand_dims(v, 3 - axis) for v in (self.sines, self.cosines))
        mixed = sines * _moved(x, axis, -1) + _moved(sines * x, axis, 1)
        return stored(cosines * x + sign * 1j * mixed)


def _moved(x: Array, axis: int, by: int) -> Array:
    """Shifted along an axis and filled with zeros. Unlike `jnp.roll`, this fuses."""
    padding = [(by, -by, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), padding)


def _unrotated(T: Array, U: Array) -> Form:
    zeros = jnp.zeros(T.shape[:2], T.real.dtype)
    return Form(T, U, zeros, zeros + 1)


def by_lapack(matrices: Array) -> Form:
    """For the CPU. The real Schur form is much cheaper than the complex one.

    It leaves a block [[d, b], [c, d]] with bc < 0 for each conjugate pair. Its eigenvector
    (√|b|, ±i√|c|) gives a rotation, and the blocks do not overlap, so all rotate at once.
    """
    T, U = lax.linalg.schur(matrices)
    if jnp.iscomplexobj(matrices):
        return _unrotated(T, U)
    T = stored(T)
    above, below = (abs(diagonal(_moved(T, axis, -1))) for axis in (2, 1))
    total = jnp.where(below > 0, above + below, 1)
    cosines = stored(jnp.where(below > 0, jnp.sqrt(above / total), 1))
    cosines *= jnp.where(_moved(below, 1, 1) > 0, _moved(cosines, 1, 1), 1)
    form = Form(T, U, stored(jnp.sqrt(below / total)), stored(cosines))
    return form._replace(T=jnp.triu(form.rotate(form.rotate(T, 2, 1), 1, -1)))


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
        return right.rotate(left.rotate(x, 1, -sign), 2, sign)

    f = turned(matmul(matmul(adjoint(left.U), q.astype(left.U.dtype)), right.U), 1)
    y = turned(_substitute(left.T, S, f, backwards=operator.lyapunov), -1)
    x = matmul(matmul(left.U, y if jnp.iscomplexobj(left.U) else y.real), adjoint(right.U))
    return (x if jnp.iscomplexobj(q) else x.real), status


def _substitute(R: Array, S: Array, f: Array, backwards: bool) -> Array:
    """Solve R y + y S = f for an upper triangular R, and an upper S or, backwards, a lower one."""
    size, site = S.shape[-1], jnp.arange(R.shape[-1])
    eigenvalues = diagonal(R)

    def column(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shifted, rest = state  # the columns of f as rows, less what the solved ones explain
        j = size - 1 - step if backwards else step
        couplings = lax.dynamic_slice_in_dim(S, j, 1, axis=1).mT
        sums = eigenvalues + couplings[:, j]
        row = lax.dynamic_slice_in_dim(rest, j, 1, axis=1)
        if len(site) <= _SMALL:
            solved = _back_substitute(R, sums, row[:, 0])[:, None]
        else:
            shifted = shifted.at[:, site, site].set(sums, unique_indices=True)
            solved = lax.linalg.triangular_solve(shifted, row.mT, left_side=True, lower=False).mT
        return shifted, jnp.where(jnp.arange(size)[:, None] == j, solved, rest - couplings * solved)

    return lax.fori_loop(0, size, column, (R, f.mT))[1].mT


def _back_substitute(R: Array, pivots: Array, rhs: Array) -> Array:
    """Solve with the upper triangle of R and another diagonal, for all items at once."""
    size = rhs.shape[-1]
    site, inverse = jnp.arange(size), pivots.conj() * (1 / (pivots * pivots.conj()).real)

    def row(step: Array, x: Array) -> Array:
        i = size - 1 - step
        known = (x[:, i] * inverse[:, i])[:, None]
        return jnp.where(site == i, known, jnp.where(site < i, x - R[:, :, i] * known, x))

    return lax.fori_loop(0, size, row, rhs)
