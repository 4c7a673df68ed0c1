"""The currents of a process, without cancellation near equilibrium.

An item is `direct` if it solves B Q + Q Bᵀ = 2A for Q itself. Most of those end after one solve,
by a bound on its error. The others solve for S, and take J = B_even S − D from it.

Whatever is left is corrected: the source, the solution and the residual are kept in twice the
working precision, and the dense solver finds the correction. A model's B is rounded, so
corrections would not bring it closer to the truth, and it gets none.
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
"""From A and Q, the norm of the error at which a direct item has settled."""

_TOGETHER = 2**21  # entries; every item comes this way once, so they must fill a GPU
_MOST_CORRECTIONS = 3
_MOST_NOISE = 1e-3
"""If round-off made more of the first A than this, its Q is dropped. Corrections would only
shrink that Q, and never reach the 0 of an equilibrium."""


class Currents(NamedTuple):
    A: Array
    X: Wide
    """Q or S."""
    step: Array
    """The last correction of X, or 0 if X has settled."""
    running: Array
    status: Array
    residual: Array


class Current(NamedTuple):
    """For the items that solve for S."""

    J: Array
    uncertainty: Array
    """The part of J that comes from the last correction."""
    terms: Array
    """A bound on the terms of B_even S that does not depend on the units."""

    @classmethod
    def of(cls, p: ScaledProcess, currents: Currents) -> "Current":
        J = -_minus_product(Wide.of(p.D), p.B_even, currents.X).rounded()
        terms = mx.size_of_terms(p.B_even, currents.X.high)
        return cls(J, matmul(p.B_even, currents.step), terms)

    def beside_terms(self, matrix: Array) -> Array:
        return jnp.where(self.terms > 0, abs(matrix) / self.terms, 0).max(axis=mx.MATRIX)


def norm(matrix: Array) -> Array:
    return jnp.sqrt(mx.inner(matrix, matrix))


def exact_product(a: Array, b: Array) -> Wide:
    return subtract_products(Wide.of(jnp.zeros_like(a)), [a], [-b])


def exact_skew(p: ScaledProcess) -> Wide:
    """A = (B D − D Bᵀ)/2."""
    high, low = exact_product(p.B, p.D / 2)
    return Wide(high, low - low.mT).plus(-high.mT).normalized()


def _mirrored(matrix: Wide, sign: Array) -> Array:
    """matrix + sign · matrixᵀ."""
    return Wide(*(m + sign * m.mT for m in matrix)).rounded()


def _minus_product(total: Wide, a: Array, b: Wide) -> Wide:
    high, low = subtract_products(total, [a], [b.high])
    return Wide(high, low - matmul(a, b.low))


def solve_currents(p: ScaledProcess, direct: Array, allowed: Allowed) -> Currents:
    """Each round gathers the items that have not settled."""

    def one_round(state: tuple[Array, Currents]) -> tuple[Array, Currents]:
        """One loop serves the first solve too, so that the solver is compiled once."""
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
    """The first solve or a correction, for items that are all running."""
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
