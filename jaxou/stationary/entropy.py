"""The entropy production Φ and its gradient, computed from the currents.

With even variables and a definite D, Φ = Σ M Q entry by entry, where M = D⁻¹ A D⁻¹. Otherwise
Φ = ‖W J Vᵀ‖², where W and V are the inverse roots of D and of S. Both are of second order in the
current, so nothing cancels near equilibrium. The gradient takes one more solve, with Bᵀ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Solution, Status, first_failure, per_item
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.cholesky import Cholesky
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.linalg.options import forward_tolerance, round_off
from jaxou.stationary.currents import Current, Currents, exact_product, norm, solve_currents
from jaxou.stationary.process import ScaledProcess


class _Terms(NamedTuple):
    """Φ from one of the two formulas, with the terms that its gradient needs."""

    phi: Array
    status: Array
    source: Array
    """The right side of the adjoint equation Bᵀ Y + Y B = source."""
    by_B: Array
    """The part of ∂Φ/∂B that involves neither Y nor A."""
    by_D: Array
    """The part of ∂Φ/∂D that involves neither Y nor A."""


def entropy_production(p: ScaledProcess, with_gradient: bool) -> tuple[Solution, list[Array]]:
    """Φ in the units of p, and on request its derivatives by B, by D and by a model's A."""
    direct = (p.noise.definite & (p.parity is None)) | p.request.is_model

    def allowed(p: ScaledProcess, A: Array, Q: Array) -> Array:
        M = _between_inverses(p, A)
        return Accuracy.of(A).promised * abs(mx.inner(M, Q)) / (norm(M) + jnp.finfo(A.dtype).tiny)

    c = solve_currents(p, direct, allowed)
    terms = _from_irreversibility(p, c)

    def with_the_others(terms: _Terms) -> _Terms:
        others = _from_current(p, c, direct)
        return jax.tree.map(lambda x, y: jnp.where(per_item(direct, x), x, y), terms, others)

    if not p.request.is_model:
        terms = lax.cond(((c.status == 0) & ~direct).any(), with_the_others, lambda x: x, terms)
    status = first_failure(c.status, terms.status)
    solution = Solution(terms.phi, status, c.residual)
    if not with_gradient:
        return solution, []

    X, Y = c.X.high, p.solve(p.B.mT, terms.source, status == 0).value
    by_B = terms.by_B + 2 * matmul(mx.choose(direct, Y, -Y), X)
    by_A = _between_inverses(p, X) + 2 * Y
    if p.request.is_model:
        return solution, [by_B, mx.symmetric_part(terms.by_D), by_A]
    by_B += mx.choose(direct, matmul(by_A, p.D), jnp.zeros_like(Y))
    by_D = terms.by_D + mx.choose(direct, matmul(p.B.mT, by_A), 2 * Y)
    return solution, [by_B, mx.symmetric_part(by_D)]


def _between_inverses(p: ScaledProcess, matrix: Array) -> Array:
    """D⁻¹ matrix D⁻¹, for an antisymmetric matrix."""
    for W in (p.noise.inverse, p.noise.inverse.mT):
        matrix = mx.antisymmetric_part(mx.congruence(W, matrix))
    return matrix


def _from_irreversibility(p: ScaledProcess, c: Currents) -> _Terms:
    """Φ = Σ (D⁻¹ A D⁻¹)_mn Q_mn, for even variables and a definite D."""
    W, M, Q = p.noise.inverse, _between_inverses(p, c.A), c.X.high
    phi, error = mx.inner(M, Q), mx.inner(abs(M), mx.epsilon(Q) * abs(Q) + abs(c.step))
    by_D = 2 * matmul(matmul(W.mT, matmul(W, Q)), M)
    # If D is nearly singular, the round-off in its factors may matter too.
    moved = jnp.where(p.noise.ill_conditioned, mx.epsilon(Q) * abs(by_D).sum(axis=mx.MATRIX), 0)
    rough = (jnp.maximum(error, moved) > forward_tolerance(Q.dtype) * abs(phi)) | ~p.noise.definite
    return _Terms(phi, first_failure((rough, Status.ILL_CONDITIONED)), M, jnp.zeros_like(M), by_D)


def _from_current(p: ScaledProcess, c: Currents, direct: Array) -> _Terms:
    """Φ = ‖W J Vᵀ‖², for a process with odd variables or a singular D."""
    current, W = Current.of(p, c), p.noise.inverse
    # A variance that is only round-off may have either sign.
    moves = mx.outer((mx.diagonal(c.X.high) > 0) | (mx.diagonal(p.D) > 0))
    covariance = Cholesky.of(mx.choose(direct, mx.identity(W), jnp.where(moves, c.X.high, 0)))
    V = covariance.inverse / covariance.units[..., None, :]
    white, uncertainty, noise = (
        matmul(matmul(W, m), V.mT) for m in (current.J, current.uncertainty, p.D)
    )

    # V S Vᵀ shows the round-off in V, which is then taken out to first order.
    product = exact_product(V, c.X.high)
    nearly_one = matmul(product.high + (product.low + matmul(V, c.X.low)), V.mT)
    phi = mx.inner(white, 2 * white - matmul(white, nearly_one))

    # A current below the round-off of its terms is zero as far as B and D can tell.
    size, error = norm(white), norm(uncertainty)
    sharp = error <= forward_tolerance(W.dtype) * size
    sharp |= size + error <= mx.epsilon(W) * norm(noise)
    status = first_failure(
        (p.noise.ill_conditioned, Status.ILL_CONDITIONED),
        _leak(p, current, V, size + norm(noise)),
        (~sharp | covariance.ill_conditioned | (covariance.status != 0), Status.ILL_CONDITIONED),
    )

    left, right = matmul(W.mT, white), matmul(white, V)
    P = matmul(W.mT, right)  # D⁺ J S⁺
    source = mx.symmetric_part(2 * matmul(p.B_even.mT, P) - matmul(right.mT, right))
    by_B = 2 * mx.even_part(matmul(W.mT, matmul(W, current.J)), p.parity)
    return _Terms(phi, status, source, by_B, -2 * P - matmul(left, left.mT))


def _leak(p: ScaledProcess, current: Current, V: Array, scale: Array) -> Array:
    """The status INFINITE where the current flows in a direction that has no noise.

    No path can be reversed then, so Φ is infinite.
    """
    null, noisy = p.noise.null_space, (mx.diagonal(p.D) > 0)[..., None, :]
    # The range of D is known to round-off, so any noisy variable may leak that much.
    reach = (abs(null) * noisy).max(axis=-1, keepdims=True)
    bound = round_off(null.dtype) * matmul(abs(null) + reach * noisy, current.terms)
    leak = matmul(null, current.J)
    # A huge variance can hide a leak beside the terms. Φ then depends on the round-off in D.
    uncertain = norm(matmul(jnp.where(reach > 0, leak, 0), V.mT)) > mx.epsilon(V) ** 0.5 * scale
    return first_failure(
        ((abs(leak) > bound).any(axis=mx.MATRIX), INFINITE), (uncertain, Status.ILL_CONDITIONED)
    )
