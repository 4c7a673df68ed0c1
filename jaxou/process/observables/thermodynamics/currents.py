"""The mean and the variance of a linear current, and the uncertainty relation.

A current is J = ∫ (W x) ∘ dx, for a matrix of weights W. The symmetric part of W only adds a
function of the two end points, which does not count at long times. By default J is the entropy
produced, ln P(path)/P(reversed path). All results are rates, per unit time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg.cholesky import factor
from jaxou.process.observables.arguments import Weights
from jaxou.process.observables.declaration import MATRIX, observable
from jaxou.process.observables.dissipation import entropy_production, irreversible_current
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.stationary import covariance, require_stationary_state
from jaxou.process.observables.thermodynamics.accuracy import (
    Trial,
    accurate_factors,
    cross_checked,
    lyapunov,
    refined_covariance,
    refined_irreversibility,
    require_accuracy,
)
from jaxou.stationary.options import Quantity


class LinearCurrent(NamedTuple):
    """The current ∫ (W x) · (V x dt + √(2D) dW), in Itô's sense."""

    W: Array
    V: Array

    @classmethod
    def of(cls, p: Problem, weights: Array | None) -> "LinearCurrent":
        """The current with these weights, or else the entropy produced."""
        if weights is not None:
            return cls(mx.antisymmetric_part(weights), -p.B)
        D = accurate_factors(p, p.D)
        if p.parity is None:
            # The weights are −D⁻¹ B, whose antisymmetric part would cancel near equilibrium.
            p.refuse(~D.definite, Status.SINGULAR_NOISE)
            inverse = D.inverse
            return cls(-inverse @ p.solve(Quantity.SKEW) @ inverse, -p.B)
        phi = lax.stop_gradient(p.process)._solve(Quantity.ENTROPY, p.method)
        p.refuse(phi.status == INFINITE, Status.SINGULAR_NOISE)
        S = accurate_factors(p, refined_covariance(p))
        V = -mx.outer(p.parity) * (reversing_current(p) @ S.inverse)
        return cls(D.inverse @ V, V)

    @property
    def drift(self) -> Array:
        """The symmetric U for which the current grows at the mean rate xᵀ U x in the state x."""
        return mx.symmetric_part(self.W.mT @ self.V)


def reversing_current(p: Problem) -> Array:
    """The matrix J = B_even S − D of the irreversible current, exactly 0 at equilibrium.

    Time reversal turns B into B − 2 E J S⁻¹ E, where E = diag(parity).
    """
    if p.parity is None:
        return refined_irreversibility(p)
    J, terms = irreversible_current(p), mx.size_of_terms(mx.even_part(p.B, p.parity), covariance(p))
    is_round_off = (abs(J) <= mx.epsilon(J) ** 1.5 * terms).all(axis=mx.MATRIX, keepdims=True)
    return mx.flushed(J, is_round_off)


@observable
def current_mean(p: Problem, weights: Weights | None = None) -> Array:
    """The mean −tr(Aᵀ Q) of the current ∫ (W x) ∘ dx per unit time, with A = (W − Wᵀ)/2.

    `weights` is the matrix W. By default the current is the entropy produced, whose mean is Φ.
    """
    if weights is None:
        accurate_factors(p, p.D)
        return entropy_production(p)
    return -mx.inner(mx.antisymmetric_part(weights), refined_irreversibility(p))


@observable
def current_variance(p: Problem, weights: Weights | None = None) -> Array:
    """The variance of the current ∫ (W x) ∘ dx per unit time, at long times.

    It is 2 tr(Rᵀ D R S), with R = A + 2P and Bᵀ P + P B = −(Aᵀ B + Bᵀ A)/2, where A is the
    antisymmetric part of the weights W. By default the current is the entropy produced.
    """
    S = covariance(p)
    value, error = variance_with_error(p, LinearCurrent.of(p, weights), S)
    require_accuracy(p, error, value)
    return value


