"""The networks in the sine basis, which diagonalises the Laplacian Δ of n loops.

Arrays have room for N ≥ n loops, and are zero beyond n. See docs/solvers.md for the formulas.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.layout import matmul
from jaxou.linalg.matrices import congruence

Size = int | Array


def temperature_matrix(T: Array, n: Size) -> Array:
    """𝒯: the Laplacian in which the bond between loops m and m + 1 has the weight T_m."""
    N = T.shape[-1] - 1
    inside = jnp.arange(N) < n
    bonds = T[..., 1:, None] * jnp.eye(N, k=1, dtype=T.dtype)
    diagonal = (T[..., :-1] + T[..., 1:])[..., None] * jnp.eye(N, dtype=T.dtype)
    return jnp.where(inside[:, None] & inside, diagonal - bonds - bonds.mT, 0)


def laplacian(N: int, n: Size, dtype: Any) -> Array:
    return temperature_matrix(jnp.ones(N + 1, dtype), n)


def inverse_laplacian(N: int, n: Size, dtype: Any) -> Array:
    loop = jnp.arange(1, N + 1, dtype=dtype)
    first, last = jnp.minimum(loop[:, None], loop), jnp.maximum(loop[:, None], loop)
    return first * jnp.maximum(n + 1 - last, 0) / (n + 1)


def irreversible_part(T: Array, n: Size) -> Array:
    """T less a profile that is at equilibrium, so that currents are found without cancellation.

    Uniform profiles are at equilibrium, and so, for two loops, is any T with T₀ = T₂.
    """
    excess = T - lax.stop_gradient(T.min(axis=-1, keepdims=True))
    if T.shape[-1] < 3:
        return excess
    return jnp.where(n == 2, (T[..., :1] - T[..., 2:3]) * (jnp.arange(T.shape[-1]) == 0), excess)


def eigenvalues(N: int, n: Size, dtype: Any) -> Array:
    k = jnp.minimum(jnp.arange(1, N + 1, dtype=dtype), n)
    return 4 * jnp.sin(jnp.pi * k / (2 * (n + 1))) ** 2


def _wave(function: Callable[..., Array], steps: Array, period: Size, N: int, dtype: Any) -> Array:
    """function(2π steps/period) for period ≤ 4(N + 1), reduced exactly and read from a table."""
    # Behind a barrier, or the compiler would fold the whole array to a constant, slowly.
    table = function(2 * jnp.pi * jnp.arange(4 * (N + 1), dtype=dtype) / period)
    return lax.optimization_barrier(table)[steps % period]


def _indices(start: int, stop: int) -> Array:
    return lax.optimization_barrier(jnp.arange(start, stop))


def sine_basis(N: int, n: Size, dtype: Any) -> Array:
    """The orthonormal eigenvectors of Δ. The matrix is symmetric, so it is its own inverse."""
    k = _indices(1, N + 1)
    basis = _wave(jnp.sin, k[:, None] * k, 2 * (n + 1), N, dtype)
    return jnp.where(
        (k[:, None] <= n) & (k <= n), basis * jnp.sqrt(2 / jnp.asarray(n + 1, dtype)), 0
    )


def filtered(T: Array, n: Size, gain: Callable[[Array, Array], Array]) -> Array:
    """𝒯 with its entry (k, l) in the sine basis multiplied by gain(λ_k, λ_l)."""
    N = T.shape[-1] - 1
    basis, values = sine_basis(N, n, T.dtype), eigenvalues(N, n, T.dtype)
    amplitudes = congruence(basis, temperature_matrix(T, n))
    return congruence(basis, amplitudes * gain(values[:, None], values))


class Tables(NamedTuple):
    """What `entropy_production` needs that does not depend on the temperatures."""

    n: Size
    cosines: Array
    """cos((m + ½) j π/(n + 1)) for j = 0 … 2N and resistors m = 0 … N."""
    rates: Array
    """The eigenvalues of Δ^power."""

    @classmethod
    def build(cls, N: int, n: Size, power: int, dtype: Any) -> "Tables":
        j, m = _indices(0, 2 * N + 1), _indices(0, N + 1)
        cosines = _wave(jnp.cos, j[:, None] * (2 * m + 1), 4 * (n + 1), N, dtype)
        return cls(n, jnp.where(m <= n, cosines, 0), eigenvalues(N, n, dtype) ** power)


def entropy_production(tables: Tables, T: Array) -> Array:
    """Φ/rate for profiles of shape (items, N + 1), in O(N²) each."""
    n, cosines, rates = tables
    N = len(rates)
    T = T.T  # with the items last, every row of the double sum is a slice
    site = jnp.arange(N + 1)[:, None]
    frozen = lax.stop_gradient(T)
    mean = jnp.where(site <= n, frozen, 0).sum(axis=0) / (n + 1)
    reference = jnp.clip(mean, frozen.min(axis=0), frozen.max(axis=0))  # exact if T is uniform
    a = matmul(cosines, (T - reference) / reference) / (n + 1)

    # The second factor is a covariance with weights 1/T. The coldest site would make it cancel
    # by the ratio of the temperatures, so it enters apart, as an exact update of rank one.
    u = (reference - T) / T / (n + 1)
    coldest = site == jnp.argmin(frozen, axis=0)
    c = matmul(cosines, jnp.where(coldest, 0, u))
    v = matmul(cosines[1 : N + 1], coldest.astype(T.dtype))
    cold, rest, first = jnp.where(coldest, u, 0).sum(axis=0), 1 + c[0], c[1 : N + 1]
    with_c = 2 * (first + cold * v) / (rest + cold)
    with_v = 2 * (first - rest * v) * (cold / (rest + cold))
    a, c = (jnp.concatenate([x[N:0:-1], x]) for x in (a, c))  # index j is now at N + j

    @jax.checkpoint
    def add_row(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        k, rate, c_k, v_k = row

        def pairs(x: Array) -> Array:
            """x_{l − k} + x_{l + k} for l = 1 … N."""
            return jnp.add(*(lax.dynamic_slice_in_dim(x, N + 1 + s * k, N) for s in (-1, 1)))

        weight = (rate - rates) ** 2 / (2 * (rate + rates)) * ((k <= n) & (site[1:, 0] <= n))
        return total - weight[:, None] * pairs(a) * (pairs(c) - c_k * with_c - v_k * with_v), None

    rows = (site[1:, 0], rates, first, v)
    phi = lax.scan(add_row, jnp.zeros_like(v), rows)[0].sum(axis=0)
    if N < 2:
        return phi
    # Two loops are at equilibrium whenever T₀ = T₂, and only the closed form sees that exactly.
    t = T[:3] / reference
    pair = ((T[2] - T[0]) / reference) ** 2 / (t[0] * t[1] + t[0] * t[2] + t[1] * t[2])
    return jnp.where(n == 2, (rates[0] + rates[1]) / 16 * pair, phi)
