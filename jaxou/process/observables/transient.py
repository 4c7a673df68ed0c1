"""Entropy production on the way to the stationary state.

A Gaussian with the mean m and the covariance S carries the irreversible current
−(J S⁻¹ (x − m) + B_even m) P(x), with J = B_even S − D as in the stationary state.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg.cholesky import Factors
from jaxou.linalg.options import forward_tolerance, round_off
from jaxou.process.observables.arguments import Covariance, State, Time
from jaxou.process.observables.declaration import observable
from jaxou.process.observables.dissipation import irreversible_current
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.relaxation import evolved_state
from jaxou.process.observables.stationary import covariance, factors


@observable
def entropy_production_at(p: Problem, t: Time, x0: State, S0: Covariance | None = None) -> Array:
    """Φ(t) = tr(Mᵀ D⁻¹ M S(t)) + mᵀ Bᵀ D⁻¹ B m, with M = B − D S(t)⁻¹ and the mean m.

    The process starts at t = 0 from a Gaussian with the mean x0 and the covariance S0, which is 0
    by default. B need not be stable. With a parity E, ½(B + E B E) stands for B. Φ is ∞ while the
    current flows in a direction that has no noise, and at t = 0 if noise meets a sharp start.
    """
    G, S = evolved_state(p, t, S0)
    B, D, S = (jnp.where(mx.outer(p.inside), x, 0) for x in (mx.even_part(p.B, p.parity), p.D, S))
    m = mx.apply(G, x0)[..., None]
    noise, state = factors(p, D), factors(p, S)
    W, V = noise.whitening, state.whitening
    p.refuse(~jnp.isfinite(S).all(axis=mx.MATRIX), Status.OVERFLOW)
    p.refuse(noise.ill_conditioned, Status.ILL_CONDITIONED)

    too_sharp = _leaves(state, D, mx.outer(_spread(D)))
    p.require(first_failure((too_sharp & (t == 0), INFINITE)))
    p.refuse(too_sharp | state.ill_conditioned | (state.status != 0), Status.ILL_CONDITIONED)
    J, terms = B @ S - D, mx.size_of_terms(B, S) + abs(D)
    leaks = _leaves(noise, J, terms) | _leaves(noise, B @ m, abs(B) @ abs(m))
    p.require(first_failure((leaks, INFINITE)))

    J, terms = _without_cancellation(p, J, terms, B, G, S0)
    phi = _square(W @ J @ V.mT) + _square(W @ (B @ m))
    error = mx.epsilon(J) ** 2 * _square(abs(W) @ terms @ abs(V).mT)
    # A current below the round-off of its terms is zero as far as the arguments can tell.
    negligible = error <= round_off(J.dtype) ** 2 * _square(W @ D @ V.mT)
    p.refuse((error > forward_tolerance(J.dtype) ** 2 * phi) & ~negligible, Status.ILL_CONDITIONED)
    return phi


def _without_cancellation(
    p: Problem, J: Array, terms: Array, B: Array, G: Array, S0: Array | None
) -> tuple[Array, Array]:
    """J and the size of its terms, by a formula that does not cancel at late times.

    There, J = J(∞) + B G (S0 − S(∞)) Gᵀ has smaller terms. The derivatives stay those of B S − D.
    """
    B, G, S0 = lax.stop_gradient((B, G, jnp.zeros_like(J) if S0 is None else S0))
    limit = Problem(lax.stop_gradient(p.process), p.method)
    S, current = covariance(limit), irreversible_current(limit)
    late = current + B @ mx.congruence(G, S0 - S)
    spread = abs(G) @ (_spread(S0) + _spread(S))[..., None]
    its_terms = abs(B) @ spread @ spread.mT
    smaller = (its_terms <= terms).all(axis=mx.MATRIX, where=terms > 0) & (limit.status == 0)
    late = jnp.where(mx.outer(p.inside), late, 0) + (J - lax.stop_gradient(J))
    return mx.choose(smaller, late, J), mx.choose(smaller, its_terms, terms)


def _leaves(covariance: Factors, columns: Array, terms: Array) -> Array:
    """Whether the columns point out of the range of a covariance, beyond round-off in the terms."""
    R, W = covariance.root, covariance.whitening
    bound = round_off(R.dtype) * (terms + abs(R) @ (abs(W) @ terms))
    return ~covariance.definite & (abs(columns - R @ (W @ columns)) > bound).any(axis=mx.MATRIX)


def _spread(covariance: Array) -> Array:
    return jnp.sqrt(abs(mx.diagonal(covariance)))


def _square(matrix: Array) -> Array:
    return mx.inner(matrix, matrix)