def variance_with_error(p: Problem, current: LinearCurrent, S: Array) -> tuple[Array, Array]:
    """The variance of a current, and an estimate of its round-off.

    Up to its mean and a function of the end points, the current is ∫ (R x) · √(2D) dW.
    """
    (W, V), U = current, current.drift
    P = p.accept(lyapunov(p, p.B.mT, U))
    R = W + 2 * P
    DR = p.D @ R
    DRS = DR @ S
    # A residual in the equation for P changes the variance by its inner product with 8 Y.
    Y = lyapunov(p, *lax.stop_gradient((p.B, mx.symmetric_part(DRS)))).value
    correction = lax.stop_gradient(8 * mx.inner(Y, U - 2 * P @ p.B))
    size = abs(W) + 2 * abs(P)
    terms = 8 * mx.inner(size, jnp.maximum(abs(V), abs(p.B)) @ abs(Y) + abs(DR) @ abs(S))
    return 2 * mx.inner(R, DRS) + correction, mx.epsilon(S) * terms


@observable
def uncertainty_bound(p: Problem, weights: Weights | None = None) -> Array:
    """2 mean²/variance of a current, the bound of the thermodynamic uncertainty relation.

    It is at most Φ if all variables are even under time reversal, and may exceed Φ otherwise. By
    default the current is the entropy produced. A current that does not fluctuate gives 0.
    """
    variance, mean = current_variance(p, weights), current_mean(p, weights)
    # Near equilibrium the variance of the entropy is 2Φ, which gives the derivatives at 0/0.
    return mean * jnp.where(variance == 0, 1, 2 * mean / jnp.where(variance == 0, 1, variance))


@observable(dims=MATRIX)
def most_precise_current(p: Problem) -> Array:
    """The antisymmetric weights with the largest `uncertainty_bound`, scaled to a mean of 1.

    They are the antisymmetric part of a multiple of X B, where D X T + T X D = B D − D Bᵀ and
    T = B S Bᵀ. At equilibrium no current has a mean, so there are none.
    """
    require_stationary_state(p)
    S, A = refined_covariance(p), p.solve(Quantity.SKEW)
    p.refuse((A == 0).all(axis=mx.MATRIX), Status.NOT_ATTAINED)
    # The weights are compared in units of the standard deviations.
    units = mx.outer(mx.units_of(S))

    def weights(B: Array, D: Array, S: Array, A: Array) -> Trial:
        T = factor(mx.symmetric_part(B @ S @ B.mT))
        M = T.whitening  # in the variables M x, T is 1 and the equation is Lyapunov's
        A = mx.antisymmetric_part(M @ A @ M.mT)
        X, status = _solve_with_noise(p, M @ factor(D).root, A)
        best = -mx.antisymmetric_part(M.mT @ X @ M @ B) / mx.inner(X, A)[..., None, None]
        return Trial(best * units, first_failure((~T.definite, Status.SINGULAR), status))

    return cross_checked(p, weights, p.B, p.D, S, A) / units


def _solve_with_noise(p: Problem, root: Array, A: Array) -> tuple[Array, Array]:
    """The antisymmetric X with D X + X D = A for D = root · rootᵀ, and the status.

    Between two directions with no noise, A is 0 and X is free. It is taken as 0 there.
    """
    gram = factor(root.mT @ root)
    dual = root @ gram.inverse
    is_singular = ~root.any(axis=-2).all(axis=-1)
    quiet = mx.choose(is_singular, p.one - dual @ root.mT, jnp.zeros_like(root))
    D, noisy = root @ root.mT, p.one - quiet
    filler = mx.diagonal(lax.stop_gradient(D)).mean(axis=-1)[..., None, None]
    X, status, _ = lyapunov(p, D + filler * quiet, noisy @ A @ noisy)
    lost = gram.whitening.any(axis=-1).sum(axis=-1) < root.any(axis=-2).sum(axis=-1)
    X = mx.antisymmetric_part(X + 2 * dual @ dual.mT @ A @ quiet)
    return X, first_failure((is_singular & lost, Status.ILL_CONDITIONED), status)
