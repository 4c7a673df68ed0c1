"""Argument checks, and the pieces that keep the closed forms finite at K = 0, K = ½ and large N."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from jaxou.base.types import ArrayLike

Numbers = np.ndarray | float


def real(name: str, value: ArrayLike) -> np.ndarray:
    x = np.asarray(value)
    if x.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r:.60}")
    require(np.isfinite(x), f"{name} must be finite")
    return x.astype(float)


def positive(name: str, value: ArrayLike) -> np.ndarray:
    x = real(name, value)
    require(x > 0, f"{name} must be positive")
    return x


def whole(name: str, value: ArrayLike, least: float = 1) -> np.ndarray:
    """Check that these are whole numbers, and return floats so that powers cannot overflow."""
    x = real(name, value)
    require(x % 1 == 0, f"{name} must be a whole number")
    require(x >= least, f"{name} must be at least {least}")
    return x


def one_size(N: ArrayLike) -> int:
    require(np.asarray(N).ndim == 0, "N sets the shape of the result, so it must be one number")
    return int(whole("N", N))


def coupling(K: ArrayLike) -> np.ndarray:
    K = real("K", K)
    require(abs(K) <= 0.5, "K must lie between −1/2 and 1/2, the critical points")
    return K


def require(holds: np.ndarray | np.bool_ | bool, message: str) -> None:
    if not np.all(holds):
        raise ValueError(message)


def each(function: Callable[..., float], *arguments: np.ndarray) -> np.ndarray:
    """Apply a function of plain numbers to each entry of arrays that broadcast."""
    return np.vectorize(function, otypes=[float])(*arguments)[()]


def quotient(top: Numbers, bottom: np.ndarray, limit: Numbers) -> np.ndarray:
    """top/bottom, or the limit where bottom is zero."""
    return np.where(bottom == 0, limit, top / np.where(bottom == 0, 1, bottom))[()]


def matrix(rows: list[list[Numbers]]) -> np.ndarray:
    """A batch of matrices from entries that broadcast."""
    entries = np.broadcast_arrays(*(entry for row in rows for entry in row))
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, len(rows), len(rows))


def tanh_mass(K: np.ndarray) -> np.ndarray:
    """tanh μ = √(1 − 4K²), where the mass μ is the inverse correlation length."""
    return np.sqrt((1 - 2 * K) * (1 + 2 * K))


def mass(K: np.ndarray) -> np.ndarray:
    return np.log1p(quotient(tanh_mass(K) + (1 - 2 * abs(K)), 2 * abs(K), np.inf))


def _exponent(distance: np.ndarray, K: np.ndarray) -> np.ndarray:
    return distance * np.where(distance == 0, 0, mass(K))


def decay(distance: np.ndarray, K: np.ndarray) -> np.ndarray:
    """exp(−μ · distance), with the alternating sign that K < 0 brings."""
    return np.exp(-_exponent(distance, K)) * np.where((K < 0) & (distance % 2 == 1), -1, 1)


def rise(distance: np.ndarray, K: np.ndarray) -> np.ndarray:
    """(1 − exp(−μ · distance))/tanh μ, which tends to the distance at the critical point."""
    return quotient(-np.expm1(-_exponent(distance, K)), tanh_mass(K), distance)


def paths(steps: np.ndarray, left: np.ndarray, K: Numbers) -> np.ndarray:
    """binomial(steps, left) · K^steps, without overflow in the factors."""
    return stats.binom.pmf(left, steps, 0.5) * (2.0 * K) ** steps
