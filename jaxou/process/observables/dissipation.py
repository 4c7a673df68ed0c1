"""Entropy production, also for odd variables and a singular D, and where it is produced.

With E = diag(parity), time reversal keeps B_even = (B + E B E)/2. The irreversible current is
J S⁻¹ x with J = B_even S − D, and Φ = tr(D⁺ J S⁺ Jᵀ). That holds if noise reaches every direction
in which this current flows. Otherwise no reversed path is possible at all, and Φ = ∞.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Status
from jaxou.linalg.cholesky import factor
from jaxou.linalg.matrices import diagonal, even_part, inner, is_negligible, outer
from jaxou.process.observables.arguments import Frequency
from jaxou.process.observables.declaration import VECTOR, observable
from jaxou.process.observables.fluctuations import resolvent
from jaxou.process.observables.irreversibility import irreversibility
from jaxou.process.observables.problem import Formula, Problem
from jaxou.process.observables.stationary import covariance, require_stationary_state
from jaxou.stationary.options import Quantity


@observable
def entropy_production(p: Problem) -> Array:
    """The entropy production rate Φ = tr(Bᵀ D⁻¹ Q), accurate also near equilibrium.

    With a parity E or a singular D it is tr(Mᵀ D⁺ M S), where M = ½(B + E B E) − D S⁻¹, and ∞ if M
    moves the state in a direction that has no noise.
    """
    return p.solve(Quantity.ENTROPY)


@Formula
def irreversible_current(p: Problem) -> Array:
    """J = B_even S − D, the matrix of the irreversible current. With no parity it is Q."""
    return irreversibility(p) if p.parity is None else p.solve(Quantity.CURRENT)


@observable(dims=VECTOR)
def entropy_production_shares(p: Problem) -> Array:
    """For a diagonal D, each variable's share (M S Mᵀ)_nn / D_nn ≥ 0 of Φ. They sum to Φ."""
    S = factor(p.invertible(covariance(p)))
    J = irreversible_current(p)
    p.refuse(~is_negligible(p.D * (1 - p.one), p.D), Status.NOT_DIAGONAL)
    D_inverse = _inverse_noise(p)
    p.refuse(S.ill_conditioned, Status.ILL_CONDITIONED)
    return ((J @ S.whitening.mT) ** 2).sum(axis=-1) * diagonal(D_inverse)


@observable
def entropy_production_density(p: Problem, omega: Frequency) -> Array:
    """σ(ω) ≥ 0, with Φ = ∫ σ dω/2π over all real ω.

    σ = ½ tr(C C̃⁻¹ − 1) compares the spectral density C with that of the reversed process.
    """
    require_stationary_state(p)
    D_inverse, G = _inverse_noise(p), resolvent(p, omega)
    # σ is the squared norm of Y, in the coordinates in which D = 1.
    if p.parity is None:
        Y = 2 * omega[..., None, None] * (G @ p.solve(Quantity.SKEW) @ G.mT)
    else:
        forward = even_part(p.B, p.parity) @ G @ p.D
        Y = forward - outer(p.parity) * forward.mT
    return inner(D_inverse, Y @ D_inverse @ Y.mT.conj()).real


def _inverse_noise(p: Problem) -> Array:
    """The pseudo-inverse D⁺. Items with an infinite Φ fail."""
    D, phi = factor(p.D), lax.stop_gradient(p.process)._solve(Quantity.ENTROPY, p.method)
    p.refuse(D.ill_conditioned, Status.ILL_CONDITIONED)
    p.refuse(phi.status == INFINITE, Status.SINGULAR_NOISE)
    p.require(jnp.where(D.definite, 0, phi.status))
    return D.inverse
