"""Kalman and Bucy's filter: what the past of some combinations M x tells about the state x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import matrices as mx
from jaxou.linalg.cholesky import factor
from jaxou.linalg.options import round_off
from jaxou.linalg.riccati import Riccati, solve_riccati
from jaxou.process.observables.thermodynamics.accuracy import derived_status


def product(a: Array, b: Array) -> Array:
    """The matrix product, with exact zeros where its terms cancel to round-off."""
    value, terms = a @ b, abs(a) @ abs(b)
    return mx.flushed(value, abs(value) <= round_off(value.dtype) * terms)


def _complement(part: Array) -> Array:
    """1 − part for a projector, with exact zeros where the two cancel."""
    rest = mx.identity(part) - part
    return mx.flushed(rest, abs(rest) <= 16 * mx.epsilon(part) * mx.identity(part))


class Observation(NamedTuple):
    """The combinations M x that an observer sees, sorted by whether they have noise."""

    M: Array
    noisy: Array
    """Rows that span the combinations with noise, scaled so that their diffusion matrix is 1."""
    smooth: Array
    """Rows that span the combinations with no noise, such as positions that have velocities."""

    @classmethod
    def of(cls, M: Array, D: Array) -> "Observation":
        noise = mx.symmetric_part(M @ D @ M.mT)
        root, whitening, *_ = factor(noise)
        # Each row that is no pivot has no noise left, once its share of the others' is taken off.
        shares, spread = root @ whitening, jnp.sqrt(lax.stop_gradient(mx.diagonal(noise)))
        is_round_off = abs(shares) * spread[..., None, :] <= round_off(M.dtype) * spread[..., None]
        less_noise = mx.identity(root) - mx.flushed(shares, is_round_off)
        return cls(M, whitening @ M, product(~whitening.any(axis=-2)[..., None] * less_noise, M))

    def residual_of(self, S: Array) -> Array:
        """The projector that takes from x its regression on M x, for the covariance S."""
        rows = factor(mx.symmetric_part(self.M @ S @ self.M.mT)).whitening @ self.M
        return _complement(S @ rows.mT @ rows)

    def hidden(self, D: Array, S: Array) -> Array:
        """The projector on the states with M x = 0 that leaves out all noise which is seen."""
        variances = lax.stop_gradient(S) * mx.identity(S)
        return self.residual_of(variances) @ _complement(D @ self.noisy.mT @ self.noisy)

    def reveals_more(self, B: Array, hidden: Array) -> Array:
        """Whether the derivative of a smooth combination shows exactly what is otherwise hidden."""
        return product(product(self.smooth, B), hidden).any(axis=mx.MATRIX)


class Filter(NamedTuple):
    """The stationary filter."""

    Y: Array
    """The covariance of the state, given the past of the observations."""
    friction: Array
    """The matrix with which an error of the estimate decays."""
    status: Array


def kalman_filter(
    B: Array, D: Array, S: Array, seen: Observation, hidden: Array, method: str
) -> Filter:
    """Solve F Y + Y Fᵀ + Y Hᵀ H Y/2 = 2 D for the hidden part of the state.

    F and D are restricted to that part, and H is how it drives the noisy combinations.
    """
    H, noise = seen.noisy @ B @ hidden, mx.symmetric_part(hidden @ D @ hidden.mT)
    # What is seen has no error, so any stable rate will do for it.
    rate = mx.diagonal(lax.stop_gradient(B)).mean(axis=-1)[..., None, None]
    F = hidden @ B @ hidden + rate * _complement(hidden)
    F += _least_damping(*lax.stop_gradient((B, F, noise)))
    # The regression on the present observations is a stable filter, from which to start.
    start, G = mx.congruence(hidden @ seen.residual_of(S), S), H.mT @ H / 2
    equation = Riccati(F.mT, G, 2 * noise, jnp.zeros_like(F))
    Y, status, _ = solve_riccati(equation, start, mx.units_of(S) ** -2, method)
    return Filter(Y, F + Y @ G, derived_status(status))


def _least_damping(B: Array, F: Array, noise: Array) -> Array:
    """A trace of damping for the hidden variables that have none, and that no hidden noise reaches.

    A position whose velocity is seen is one. An infinite past determines such a variable exactly,
    with or without that damping, but the filter without it would not be strictly stable.
    """
    links = mx.reaches(F).astype(F.dtype)
    is_free = (mx.apply(links, abs(mx.diagonal(noise))) == 0) & (mx.diagonal(F) == 0)
    rates = jnp.sqrt(abs(B * B.mT).sum(axis=-1))
    return (4096 * mx.epsilon(F) * is_free * rates)[..., None] * mx.identity(F)
