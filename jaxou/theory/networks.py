"""The RL and RC networks. `kind` is "RL" or "RC", and the rate is R/L or 1/(RC).

For a nearly uniform profile T̄ + δT, Φ ≈ rate · δTᵀ Ω δT / T̄².
"""

from typing import Literal

import numpy as np
from scipy import fft, special

from jaxou.base.types import ArrayLike
from jaxou.theory._tools import each, matrix, one_size, positive, real, require, whole

__all__ = [
    "N2",
    "N3",
    "RL_BOUNDARY_TRACE",
    "RL_BULK_TRACE",
    "RL_END_AMPLITUDE",
    "amplitude_matrix",
    "amplitude_trace",
    "asymptotic_amplitude_trace",
    "asymptotic_end_amplitude",
    "disorder_entropy_production",
    "dual_covariance",
    "end_amplitude",
    "two_loop_covariance",
    "two_loop_entropy_production",
    "two_loop_irreversibility",
]

Kind = Literal["RL", "RC"]

RL_BULK_TRACE = 8 / np.pi - 2
"""λ in Λ ≈ N λ + Λ_B (eq. 5.33), about 0.546479."""
RL_BOUNDARY_TRACE = 8 / np.pi + 1.5 - 4 * 2**0.5
"""Λ_B, about −1.610375."""
RL_END_AMPLITUDE = 32 / (3 * np.pi) - 3
"""The limit of Ω₀₀ (eq. 5.37), about 0.395305."""
N2 = float(
    special.gamma(0.25) ** 2 / np.sqrt(128 * np.pi) * np.exp(5 * np.pi / 12 - np.euler_gamma)
)
"""The finite part of Λ for the RC network (eq. 5.65), about 1.362670."""
N3 = float(N2 * np.exp(np.pi / 24 + 0.5))
"""The finite part of Ω₀₀ for the RC network (eq. 5.67)."""


def amplitude_matrix(kind: Kind, N: int) -> np.ndarray:
    """Ω (eqs. 5.31, 5.60), of shape (N + 1, N + 1), in O(N² log N).

    Each product of two cosines is a sum of two, so the fourfold sum is a double cosine transform.
    """
    N = one_size(N)
    rates = _laplacian(N) ** (1 if _is_rl(kind) else -1)
    weights = (rates[:, None] - rates) ** 2 / (2 * (rates[:, None] + rates))
    W = fft.dctn(np.pad(weights, 1), type=1) / 4
    m, n = np.ogrid[: N + 1, : N + 1]
    near, far = abs(m - n), N + 1 - abs(N - m - n)
    return (W[near, near] + 2 * W[near, far] + W[far, far]) / (N + 1) ** 2


def amplitude_trace(kind: Kind, N: ArrayLike) -> np.ndarray:
    """Λ = tr Ω (eqs. 5.32, 5.61), in O(N)."""

    def rl(N: float) -> float:
        total = (_laplacian(N) ** 2 * _inner_sums(N)).sum() - 2 * N**2
        return (total - (N - 1) / 2) / (N + 1)

    def rc(N: float) -> float:
        return N * (2 * N + 1) / 12 - _inner_sums(N).sum() / (N + 1)

    N = whole("N", N)
    return each(rl if _is_rl(kind) else rc, N) * (N > 1)


def end_amplitude(kind: Kind, N: ArrayLike) -> np.ndarray:
    """Ω₀₀, the amplitude for one hot resistor at the end, in O(N)."""
    is_rl = _is_rl(kind)

    def one(N: float) -> float:
        values = _laplacian(N)
        weight = 1 - values / 4  # cos²(q/2), which sums to N/2
        shared = (1 + values / 4) * _inner_sums(N) - N / 2
        terms = values * (values * shared - N / 2) if is_rl else N / 2 / values - shared
        return (N > 1) * 4 * (weight * terms).sum() / (N + 1) ** 2

    return each(one, whole("N", N))


