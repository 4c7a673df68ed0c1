"""Solve for the currents of a process, without cancellation near equilibrium.

An item is called `direct` if it solves B Q + Q Bᵀ = 2A for the irreversibility Q itself, with A =
(B D − D Bᵀ)/2. A bound on the error lets most of those end after one solve. The other items solve
for the covariance S, and take the current J = B_even S − D from it.

Items that are not accurate yet are refined: the source, the solution and the residual are kept in
twice the working precision, and the dense solver finds the correction. A built-in model's B is
rounded, so refinement would not bring it closer to the truth, and it gets none.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import largest, matmul
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.linalg.equations.compensated import Wide, subtract_products
from jaxou.stationary.process import ScaledProcess
from jaxou.transforms.tiling import redo, share, take

Allowed = Callable[[ScaledProcess, Array, Array], Array]
"""A function of the process, A and Q, which gives the largest acceptable norm of Q's error."""

_TOGETHER = 2**21
"""The least number of entries solved at once. All items pass here, so they must fill a GPU."""
_MOST_CORRECTIONS = 3
_MOST_NOISE = 1e-3
"""If round-off is a larger fraction of the first A than this, the first Q is discarded.

Corrections would only shrink that Q, and never reach the 0 of an equilibrium.
"""


class Currents(NamedTuple):
    """The state of the solve and of its refinement, for each item."""

    A: Array
    X: Wide
    """The solution so far: Q for a direct item, and S for the others."""
    step: Array
    """The last correction of X, or 0 if X has settled."""
    running: Array
    status: Array
    residual: Array


class Current(NamedTuple):
    """The current matrix J = B_even S − D with its error, for the items that solve for S."""

    J: Array
    uncertainty: Array
    """The change in J from the last correction, which serves as its error estimate."""
    terms: Array
    """A bound on the terms of B_even S that does not depend on the units."""

    @classmethod
    def of(cls, p: ScaledProcess, currents: Currents) -> "Current":
        J = -_minus_product(Wide.of(p.D), p.B_even, currents.X).rounded()
        terms = mx.size_of_terms(p.B_even, currents.X.high)
        return cls(J, matmul(p.B_even, currents.step), terms)

    def beside_terms(self, matrix: Array) -> Array:
        """The largest ratio of an entry of the matrix to the terms that cancel in J."""
        return jnp.where(self.terms > 0, abs(matrix) / self.terms, 0).max(axis=mx.MATRIX)


def norm(matrix: Array) -> Array:
    """The Frobenius norm of each matrix."""
    return jnp.sqrt(mx.inner(matrix, matrix))


def exact_product(a: Array, b: Array) -> Wide:
    """The matrix product a b in twice the working precision."""
    return subtract_products(Wide.of(jnp.zeros_like(a)), [a], [-b])


def exact_skew(p: ScaledProcess) -> Wide:
    """A = (B D − D Bᵀ)/2 in twice the working precision."""
    high, low = exact_product(p.B, p.D / 2)
    return Wide(high, low - low.mT).plus(-high.mT).normalized()


def _mirrored(matrix: Wide, sign: Array) -> Array:
    """matrix + sign · matrixᵀ, rounded to the working precision."""
    return Wide(*(m + sign * m.mT for m in matrix)).rounded()


def _minus_product(total: Wide, a: Array, b: Wide) -> Wide:
    """total − a b in twice the working precision."""
    high, low = subtract_products(total, [a], [b.high])
    return Wide(high, low - matmul(a, b.low))


def solve_currents(p: ScaledProcess, direct: Array, allowed: Allowed) -> Currents:
    """Solve for Q where `direct` and for S elsewhere, and refine the items that need it."""

    def one_round(state: tuple[Array, Currents]) -> tuple[Array, Currents]:
        """Advance the running items. The first solve is a round too, so it is compiled once."""
        count, c = state

        def advance(items: Array) -> Currents:
            return _advance(allowed, count == 0, *take((p, direct, c), items))

        return count + 1, redo(advance, share(p.B, least=_TOGETHER), c.running, c)

    def is_running(state: tuple[Array, Currents]) -> Array:
        return state[1].running.any() & (state[0] <= _MOST_CORRECTIONS)

    A = mx.antisymmetric_part(matmul(p.B, p.D)) if p.A is None else p.A
    zero, unknown = jnp.zeros_like(A), jnp.full_like(p.rate, jnp.nan)
    start = Currents(A, Wide.of(zero), zero, p.status == 0, p.status, unknown)
    return lax.while_loop(is_running, one_round, (jnp.array(0), start))[1]


def _advance(
    allowed: Allowed, first: Array, p: ScaledProcess, direct: Array, c: Currents
) -> Currents:
    """Take the first solve, or one correction, for items that are all still running."""
    accuracy, sign = Accuracy.of(p.B), jnp.where(direct, -1, 1).astype(p.B.dtype)[:, None, None]

    def plain(c: Currents) -> tuple[Currents, Array]:
        return c, 2 * mx.choose(direct, c.A, p.D)

    def exact(c: Currents) -> tuple[Currents, Array]:
        skew = exact_skew(p)
        A = skew.high
        restart = direct & (largest(A - c.A) > _MOST_NOISE * largest(A))[:, 0, 0]
        X = Wide(*(mx.choose(restart, jnp.zeros_like(m), m) for m in c.X))
        source = Wide(*(mx.choose(direct, *m) for m in zip(skew, Wide.of(p.D), strict=True)))
        return c._replace(A=A, X=X), _mirrored(_minus_product(source, p.B, X), sign)

    def has_current(c: Currents) -> Array:
        current = Current.of(p, c)
        size = current.beside_terms(current.J) + accuracy.eps
        return current.beside_terms(current.uncertainty) <= accuracy.promised * size

    c, source = plain(c) if p.request.is_model else lax.cond(first, plain, exact, c)
    change, status, residual, gain = p.solve(p.B, source, c.running)
    running = status == 0
    reached = mx.outer((mx.diagonal(c.X.high) != 0) | (direct | first)[:, None])
    change = jnp.where(running[:, None, None] & reached, change, 0)  # the rest stays exactly 0
    X, step = c.X.plus(change).normalized(), mx.choose(running, change, c.step)
    c = c._replace(X=X, step=step)

    rounding = jnp.where(first, norm(p.D), accuracy.eps * (norm(p.D) + 2 * norm(X.high)))
    terms = 2 * norm(p.B) * norm(change) + norm(source)
    bound = gain * ((residual + accuracy.eps) * terms + accuracy.eps * norm(p.B) * rounding)
    error = jnp.where(first, bound, jnp.fmin(bound, norm(change)))
    settled = (error <= allowed(p, c.A, X.high)) | p.request.is_model
    if not p.request.is_model:
        by_current = ~first & (running & ~direct).any()
        general = lax.cond(by_current, has_current, lambda c: jnp.zeros_like(direct), c)
        settled = jnp.where(direct, settled, general)
    return c._replace(
        step=mx.choose(running & settled, jnp.zeros_like(step), step),
        running=running & ~settled,
        status=jnp.where(first, status, c.status),
        residual=jnp.where(first, residual, c.residual),
    )
