"""How far a stationary state is from equilibrium: Q, H, μ and X."""

import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Status
from jaxou.linalg import spectra
from jaxou.linalg.cholesky import Factors, factor
from jaxou.linalg.inverse import invert
from jaxou.linalg.matrices import (
    antisymmetric_part,
    apply,
    diagonal,
    epsilon,
    even_part,
    outer,
    size_of_terms,
    symmetric_part,
)
from jaxou.linalg.options import forward_tolerance, round_off
from jaxou.process.observables.arguments import Number, State
from jaxou.process.observables.declaration import MATRIX, MODES, VECTOR, observable
from jaxou.process.observables.problem import Formula, Problem
from jaxou.process.observables.stationary import covariance, log_density, require_stationary_state
from jaxou.stationary.options import Quantity


@observable(dims=MATRIX)
def irreversibility(p: Problem) -> Array:
    """Q = B S − D, the antisymmetric part of L.

    That difference cancels near equilibrium, so Q comes from B Q + Q Bᵀ = B D − D Bᵀ.
    """
    return p.solve(Quantity.IRREVERSIBILITY)


@observable(dims=MATRIX)
def onsager(p: Problem) -> Array:
    """The Onsager matrix L = B S = D + Q."""
    return p.D + irreversibility(p)


@Formula
def inverse_onsager(p: Problem) -> Array:
    """L⁻¹ = S⁻¹ B⁻¹, which gives μ and X with no second solve."""
    Q, size = irreversibility(p), outer(jnp.sqrt(diagonal(p.D)))
    swamps_D = (size > 0) & (epsilon(Q) * abs(Q) > forward_tolerance(Q.dtype) * size)
    p.refuse(swamps_D.any(axis=(-2, -1)), Status.ILL_CONDITIONED)
    inverse = invert(onsager(p))
    p.refuse(inverse.ill_conditioned, Status.SINGULAR)
    return inverse.value


@observable(dims=MATRIX)
def mobility(p: Problem) -> Array:
    """μ = D S⁻¹ − B = −Q S⁻¹."""
    return -irreversibility(p) @ inverse_onsager(p) @ p.B


@observable(dims=VECTOR)
def current(p: Problem, x: State) -> Array:
    """The probability current J(x) = μ x P(x)."""
    P = jnp.exp(log_density(p, x))
    return apply(mobility(p), x) * P[..., None]


@observable(dims=MATRIX)
def fdr(p: Problem) -> Array:
    """The fluctuation-dissipation ratio X = (B S)⁻¹ D."""
    return inverse_onsager(p) @ p.D


@observable
def typical_fdr(p: Problem) -> Array:
    """X_typ = tr X / N, which is 1 at equilibrium and less away from it."""
    # The diagonal of X cancels if Q is large. The symmetric part of L⁻¹ is L⁻¹ D L⁻ᵀ.
    inverse = inverse_onsager(p)
    return (fdr(p) * (p.D @ inverse)).sum(axis=(-2, -1), where=outer(p.inside)) / p.n


@Formula
def definite_noise(p: Problem) -> Factors:
    """The Cholesky factors of D. Items with a singular D fail."""
    D = factor(p.D)
    p.refuse(~D.definite, Status.SINGULAR_NOISE)
    p.refuse(D.ill_conditioned, Status.ILL_CONDITIONED)
    return D


@Formula
def whitened_irreversibility(p: Problem) -> Array:
    """Q in coordinates in which D = 1."""
    Q, W = irreversibility(p), definite_noise(p).whitening
    return antisymmetric_part(W @ Q @ W.mT)


@observable(dims=MATRIX, dtype=complex)
def hermitian_form(p: Problem) -> Array:
    """H = −i D^(−1/2) Q D^(−1/2), Hermitian and purely imaginary."""
    return in_symmetric_frame(p, whitened_irreversibility(p), definite_noise(p).root)


def in_symmetric_frame(p: Problem, Q: Array, root: Array) -> Array:
    """H = −i D^(−1/2) Q D^(−1/2), from any R with R Rᵀ = D and the whitened matrix R⁻¹ Q R⁻ᵀ."""
    rotation, accurate = spectra.polar_factor(root)
    p.refuse(~accurate, Status.ILL_CONDITIONED)
    return -1j * antisymmetric_part(rotation @ Q @ rotation.mT)


