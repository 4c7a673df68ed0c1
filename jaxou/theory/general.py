"""Results for any B and D: two variables in full, and the sums over eigenvectors."""

from typing import NamedTuple

import numpy as np

from jaxou.base.types import ArrayLike
from jaxou.theory._tools import matrix, real, require

__all__ = [
    "TwoVariables",
    "biorthogonal_covariance",
    "biorthogonal_irreversibility",
    "two_variables",
]

_WORST_BASIS = 1e4  # the error grows as its square, so this leaves eight digits


class TwoVariables(NamedTuple):
    """The stationary state for N = 2. Fields are named like the methods of a process."""

    covariance: np.ndarray
    irreversibility: np.ndarray
    entropy_production: np.ndarray
    fdr: np.ndarray
    typical_fdr: np.ndarray
    asymmetry_index: np.ndarray


def two_variables(B: ArrayLike, D: ArrayLike) -> TwoVariables:
    """The solution of section 2.10, for B and D of shape (..., 2, 2)."""
    B, D = _matrices(B, D)
    require(B.shape[-1] == 2, f"B and D must have shape (..., 2, 2), not {B.shape}")
    (a, b), (c, d) = np.moveaxis(B, (-2, -1), (0, 1))
    (u, w), (_, v) = np.moveaxis(D, (-2, -1), (0, 1))
    trace, delta, volume = a + d, a * d - b * c, u * v - w**2
    require((trace > 0) & (delta > 0), "B is unstable: its trace and determinant must be positive")
    require((u > 0) & (volume > 0), "D must be positive definite")
    g = (c * u - b * v + (d - a) * w) / (trace * volume)
    cross = 2 * a * d * w - c * d * u - a * b * v
    S = matrix(
        [
            [(delta + d**2) * u + b**2 * v - 2 * b * d * w, cross],
            [cross, c**2 * u + (delta + a**2) * v - 2 * a * c * w],
        ]
    )
    typical = 1 / (1 + volume * g**2)
    return TwoVariables(
        S / (trace * delta)[..., None, None],
        matrix([[0, -volume * g], [volume * g, 0]]),
        trace * volume * g**2,
        matrix([[1 + w * g, v * g], [-u * g, 1 - w * g]]) * typical[..., None, None],
        typical,
        np.sqrt(volume) * abs(g),
    )


def biorthogonal_covariance(B: ArrayLike, D: ArrayLike) -> np.ndarray:
    """S from the eigenvectors of B (eq. 2.52). An ill-conditioned eigenbasis is refused."""
    values, right, noise = _in_eigenbasis(B, D)
    return (right @ (2 * noise / (values + values.mT)) @ right.mT).real


def biorthogonal_irreversibility(B: ArrayLike, D: ArrayLike) -> np.ndarray:
    """Q from the eigenvectors of B (eq. 2.54). An ill-conditioned eigenbasis is refused."""
    values, right, noise = _in_eigenbasis(B, D)
    return (right @ (noise * (values - values.mT) / (values + values.mT)) @ right.mT).real


def _in_eigenbasis(B: ArrayLike, D: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    B, D = _matrices(B, D)
    values, right = np.linalg.eig(B)
    condition = np.max(np.linalg.cond(right))
    require(
        condition <= _WORST_BASIS,
        f"the eigenvectors of B are ill-conditioned (condition number {condition:.1e}), so the sum "
        "would be wrong. Use OUProcess(B, D), which does not diagonalise B",
    )
    require(values.real > 0, "B is unstable: every eigenvalue needs a positive real part")
    left = np.linalg.inv(right)
    return values[..., None], right, left @ D @ left.mT


def _matrices(B: ArrayLike, D: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    B, D = real("B", B), real("D", D)
    square = B.ndim > 1 and B.shape[-2:] == D.shape[-2:] == (B.shape[-1],) * 2
    require(square, f"B and D must both have shape (..., N, N), not {B.shape} and {D.shape}")
    size = abs(D).max(axis=(-2, -1), keepdims=True)
    require(abs(D - D.mT) <= 1e-10 * size, "D must be symmetric")
    return B, D
