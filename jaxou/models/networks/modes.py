"""The networks in the sine basis, which diagonalises the Laplacian Δ of n loops.

Arrays have room for N ≥ n loops, and are zero beyond n. See docs/methods.md for the formulas.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxou.linalg.generators import indices, wave
from jaxou.linalg.matrices import congruence
from jaxou.transforms.tiling import common

Size = int | Array


def temperature_matrix(T: Array, n: Size) -> Array:
    """𝒯: the Laplacian in which the bond between loops m and m + 1 has the weight T_m."""
    N = T.shape[-1] - 1
    inside = jnp.arange(N) < n
    bonds = T[..., 1:, None] * jnp.eye(N, k=1, dtype=T.dtype)
    diagonal = (T[..., :-1] + T[..., 1:])[..., None] * jnp.eye(N, dtype=T.dtype)
    return jnp.where(inside[:, None] & inside, diagonal - bonds - bonds.mT, 0)


def incidence(N: int, n: Size, dtype: DTypeLike) -> Array:
    """E, with a row for each resistor and a column for each loop, so that Δ = EᵀE."""
    E = jnp.eye(N + 1, N, dtype=dtype) - jnp.eye(N + 1, N, k=-1, dtype=dtype)
    return jnp.where(jnp.arange(N) < n, E, 0)


def laplacian(N: int, n: Size, dtype: DTypeLike) -> Array:
    return temperature_matrix(jnp.ones(N + 1, dtype), n)


def inverse_laplacian(N: int, n: Size, dtype: DTypeLike) -> Array:
    loop = jnp.arange(1, N + 1, dtype=dtype)
    first, last = jnp.minimum(loop[:, None], loop), jnp.maximum(loop[:, None], loop)
    return first * jnp.maximum(n + 1 - last, 0) / (n + 1)


def irreversible_part(T: Array, n: Size) -> Array:
    """T minus an equilibrium profile, so that the currents are found without cancellation.

    Uniform profiles are at equilibrium, and so, for two loops, is any T with T₀ = T₂.
    """
    excess = T - lax.stop_gradient(T.min(axis=-1, keepdims=True))
    if T.shape[-1] < 3:
        return excess
    return jnp.where(n == 2, (T[..., :1] - T[..., 2:3]) * (jnp.arange(T.shape[-1]) == 0), excess)


def eigenvalues(N: int, n: Size, dtype: DTypeLike) -> Array:
    """The eigenvalues λ_k = 4 sin²(kπ/(2(n + 1))) of Δ. Padding repeats the last one."""
    k = jnp.minimum(jnp.arange(1, N + 1, dtype=dtype), n)
    return 4 * jnp.sin(jnp.pi * k / (2 * (n + 1))) ** 2


def shared_operands(n: Size, power: int | Array) -> list[Array]:
    """n and the power as the kernels take them: one value for all items, also under `vmap`."""
    return [common(jnp.asarray(x, jnp.int32)) for x in (n, power)]


def sine_basis(N: int, n: Size, dtype: DTypeLike) -> Array:
    """The orthonormal eigenvectors of Δ. The matrix is symmetric, so it is its own inverse."""
    k = indices(1, N + 1)
    basis = wave(jnp.sin, k[:, None] * k, 2 * (n + 1), N, dtype)
    return jnp.where(
        (k[:, None] <= n) & (k <= n), basis * jnp.sqrt(2 / jnp.asarray(n + 1, dtype)), 0
    )


def filtered(T: Array, n: Size, gain: Callable[[Array, Array], Array]) -> Array:
    """𝒯 with its entry (k, l) in the sine basis multiplied by gain(λ_k, λ_l)."""
    N = T.shape[-1] - 1
    basis, values = sine_basis(N, n, T.dtype), eigenvalues(N, n, T.dtype)
    amplitudes = congruence(basis, temperature_matrix(T, n))
    return congruence(basis, amplitudes * gain(values[:, None], values))