def asymptotic_amplitude_trace(kind: Kind, N: ArrayLike) -> np.ndarray:
    """Λ for large N: N λ + Λ_B for RL, and N²/6 − (N/π) ln(N/N₂) for RC."""
    N = whole("N", N)
    if _is_rl(kind):
        return N * RL_BULK_TRACE + RL_BOUNDARY_TRACE
    return N**2 / 6 - N / np.pi * np.log(N / N2)


def asymptotic_end_amplitude(kind: Kind, N: ArrayLike) -> np.ndarray:
    """Ω₀₀ for large N: a constant for RL, and N/3 − (4/π) ln(N/N₃) for RC."""
    N = whole("N", N)
    return RL_END_AMPLITUDE + 0 * N if _is_rl(kind) else N / 3 - 4 / np.pi * np.log(N / N3)


def disorder_entropy_production(
    kind: Kind, N: ArrayLike, mean: ArrayLike, std: ArrayLike, rate: ArrayLike = 1.0
) -> np.ndarray:
    """⟨Φ⟩ ≈ rate · Λ (std/mean)² for weak, independent disorder (eqs. 5.17, 5.49)."""
    strength = real("std", std) / positive("mean", mean)
    return positive("rate", rate) * amplitude_trace(kind, N) * strength**2


def dual_covariance(S: ArrayLike, L: ArrayLike, C: ArrayLike) -> np.ndarray:
    """The RC network's covariance L C S from the RL network's at the same T (eq. 5.45)."""
    return (positive("L", L) * positive("C", C))[..., None, None] * real("S", S)


def two_loop_covariance(kind: Kind, T: ArrayLike, element: ArrayLike = 1.0) -> np.ndarray:
    """S for N = 2 (eq. 5.20), where `element` is L or C."""
    T0, T1, T2 = _three(T)
    unit = positive("element", element) ** (-1 if _is_rl(kind) else 1) / 12
    cross = 2 * (T0 - 2 * T1 + T2) * unit
    return matrix([[(7 * T0 + 4 * T1 + T2) * unit, cross], [cross, (T0 + 4 * T1 + 7 * T2) * unit]])


def two_loop_irreversibility(
    kind: Kind, T: ArrayLike, R: ArrayLike = 1.0, element: ArrayLike = 1.0
) -> np.ndarray:
    """Q for N = 2 (eqs. 5.21, 5.52), where `element` is L or C. The RC sign is corrected."""
    (T0, _, T2), R, element = _three(T), positive("R", R), positive("element", element)
    q = (T2 - T0) * (R / (4 * element**2) if _is_rl(kind) else -1 / (12 * R) + 0 * element)
    return matrix([[0, -q], [q, 0]])


def two_loop_entropy_production(kind: Kind, T: ArrayLike, rate: ArrayLike = 1.0) -> np.ndarray:
    """Φ for N = 2 (eqs. 5.22, 5.53)."""
    T0, T1, T2 = _three(T)
    shape = (T2 - T0) ** 2 / (T0 * T1 + T0 * T2 + T1 * T2)
    return positive("rate", rate) * shape / (4 if _is_rl(kind) else 12)


def _is_rl(kind: str) -> bool:
    require(
        isinstance(kind, str) and kind in ("RL", "RC"), f"kind must be 'RL' or 'RC', not {kind!r}"
    )
    return kind == "RL"


def _three(T: ArrayLike) -> np.ndarray:
    T = positive("T", T)
    require(T.shape[-1:] == (3,), f"two loops need T of shape (..., 3), not {T.shape}")
    return np.moveaxis(T, -1, 0)


def _laplacian(N: float) -> np.ndarray:
    """The eigenvalues 2 − 2 cos q_k."""
    return 4 * np.sin(np.pi * np.arange(1, N + 1) / (2 * N + 2)) ** 2


def _inner_sums(N: float) -> np.ndarray:
    """Σ_l 1/(2 − cos q_k − cos q_l) for each k, in closed form with cosh ν = 2 − cos q_k."""
    excess = _laplacian(N) / 2
    sinh = np.sqrt(excess * (2 + excess))
    return (N + 1) / (np.tanh((N + 1) * np.arcsinh(sinh)) * sinh) - (1 + excess) / sinh**2