@Formula
def hermitian_spectrum(p: Problem) -> Array:
    """The eigenvalues of H, increasing, with the zeros of any padding in the middle."""
    return spectra.antisymmetric_spectrum(whitened_irreversibility(p))


@observable
def asymmetry_index(p: Problem) -> Array:
    """The largest eigenvalue of H.

    At equilibrium it has a kink, and the gradient is NaN.
    """
    largest = hermitian_spectrum(p)[..., -1:].sum(axis=-1)
    return spectra.with_kink_at_zero(largest, irreversibility(p))


@observable(dims=MODES, dtype=complex)
def fdr_spectrum(p: Problem) -> Array:
    """The eigenvalues 1/(1 + i H_k) of X, by increasing H_k.

    They exist wherever X does. With a singular D, some H_k are ±∞ and give the eigenvalue 0.
    """
    # They have the form cos φ exp(±iφ). Where D is a projector, D X is a normal matrix, so its
    # singular values are the cosines, and those of 1 − D X are the sines.
    inverse_onsager(p)  # it fails where X does
    T, noisy = _unit_noise(p)
    Q = antisymmetric_part(T @ irreversibility(p) @ T.mT)
    inverse, inside = invert(noisy[..., None] * p.one + Q).value, outer(noisy)
    parts = jnp.where(inside, inverse, 0), jnp.where(inside, inverse @ Q, p.one)
    values = spectra.singular_values(jnp.stack(parts))
    # The angles come in equal pairs, and those of any padding are 0.
    k, n = jnp.arange(p.process.N), jnp.asarray(p.n)[..., None]
    pair = jnp.broadcast_to(2 * jnp.minimum(k, n - 1 - k).clip(0), values.shape[1:])
    cosine, sine = jnp.take_along_axis(values, jnp.stack([len(k) - 1 - pair, pair]), axis=-1)
    error = abs(cosine**2 + sine**2 - 1).max(axis=-1, initial=0)
    p.refuse(error > forward_tolerance(error.dtype), Status.ILL_CONDITIONED)
    # The smaller of the two has more correct digits.
    small = jnp.where(sine < cosine, sine, cosine)
    real = jnp.where(sine < cosine, 1 - small**2, small**2)
    sign = jnp.sign(n - 1 - 2 * k).astype(sine.dtype)
    return real + 1j * sign * small * jnp.sqrt(1 - small**2)


def _unit_noise(p: Problem) -> tuple[Array, Array]:
    """A matrix T that makes T D Tᵀ diagonal with entries 1 or 0, and a mask of the ones."""
    R, W = factor(p.D)[:2]
    empty = (jnp.stack([W, W.mT]) == 0).all(axis=-1)
    # Each variable that W leaves out, less its share of the others' noise, fills an empty row.
    row, column = (empty[..., None, :] & jnp.tri(p.process.N, dtype=bool)).sum(axis=-1)
    fills = (row[..., None] == column[..., None, :]) & empty[0, ..., None] & empty[1, ..., None, :]
    return W + fills.astype(W.dtype) @ (p.one - R @ W), ~empty[0]


@observable(dtype=bool)
def is_reversible(p: Problem, rtol: Number | None = None) -> Array:
    """Whether detailed balance holds: B D = D Bᵀ, or with a parity, ½(B + E B E) S = D.

    Each entry is compared with the size of its own terms, so the units do not matter. `rtol` is
    4e-11 by default (2e-5 in float32). An item that fails is False.
    """
    require_stationary_state(p)
    tolerance = round_off(p.B.dtype) if rtol is None else rtol[..., None, None]
    if p.parity is None:
        imbalance, terms = p.solve(Quantity.SKEW), symmetric_part(size_of_terms(p.B, p.D))
    else:
        imbalance = p.solve(Quantity.CURRENT)
        terms = size_of_terms(even_part(p.B, p.parity), covariance(p))
        tolerance += epsilon(terms)  # at most that much comes from the error in S
    return (abs(imbalance) <= tolerance * terms).all(axis=(-2, -1))
