"""Stationary fluctuations, in time and in frequency."""

import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Status
from jaxou.linalg.cholesky import factor
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.inverse import invert
from jaxou.linalg.matrices import inner, outer
from jaxou.linalg.options import EquationOptions
from jaxou.process.observables.arguments import Frequency, Time
from jaxou.process.observables.declaration import MATRIX, observable
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.relaxation import lagged
from jaxou.process.observables.stationary import covariance, require_stationary_state


@observable(dims=MATRIX)
def correlation(p: Problem, tau: Time) -> Array:
    """C(τ) = ⟨x(τ) x(0)ᵀ⟩ = G(τ) S, or C(−τ)ᵀ if τ < 0."""
    return lagged(p, covariance(p), tau)


@observable
def relaxation_time(p: Problem) -> Array:
    """The mean time (2/N) ∫₀^∞ tr(S⁻¹ G S Gᵀ) dt over which the variables stay correlated.

    It is 1/B for one variable, and does not change under `transform`. Unlike the gap, it is a
    smooth function of B. The integral is tr(S⁻¹ X), with B X + X Bᵀ = S.
    """
    S = jnp.where(outer(p.inside), covariance(p), 0)
    factors = factor(p.invertible(S))
    p.refuse(~factors.definite | factors.ill_conditioned, Status.SINGULAR)
    options = EquationOptions(p.method, stable=True, covariance=True)
    X = p.accept(solve(jnp.broadcast_to(p.B, S.shape), None, S, options))
    return 2 * inner(factors.inverse, X) / p.n


@observable(dims=MATRIX, dtype=complex)
def spectral_density(p: Problem, omega: Frequency) -> Array:
    """∫ C(τ) exp(−iωτ) dτ = (B + iω)⁻¹ 2D (Bᵀ − iω)⁻¹, whose integral dω/2π is S."""
    require_stationary_state(p)
    G = resolvent(p, omega)
    half = G @ p.D @ G.mT.conj()
    return half + half.mT.conj()


def resolvent(p: Problem, omega: Array) -> Array:
    """The resolvent (B + iω)⁻¹."""
    inverse = invert(p.B + 1j * omega[..., None, None] * p.one)
    p.refuse(inverse.ill_conditioned, Status.ILL_CONDITIONED)
    return inverse.value
