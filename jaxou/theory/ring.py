"""The Gaussian spin model on a ring, for |K| ≤ ½. The `bulk` limits hold for the chain too."""

import numpy as np

from jaxou.base.types import ArrayLike
from jaxou.theory import _tools
from jaxou.theory._tools import coupling, decay, quotient, real, rise, tanh_mass, whole

__all__ = [
    "bulk_asymmetry_index",
    "bulk_covariance",
    "bulk_entropy_production",
    "bulk_moment",
    "bulk_typical_fdr",
    "covariance",
    "critical_covariance",
    "critical_entropy_production",
    "entropy_production",
    "friction_mode",
    "hermitian_mode",
    "mass",
    "scaling_entropy_production",
]


def mass(K: ArrayLike) -> np.ndarray:
    """The inverse correlation length μ, from cosh μ = 1/(2|K|) (eq. 3.11)."""
    return _tools.mass(coupling(K))


def covariance(N: ArrayLike, K: ArrayLike, n: ArrayLike) -> np.ndarray:
    """S_n = ⟨x_0 x_n⟩ (eq. 3.10), for any V. It is ∞ at a critical point."""
    N, K = whole("N", N), coupling(K)
    n = whole("n", n, -np.inf) % N
    n = np.minimum(n, N - n)
    frustrated = (K < 0) & (N % 2 == 1)
    free = quotient(1 + abs(decay(N - 2 * n, K)), tanh_mass(K) ** 2 * rise(N, K), np.inf)
    return decay(n, K) * np.where(frustrated, rise(N - 2 * n, K) / (1 + abs(decay(N, K))), free)


def critical_covariance(N: ArrayLike, K: ArrayLike) -> np.ndarray:
    """S_n ≈ 2/(N μ²) as K → ½ (eq. 3.13)."""
    return quotient(2, whole("N", N) * mass(K) ** 2, np.inf)


def friction_mode(q: ArrayLike, K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """B(q) = 1 − 2K (cos q + iV sin q) (eq. 3.18), the eigenvalue of B on exp(−iqn)."""
    q = real("q", q)
    return 1 - 2 * real("K", K) * (np.cos(q) + 1j * real("V", V) * np.sin(q))


def hermitian_mode(q: ArrayLike, K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """H(q) = Im B(q) / Re B(q) (eq. 3.24), the eigenvalue of H on exp(−iqn)."""
    mode = friction_mode(q, coupling(K), V)
    return quotient(mode.imag, mode.real, 0.0)


def entropy_production(N: ArrayLike, K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """Φ = N (1 − tanh μ coth(Nμ/2)) V² (eq. 3.32)."""
    N, K, V = whole("N", N), coupling(K), real("V", V)
    around = decay(N, K)
    correction = np.where(around < 0, tanh_mass(K) / (1 + abs(around)), 1 / rise(N, K)) * around
    return np.where(N > 2, N * (bulk_entropy_production(K, V) - 2 * correction * V**2), 0)[()]


def critical_entropy_production(N: ArrayLike, V: ArrayLike) -> np.ndarray:
    """Φ = (N − 2) V² at K = ½ (eq. 3.33)."""
    return (whole("N", N, 2) - 2) * real("V", V) ** 2


def scaling_entropy_production(N: ArrayLike, K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """Φ ≈ (N − Nμ coth(Nμ/2)) V², for large N and small μ (eq. 3.34)."""
    N = whole("N", N)
    x = N * mass(_tools.positive("K", K))
    return (N - quotient(x, np.tanh(x / 2), 2)) * real("V", V) ** 2


def bulk_covariance(K: ArrayLike, n: ArrayLike) -> np.ndarray:
    """S_n = coth μ exp(−|n| μ) (eq. 3.14)."""
    K = coupling(K)
    return decay(abs(whole("n", n, -np.inf)), K) * quotient(1, tanh_mass(K), np.inf)


def bulk_entropy_production(K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """φ = Φ/N = (1 − √(1 − 4K²)) V² (eq. 3.23)."""
    K = coupling(K)
    return 4 * K**2 / (1 + tanh_mass(K)) * real("V", V) ** 2


def bulk_asymmetry_index(K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """H_max = 2|KV|/√(1 − 4K²) (eq. 3.25)."""
    K, V = coupling(K), real("V", V)
    return quotient(2 * abs(K * V), tanh_mass(K), np.where(V == 0, 0, np.inf))


def bulk_typical_fdr(K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """X_typ (eq. 3.26), with its factor 1 − V² cancelled."""
    K, V = coupling(K), real("V", V)
    root = np.hypot(tanh_mass(K), 2 * K * V)
    return quotient(tanh_mass(K) ** 2 + V**2, root * (root + V**2), 1.0)


def bulk_moment(m: ArrayLike, K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """tr(B − 1)^(2m)/N = (2m)!/m!² · K^(2m) (1 − V²)^m (eq. 3.21)."""
    m, K, V = whole("m", m, 0), real("K", K), real("V", V)
    return _tools.paths(2 * m, m, 0.5) * (4 * K**2 * (1 - V**2)) ** m
