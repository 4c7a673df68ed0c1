"""How a process forgets its initial state. None of this needs B to be stable."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Status
from jaxou.linalg import expm, spectra
from jaxou.linalg.cholesky import factor
from jaxou.linalg.expm import Evolution
from jaxou.linalg.matrices import apply, choose, epsilon, symmetric_part
from jaxou.linalg.options import forward_tolerance
from jaxou.process.observables.arguments import Covariance, State, Time
from jaxou.process.observables.declaration import MATRIX, MODES, VECTOR, observable
from jaxou.process.observables.problem import Formula, Problem


@observable(dims=MODES, dtype=complex, solves=False)
def spectrum(p: Problem) -> Array:
    """The eigenvalues of B, by increasing real and then imaginary part."""
    values, error = _eigenvalues(p)
    ill_conditioned = error > forward_tolerance(error.dtype) * abs(values)
    p.refuse(ill_conditioned.any(axis=-1), Status.ILL_CONDITIONED)
    return values


@observable(solves=False)
def spectral_gap(p: Problem) -> Array:
    """The smallest real part of an eigenvalue of B. It is negative if B is unstable."""
    values, error = _eigenvalues(p)
    gap = values[..., :1].real.sum(axis=-1, keepdims=True)
    # Any eigenvalue matters that may really lie to the left of the first.
    ill_conditioned = gap - (values.real - error) > forward_tolerance(error.dtype) * abs(gap)
    p.refuse(ill_conditioned.any(axis=-1), Status.ILL_CONDITIONED)
    return gap[..., 0]


def _eigenvalues(p: Problem) -> tuple[Array, Array]:
    """The sorted eigenvalues of B, with any padding last, and their errors beyond round-off."""
    p.require(p.process._validity())
    size = abs(lax.stop_gradient(p.B)).sum(axis=-1).max(axis=-1, initial=0)[..., None]
    beyond = jnp.where(p.inside, 0, size * (2 + jnp.arange(p.process.N, dtype=size.dtype)))
    values, error = spectra.spectrum(p.B + beyond[..., None] * p.one)
    radius = abs(values).max(axis=-1, keepdims=True, initial=0, where=p.inside)
    return values, error - 64 * epsilon(size) * radius


@Formula
def evolution(p: Problem, t: Array, with_noise: bool) -> Evolution:
    """G(t) and, with the noise, W(t) = 2 ∫₀ᵗ G D Gᵀ."""
    return expm.evolve(p.B, p.D if with_noise else None, t)


@observable(dims=MATRIX, solves=False)
def green(p: Problem, t: Time) -> Array:
    """G(t) = exp(−B t)."""
    G, _, status = evolution(p, t, False)
    p.require(p.process._validity())
    p.require(status)
    return G


@observable(dims=VECTOR, solves=False)
def mean_at(p: Problem, t: Time, x0: State) -> Array:
    """⟨x(t)⟩ = G(t) x0."""
    return apply(green(p, t), x0)


@observable(dims=MATRIX, solves=False)
def covariance_at(p: Problem, t: Time, S0: Covariance | None = None) -> Array:
    """S(t) = G S0 Gᵀ + 2 ∫₀ᵗ G D Gᵀ, for t ≥ 0.

    S0 is 0 by default. With S0 = x0 x0ᵀ this is the paper's second moment ⟨x(t) x(t)ᵀ⟩.
    """
    return evolved_state(p, t, S0)[1]


def evolved_state(p: Problem, t: Array, S0: Array | None) -> tuple[Array, Array]:
    """The propagator G(t), and the covariance S(t) that grows from S0."""
    G, W, status = evolution(p, t, True)
    assert W is not None
    p.require(p.process._validity())
    if S0 is not None:
        p.require(factor(lax.stop_gradient(S0)).status)
        W += G @ S0 @ G.mT
    p.refuse(t < 0, Status.NOT_POSITIVE)
    p.require(status)
    return G, symmetric_part(W)


@observable(dims=MATRIX, solves=False)
def correlation_at(p: Problem, t: Time, s: Time, S0: Covariance | None = None) -> Array:
    """C(t, s) = ⟨x(t) x(s)ᵀ⟩ = G(t − s) S(s), or C(s, t)ᵀ if t < s. The times broadcast."""
    return lagged(p, covariance_at(p, jnp.where(t < s, t, s), S0), t - s)


def lagged(p: Problem, S: Array, tau: Array) -> Array:
    """The correlation over a lag τ, from the covariance at the earlier time."""
    C = green(p, jnp.where(tau < 0, -tau, tau)) @ S
    return choose(tau < 0, C.mT, C)


@observable(dims=MATRIX, solves=False)
def response(p: Problem, tau: Time) -> Array:
    """R(τ) = G(τ), or 0 if τ < 0."""
    G = green(p, jnp.where(tau < 0, 0, tau))
    return choose(tau < 0, 0 * G, G)


@observable(dims=MATRIX, solves=False)
def response_at(p: Problem, t: Time, s: Time) -> Array:
    """R(t, s) = G(t − s), or 0 if t < s. The times broadcast."""
    return response(p, t - s)
