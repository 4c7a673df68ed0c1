"""The Bartels-Stewart method: make a and b triangular, then substitute row by row.

LAPACK keeps matrices by columns, and JAX by rows. The forms here are lower triangular, since the
upper form of the transpose needs no copy on the way in or out.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.linalg import qr_iteration
from jaxou.linalg.batched import (
    adjoint,
    anywhere,
    diagonal,
    magnitude,
    matmul,
    stored,
    stored_by_rows,
)
from jaxou.linalg.operator import Inverse, Operator
from jaxou.linalg.status import Status, first_failure

_SMALL = 10  # up to this size, a call to BLAS for each item costs more than the arithmetic


class Rotation(NamedTuple):
    """A unitary G that mixes some rows with the next, each pair by [[c, i s], [i s, c]]."""

    cosines: Array
    sines: Array
    """For each row and the next; 0 where they do not mix."""

    def turn(self, x: Array) -> Array:
        """(G x)ᴴ. Twice gives G x Gᴴ, from one compiled loop."""
        cosines, sines = self.cosines[..., None], self.sines[..., None]
        after, before = _moved(x, -1), _moved(x, 1)

        def mixed(part: Callable[[Array], Array]) -> Array:
            return sines * part(after) + _moved(sines, 1) * part(before)

        real, imaginary = cosines * x.real - mixed(jnp.imag), cosines * x.imag + mixed(jnp.real)
        return stored_by_rows(lax.complex(real, -imaginary).mT)

    def inverse(self) -> "Rotation":
        return Rotation(self.cosines, stored(-self.sines))


class Form(NamedTuple):
    """matrix = Wᴴ L W with W = G V. Above its diagonal, L holds only round-off.

    For a real matrix from LAPACK, V stays real, and so do the large products with it.
    """

    L: Array
    V: Array
    G: Rotation | None = None


def _moved(x: Array, by: int) -> Array:
    """Shifted along axis 1 and filled with zeros. Unlike `jnp.roll`, this fuses."""
    padding = [(by, -by, 0) if i == 1 else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), padding)


def by_lapack(matrices: Array) -> Form:
    """For the CPU. The real Schur form is much cheaper than the complex one.

    It leaves a block [[d, c], [b, d]] with bc < 0 for each conjugate pair. Its eigenvector
    (√|b|, ±i√|c|) gives a rotation, and the blocks do not overlap, so all rotate at once.
    """
    L, V = (stored_by_rows(x.mT) for x in lax.linalg.schur(matrices.mT))
    if jnp.iscomplexobj(matrices):
        return Form(L, V)
    size = L.shape[-1]
    flat = abs(L).reshape(len(L), size**2)
    b, c = (jnp.pad(flat[:, start :: size + 1], [(0, 0), (0, 1)]) for start in (size, 1))
    b = jnp.where(c > 0, b, 0)
    sines = jnp.sqrt(c / jnp.where(c > 0, b + c, 1))
    b, c = b + _moved(b, 1), c + _moved(c, 1)
    G = Rotation(stored(jnp.where(c > 0, jnp.sqrt(b / (b + c)), 1)), stored(sines))
    return Form(G.turn(G.turn(L)), V, G)


def by_iteration(matrices: Array) -> Form:
    """For every other device, in `lax` alone."""
    T, U = qr_iteration.schur(matrices.mT)
    return Form(T.mT, U.mT)


def invert(operator: Operator) -> Inverse:
    """Costs O(N³), for any spectrum."""
    other = partial(solve, by_iteration, operator)
    return lambda q: lax.platform_dependent(q, cpu=invert_on_cpu(operator), default=other)


def invert_on_cpu(operator: Operator) -> Inverse:
    return partial(solve, by_lapack, operator)


def solve(decompose: Callable[[Array], Form], operator: Operator, q: Array) -> tuple[Array, Array]:
    """The solution and its status, with one of the two decompositions."""
    left = decompose(operator.a)
    right = left if operator.lyapunov else decompose(operator.b)
    first = diagonal(left.L)
    second = first.conj() if operator.lyapunov else diagonal(right.L)
    sums = first[:, :, None] + second[:, None]
    status = first_failure(
        (anywhere(jnp.isnan(sums)), Status.NOT_CONVERGED),
        (operator.stable & anywhere(2 * first.real[..., None] <= operator.margin), Status.UNSTABLE),
        (anywhere(magnitude(sums) <= operator.margin), Status.SINGULAR),
    )
    f = matmul(matmul(left.V, q.astype(left.V.dtype)), adjoint(right.V))
    if left.G and right.G:
        f = right.G.turn(left.G.turn(stored(f)))
    R = left.L.conj() if operator.lyapunov else right.L.mT
    y = _substitute(left.L, R, operator.lyapunov, sums, f)
    if left.G and right.G:
        y = right.G.inverse().turn(left.G.inverse().turn(stored(y))).real
    x = matmul(matmul(adjoint(left.V), y), right.V)
    return (x if jnp.iscomplexobj(q) else x.real), status


def _substitute(L: Array, R: Array, lower: bool, sums: Array, f: Array) -> Array:
    """Solve L y + y Rᵀ = f for a triangular R. `sums` holds L_ii + R_jj."""
    site, index = np.arange(R.shape[-1]), np.arange(L.shape[-1])[:, None]

    def solve_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shifted, rest = state  # the solved rows, then those of f less what the solved ones explain
        pivots, row, couplings = _line(sums, i, 1), _line(rest, i, 1), _line(L, i, 2)[..., None]
        if len(site) <= _SMALL:
            solved = _solve_triangle(R, lower, pivots, row)[:, None]
        else:
            shifted = shifted.at[:, site, site].set(
                pivots, unique_indices=True, wrap_negative_indices=False
            )
            solved = lax.linalg.triangular_solve(
                shifted, row[..., None], left_side=True, lower=lower
            ).mT
        later = jnp.where(index > i, rest - couplings * solved, rest)
        return shifted, jnp.where(index == i, solved, later)

    return lax.fori_loop(0, L.shape[-1], solve_row, (R, f))[1]


def _line(x: Array, i: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(x, i, axis, keepdims=False, allow_negative_indices=False)


def _solve_triangle(R: Array, lower: bool, pivots: Array, rhs: Array) -> Array:
    """Solve with one triangle of R and another diagonal, for all items at once."""
    size = rhs.shape[-1]
    site, inverse = jnp.arange(size), pivots.conj() * (1 / (pivots * pivots.conj()).real)

    def eliminate(step: Array, x: Array) -> Array:
        i = step if lower else size - 1 - step
        known = (_line(x, i, 1) * _line(inverse, i, 1))[:, None]
        later = jnp.where(site > i if lower else site < i, x - _line(R, i, 2) * known, x)
        return jnp.where(site == i, known, later)

    return lax.fori_loop(0, size, eliminate, rhs)
