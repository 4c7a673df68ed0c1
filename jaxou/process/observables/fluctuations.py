"""Stationary fluctuations, in time and in frequency."""

from jax import Array

from jaxou.base.status import Status
from jaxou.linalg.inverse import invert
from jaxou.process.observables.arguments import Frequency, Time
from jaxou.process.observables.declaration import MATRIX, observable
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.relaxation import lagged
from jaxou.process.observables.stationary import covariance, require_stationary_state


@observable(dims=MATRIX)
def correlation(p: Problem, tau: Time) -> Array:
    """C(τ) = ⟨x(τ) x(0)ᵀ⟩ = G(τ) S, or C(−τ)ᵀ if τ < 0."""
    return lagged(p, covariance(p), tau)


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
