"""Conservation laws L x = 0, each solved for one variable.

The variables that are kept form an ordinary process, whose B is stable and whose D is as a rule
definite. So no solver has to tell a zero from round-off, and the units do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.inverse import invert
from jaxou.linalg.options import round_off
from jaxou.transforms.devices import varying_like


class Laws(NamedTuple):
    """Conservation laws in reduced echelon form, so that each gives one variable from the rest."""

    rows: Array
    """N × N. Row n is the law that is solved for x_n, with a 1 there, or 0 if x_n is kept."""
    kept: Array
    """For each variable, whether it is kept, and not eliminated by a law."""
    status: Array

    @classmethod
    def of(cls, L: Array, B: Array, D: Array, parity: Array | None) -> "Laws":
        """Reduce the laws L and check that B and D obey them. Rows may be dependent, or zero."""
        B, D, given = lax.stop_gradient((B, D, L))
        echelon, pivots = _eliminate(_cleaned(given, B, D), _merits(B, D))
        # The elimination gives the value, with its exact zeros, and this formula the derivatives.
        idle = ~pivots.any(axis=-1)
        square = jnp.where(idle[..., None], jnp.eye(L.shape[-2]), matmul(L, pivots.mT))
        smooth = matmul(invert(square.astype(L.dtype)).value, L)
        echelon += smooth - lax.stop_gradient(smooth)

        kept = ~pivots.any(axis=-2)
        rows = jnp.where(kept[..., None, :], matmul(pivots.mT, echelon), mx.identity(B))
        mixed = (mx.even_part(rows, parity) != rows).any(axis=mx.MATRIX)
        status = first_failure(
            (~jnp.isfinite(L).all(axis=mx.MATRIX), Status.NOT_FINITE),
            (~_hold(rows, B, D).all(axis=-1), Status.NOT_CONSERVED),
            (mixed, Status.MIXED_PARITY),
        )
        return cls(rows, kept, status)

    @property
    def embedding(self) -> Array:
        """E, with x = E x wherever the laws hold. It reads only the variables that are kept."""
        return mx.identity(self.rows) - self.rows

    @property
    def eliminated(self) -> Array:
        """A diagonal matrix with a 1 for each variable that is not kept."""
        return mx.identity(self.rows) * ~self.kept[..., None]

    def lifted(self, covariance: Array) -> Array:
        """Extend a covariance C of the kept variables to all the variables, as E C Eᵀ."""
        return mx.congruence(self.embedding, covariance)

    def reduced(self, matrix: Array) -> Array:
        """Replace each eliminated variable in B or D by an uncoupled one of a similar size."""
        size = jnp.where(self.kept, abs(mx.diagonal(lax.stop_gradient(matrix))), 0)
        typical = size.mean(axis=-1)[..., None, None]
        filler = jnp.where(typical > 0, typical, 1) * self.eliminated
        return jnp.where(mx.outer(self.kept), matrix, filler)


def _hold(L: Array, B: Array, D: Array) -> Array:
    """For each row l of L, whether l B = 0 and l D = 0 to round-off."""
    L, tolerance = lax.stop_gradient(L), round_off(L.dtype)
    steady = abs(matmul(L, B)) <= tolerance * matmul(abs(L), abs(B))
    quiet = abs(matmul(L, D)) <= tolerance * mx.size_of_terms(L, D)
    return (steady & quiet).all(axis=-1)


def _cleaned(L: Array, B: Array, D: Array) -> Array:
    """Set round-off in L to 0, as a computed null space needs, unless that breaks the law."""
    largest = abs(L).max(axis=-1, keepdims=True, initial=0)
    clean = jnp.where(abs(L) <= round_off(L.dtype) * largest, 0, L)
    return jnp.where(_hold(clean, B, D)[..., None], clean, L)


def _merits(B: Array, D: Array) -> Array:
    """How well each variable lends itself to elimination, as a logarithm.

    A small variance would come out as a difference of large ones, and a fast exchange that is kept
    rounds the slow ones. So noise and variance, which is about D_nn/B_nn, count alike.
    """
    tiny = jnp.finfo(B.dtype).tiny
    noise, rate = (jnp.log(abs(mx.diagonal(m)) + tiny) for m in (D, B))
    return noise / 2 - rate / 4


def _eliminate(L: Array, merits: Array) -> tuple[Array, Array]:
    """Gauss and Jordan's elimination. The second matrix has a 1 at each row's pivot, if any."""
    laws, variables = (jnp.arange(size) for size in L.shape[-2:])

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        L, terms, pivots = state
        row, its_terms = (lax.dynamic_slice_in_dim(m, k, 1, axis=-2) for m in (L, terms))
        best = (jnp.log(abs(row)) + merits[..., None, :]).argmax(axis=-1, keepdims=True)
        pivot, is_row = (variables == best) & (row != 0), (laws == k)[:, None]
        column, entry = (jnp.where(pivot, m, 0).sum(axis=-1, keepdims=True) for m in (L, row))
        row, its_terms = (m / jnp.where(entry == 0, 1, entry) for m in (row, its_terms))
        L = jnp.where(is_row, row, L - column * row)
        terms = jnp.where(is_row, abs(its_terms), jnp.maximum(terms, abs(column * its_terms)))
        L = jnp.where(abs(L) <= round_off(L.dtype) * terms, 0, L)
        return L, terms, jnp.where(is_row & pivot, 1, pivots)

    start = varying_like((L, abs(L), jnp.zeros_like(L)), (L, merits))
    count = jnp.where((L != 0).any(axis=-1), laws + 1, 0).max(initial=0)  # zero rows cost nothing
    echelon, _, pivots = lax.fori_loop(0, count, step, start) if L.size else start
    return echelon, pivots
