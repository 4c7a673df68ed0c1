"""Entropy production, also for odd variables and a singular D, and where it is produced.

With E = diag(parity), time reversal keeps B_even = (B + E B E)/2. The irreversible current is
J S⁻¹ x with J = B_even S − D, and Φ = tr(D⁺ J S⁺ Jᵀ). That holds if noise reaches every direction
in which this current flows. Otherwise no reversed path is possible at all, and Φ = ∞.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.options import forward_tolerance
from jaxou.linalg.status import INFINITE, Solution, Status, first_failure
from jaxou.linalg.tiling import any_item
from jaxou.process.stationary import Problem, Whitening
from jaxou.process.validity import negligible, round_off


def even_part(B: Array, parity: Array | None) -> Array:
    return B if parity is None else jnp.where(mx.outer(parity) > 0, B, 0)


class Currents(NamedTuple):
    """The pieces of Φ = tr(D⁺ J S⁺ Jᵀ)."""

    inverse_noise: Array
    square: Array
    """J S⁺ Jᵀ."""
    unbounded: Array
    """For each variable, whether it carries a current that no noise can undo."""
    status: Array

    @classmethod
    def of(cls, B_even: Array, D: Array, S: Array, J: Array | None = None) -> "Currents":
        S = jnp.where(jnp.isfinite(S), S, 0)
        J = matmul(B_even, S) - D if J is None else J
        inverse_noise, off_range, noise_clear = mx.generalised_inverse(D)
        inverse_covariance, _, covariance_clear = mx.generalised_inverse(S)
        leak = abs(lax.stop_gradient(matmul(off_range, matmul(B_even, S))))
        # The range of D is known to round-off, so any noisy variable may leak that much.
        noisy = mx.diagonal(D) > 0
        reach = abs(off_range).max(axis=-2, initial=0)[..., None, :] * mx.outer(noisy)
        bound = matmul(abs(off_range) + reach, _size_of_terms(B_even, S))
        unbounded = (leak > round_off(D) * bound).any(axis=-1)
        status = first_failure(
            (unbounded.any(axis=-1) & noise_clear, INFINITE),
            (~(noise_clear & covariance_clear), Status.ILL_CONDITIONED),
        )
        return cls(inverse_noise, mx.congruence(J, inverse_covariance), unbounded, status)

    def total(self) -> tuple[Array, Array]:
        return (self.inverse_noise * self.square).sum(axis=mx.MATRIX), self.status


def _size_of_terms(B: Array, S: Array) -> Array:
    """A bound on the terms of B S that does not depend on the units."""
    spread = jnp.sqrt(abs(mx.diagonal(lax.stop_gradient(S))))
    return mx.apply(abs(lax.stop_gradient(B)), spread)[..., None] * spread[..., None, :]


def entropy_production(problem: Problem, parity: Array | None) -> Solution:
    """Φ from one solve."""
    B, D = problem.B, problem.D
    if parity is not None:
        S = problem.covariance()
        phi, status = Currents.of(even_part(B, parity), D, S.value).total()
        return Solution(phi, first_failure(S.status, status), S.residual)

    # With A = (B D − D Bᵀ)/2, B Q + Q Bᵀ = 2A, and Φ = Σ A Q in the coordinates in which D = 1.
    # Nothing cancels near equilibrium. An item with a singular D solves for S instead.
    whitening = Whitening.of(D)
    definite = whitening.definite
    problem = problem._replace(status=first_failure(problem.status, whitening.status))
    X, status, residual = problem.solve(2 * mx.choose(definite, problem.skew, D))
    phi = (whitening.antisymmetric(problem.skew) * whitening.antisymmetric(X)).sum(axis=mx.MATRIX)
    singular = ~definite & (status == Status.OK)
    if problem.definite_noise:  # then round-off is to blame
        return Solution(phi, first_failure(status, (singular, Status.ILL_CONDITIONED)), residual)

    def with_singular_items() -> tuple[Array, Array]:
        S = mx.choose(singular, mx.symmetric_part(X), mx.identity(X))
        general, verdict = Currents.of(B, mx.choose(singular, D, mx.identity(D)), S).total()
        return jnp.where(singular, general, phi), jnp.where(singular, verdict, status)

    total, verdict = lax.cond(any_item(singular), with_singular_items, lambda: (phi, status))
    return Solution(total, verdict, residual)


def shares(B_even: Array, D: Array, S: Solution, Q: Solution | None) -> Solution:
    """Φ_n = (J S⁺ Jᵀ)_nn / D_nn, for a diagonal D. Without parity, J is Q."""
    currents = Currents.of(B_even, D, S.value, None if Q is None else Q.value)
    status = first_failure(
        S.status,
        S.status if Q is None else Q.status,
        (~negligible(D * (1 - mx.identity(D)), D), Status.NOT_DIAGONAL),
        (currents.status == INFINITE, Status.SINGULAR_NOISE),
        currents.status,
    )
    value = mx.diagonal(currents.square) * mx.diagonal(currents.inverse_noise)
    return Solution(jnp.where(mx.diagonal(D) > 0, jnp.maximum(value, 0), 0), status, S.residual)


def is_reversible(problem: Problem, parity: Array | None, S: Solution, rtol: Array) -> Solution:
    """1 or 0, for tolerances of shape (..., points): is the current negligible beside its terms?"""
    if parity is None:
        current, bound = problem.skew, mx.symmetric_part(_size_of_terms(problem.B, problem.D))
    else:
        B_even = even_part(problem.B, parity)
        current, bound = matmul(B_even, S.value) - problem.D, _size_of_terms(B_even, S.value)
    small = abs(current)[..., None, :, :] <= rtol[..., None, None] * bound[..., None, :, :]
    verdict = small.all(axis=mx.MATRIX).astype(rtol.dtype)
    return Solution(verdict, S.status[..., None], S.residual[..., None])


def resolvent(B: Array, omega: Array) -> tuple[Array, Array]:
    """(B + iω)⁻¹ for ω of shape (..., points), and a status."""
    G, error = mx.checked_inverse(B[..., None, :, :] + 1j * omega[..., None, None] * mx.identity(B))
    return G, first_failure((error > forward_tolerance(B.dtype), Status.ILL_CONDITIONED))


def spectrum(problem: Problem, parity: Array | None, S: Solution, omega: Array) -> Solution:
    """The relative entropy of the Fourier mode ω and its time reverse, as a squared norm."""
    B_even = even_part(problem.B, parity)
    currents = Currents.of(B_even, problem.D, S.value)
    G, status = resolvent(problem.B, omega)
    if parity is None:
        Y = 2 * omega[..., None, None] * matmul(matmul(G, problem.skew[..., None, :, :]), G.mT)
    else:
        forward = matmul(matmul(B_even[..., None, :, :], G), problem.D[..., None, :, :])
        Y = forward - mx.outer(parity)[..., None, :, :] * forward.mT
    inverse_noise = currents.inverse_noise[..., None, :, :]
    value = (inverse_noise * mx.congruence(Y, inverse_noise)).real.sum(axis=mx.MATRIX)
    verdict = first_failure(
        S.status, (currents.status == INFINITE, Status.SINGULAR_NOISE), currents.status
    )
    return Solution(value, first_failure(verdict[..., None], status), S.residual[..., None])
