"""How a process forgets its initial state. None of this needs B to be stable."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Status
from jaxou.linalg import eigenvalues, expm
from jaxou.linalg.cholesky import factor
from jaxou.linalg.expm import Evolution
from jaxou.linalg.matrices import apply, choose, flushed, symmetric_part
from jaxou.process.observables.arguments import Covariance, State, Time
from jaxou.process.observables.declaration import MATRIX, MODES, VECTOR, lag, observable
from jaxou.process.observables.problem import Formula, Problem
from jaxou.stationary.options import Quantity

_ROUNDINGS = 64
"""A rate counts as zero if B's entries can explain it by this many times their rounding."""


@observable(dims=MODES, dtype=complex, solves=False)
def spectrum(p: Problem) -> Array:
    """The eigenvalues of B, by increasing real and then imaginary part."""
    values, error, rounding = _eigenvalues(p)
    return right_or_zero(p, values, error, rounding, p.inside)


@observable(solves=False)
def spectral_gap(p: Problem) -> Array:
    """The smallest real part of an eigenvalue of B. It is negative if B is unstable.

    It is never positive where `status` is UNSTABLE. For a B that is singular within the rounding
    of its entries, it is then 0.
    """
    values, error, rounding = _eigenvalues(p)
    gap, rounding = values[..., :1].real, rounding[..., :1]
    # Any eigenvalue matters that may really lie to the left of the first.
    error = (error - (values.real - gap)).max(axis=-1, keepdims=True, initial=0)
    gap = right_or_zero(p, gap, error, rounding, jnp.array(True))

    status = _stability(p)[..., None]
    marginal = (status == Status.UNSTABLE) & (gap > 0)
    contradicts = (marginal & (gap > _ROUNDINGS * rounding)) | ((status == Status.OK) & (gap <= 0))
    p.refuse(contradicts.any(axis=-1), Status.ILL_CONDITIONED)
    return flushed(gap, marginal).sum(axis=-1)


spectrum.has_trial = spectral_gap.has_trial = True


def _eigenvalues(p: Problem) -> eigenvalues.Spectrum:
    """The sorted eigenvalues of B, with any padding last."""
    p.require(p.process._validity())
    size = abs(lax.stop_gradient(p.B)).sum(axis=-1).max(axis=-1, initial=0)[..., None]
    beyond = jnp.where(p.inside, 0, size * (2 + jnp.arange(p.process.N, dtype=size.dtype)))
    return eigenvalues.spectrum(p.B + beyond[..., None] * p.one, p.is_trial)


def right_or_zero(p: Problem, rates: Array, error: Array, rounding: Array, wanted: Array) -> Array:
    """Refuse rates with too few digits, unless they are 0 within the rounding of B's entries."""
    rough = ~(error <= eigenvalues.tolerance(error.dtype) * abs(rates)) & wanted
    zero = abs(rates) + error < _ROUNDINGS * rounding
    p.refuse((rough & ~zero).any(axis=-1), Status.ILL_CONDITIONED)
    return flushed(rates, rough)


def _stability(p: Problem) -> Array:
    """The status of the stationary state, which is not noted as a failure."""
    return lax.stop_gradient(p.process)._solve(Quantity.COVARIANCE, "auto").status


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
    return lagged(p, covariance_at(p, jnp.where(t < s, t, s), S0), lag(p, t, s))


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
    return response(p, lag(p, t, s))
