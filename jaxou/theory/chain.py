"""The Gaussian spin model on an open chain. Sites are numbered from 1, as in the paper."""

import numpy as np
from scipy import special

from jaxou.base.types import ArrayLike
from jaxou.theory import ring
from jaxou.theory._tools import (
    coupling,
    decay,
    each,
    matrix,
    one_size,
    paths,
    positive,
    quotient,
    real,
    require,
    rise,
    tanh_mass,
    whole,
)

__all__ = [
    "N1",
    "amplitude",
    "boundary_amplitude",
    "bulk_amplitude",
    "covariance",
    "critical_amplitude",
    "critical_boundary_amplitude",
    "entropy_production",
    "one_way_boundary_term",
    "one_way_covariance",
    "one_way_entropy_production",
    "one_way_irreversibility",
    "one_way_scaling_entropy_production",
    "scaling_function",
    "spectral_gap",
    "spectrum",
    "static_covariance",
]

N1 = float(
    special.gamma(0.25) ** 2 / 16 / np.sqrt(np.pi) * np.exp(np.pi / 4 + 0.5 - np.euler_gamma)
)
"""The finite part of the critical amplitude (eq. 4.30), about 0.941080."""


def static_covariance(N: ArrayLike, K: ArrayLike, m: ArrayLike, n: ArrayLike) -> np.ndarray:
    """S_mn at V = 0 (eq. 4.2, and eq. 4.3 at K = ½), for |K| ≤ ½."""
    N, K, m, n = whole("N", N), coupling(K), whole("m", m), whole("n", n)
    m, n = np.minimum(m, n), np.maximum(m, n)
    require(n <= N, "m and n must be at most N")
    return decay(n - m, K) * rise(2 * m, K) * rise(2 * (N + 1 - n), K) / rise(2 * (N + 1), K)


def spectrum(N: int, K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """B_k = 1 − 2K √(1 − V²) cos(kπ/(N + 1)) for k = 1 … N (eq. 4.13), on a last axis."""
    N, V = one_size(N), real("V", V)
    width = 2 * real("K", K) * np.sqrt((1 - V) * (1 + V) + 0j)
    return 1 - width[..., None] * np.cos(np.pi * np.arange(1, N + 1) / (N + 1))


def spectral_gap(N: ArrayLike, K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """The smallest real part of the spectrum (eq. 4.14)."""
    K, V = abs(real("K", K)), np.minimum(abs(real("V", V)), 1)
    root, sine = np.sqrt((1 - V) * (1 + V)), np.sin(np.pi / (2 * whole("N", N) + 2))
    return (1 - 2 * K) + 2 * K * (V**2 / (1 + root) + 2 * root * sine**2)


def covariance(N: int, K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """S for N = 2 or 3 (section 4.4), of shape (..., N, N)."""
    require(one_size(N) in (2, 3), "S has a closed form for N = 2 and 3 only; use SpinChain")
    K, V = _stable(N, K, V)
    c = K**2 * (1 - V**2)
    if N == 2:
        S = matrix([[1 - K**2 * V * (1 - V), K], [K, 1 + K**2 * V * (1 + V)]])
        return S / (1 - c)[..., None, None]
    left, right = (
        2 - K**2 * (1 - v) * (3 + 5 * v) + K**4 * (1 - v) ** 2 * (1 + 2 * v**2) for v in (V, -V)
    )
    first, second = (K * (2 - K**2 * (1 - v) * (1 + 4 * v)) for v in (V, -V))
    middle, ends = (1 + 2 * K**2 * V**2) * (2 - c), K**2 * (2 - c)
    S = matrix([[left, first, ends], [first, middle, second], [ends, second, right]])
    return S / ((2 - c) * (1 - 2 * c))[..., None, None]


def entropy_production(N: ArrayLike, K: ArrayLike, V: ArrayLike) -> np.ndarray:
    """Φ for N = 2, 3 or 4 (eqs. 4.17, 4.20, 4.21)."""
    N = whole("N", N)
    require(np.isin(N, [2, 3, 4]), "Φ has a closed form for N = 2, 3 and 4 only; use SpinChain")
    K, V = _stable(N, K, V)
    c, drive = K**2 * (1 - V**2), K**2 * V**2
    four = 48 - 40 * K**2 + 7 * K**4 + 2 * (36 + 5 * K**2) * drive + 15 * drive**2
    top = np.select([N == 2, N == 3], [1, 2 * (2 + drive)], four)
    return 2 * drive * top / np.select([N == 2, N == 3], [1, 2 - c], (4 - c) * (4 - 5 * c))


def amplitude(N: ArrayLike, K: ArrayLike) -> np.ndarray:
    """Ω = lim Φ/V² as V → 0 (eq. 4.24), for |K| ≤ ½, in O(N).

    One of the two sums in eq. A.17 is done in closed form.
    """

    def one(N: float, K: float) -> float:
        M = N + 1
        angle = np.pi * np.arange(1, 2 * M, 2) / (2 * M)
        sine2, x = np.sin(angle) ** 2, 2 * K * np.cos(angle)
        rest = (1 - 2 * K) * (1 + 2 * K) + 4 * K**2 * sine2  # 1 − x²
        rate = np.arcsinh(quotient(np.sqrt(rest), abs(x), np.inf))
        plain = 2 * M * np.tanh(M * rate) / np.sqrt(rest)
        return (N > 1) * 2 * K**2 / M**2 * (sine2 * (2 * M**2 - x**2 * plain) / rest - plain).sum()

    return each(one, whole("N", N), coupling(K))


def bulk_amplitude(K: ArrayLike) -> np.ndarray:
    """ω = 1 − √(1 − 4K²) (eq. 4.26), in Ω ≈ N ω + Ω_B."""
    return ring.bulk_entropy_production(K, 1)


def boundary_amplitude(K: ArrayLike) -> np.ndarray:
    """Ω_B = ω + (4/π)(E − K) (eq. 4.27), with elliptic integrals of modulus 2K."""
    K = coupling(K)
    return bulk_amplitude(K) - 16 * K**2 / (3 * np.pi) * special.elliprd(0, tanh_mass(K) ** 2, 1)


def critical_boundary_amplitude(K: ArrayLike) -> np.ndarray:
    """Ω_B ≈ (4/π)(ln(μ/4) + 1) + 1 as K → ½ (eq. 4.28)."""
    return 4 / np.pi * (special.xlogy(1, ring.mass(K) / 4) + 1) + 1


def critical_amplitude(N: ArrayLike) -> np.ndarray:
    """Ω ≈ N − (4/π) ln(N/N₁) at K = ½, for large N (eq. 4.29)."""
    N = whole("N", N)
    return N - 4 / np.pi * np.log(N / N1)


def one_way_covariance(K: ArrayLike, m: ArrayLike, n: ArrayLike) -> np.ndarray:
    """S_mn at V = 1 (eq. 4.32), which does not depend on N."""
    return _along_diagonals(K, m, n, weighted=False)


def one_way_irreversibility(K: ArrayLike, m: ArrayLike, n: ArrayLike) -> np.ndarray:
    """Q_mn at V = 1 (eq. 4.35)."""
    return (whole("n", n) - whole("m", m)) * _along_diagonals(K, m, n, weighted=True)


def one_way_entropy_production(N: ArrayLike, K: ArrayLike) -> np.ndarray:
    """Φ at V = 1 (eq. 4.37), in O(N)."""

    def one(N: float, K: float) -> float:
        j = np.arange(N - 1)
        return 2 * K**2 * ((N - 1 - j) / (j + 1) * paths(2 * j, j, K)).sum()

    return each(one, whole("N", N), real("K", K))


def one_way_boundary_term(K: ArrayLike) -> np.ndarray:
    """Φ_B = −2K²/√(1 − 4K²) at V = 1 (eq. 4.38), in Φ ≈ N φ + Φ_B."""
    K = coupling(K)
    return quotient(-2 * K**2, tanh_mass(K), -np.inf)


def scaling_function(x: ArrayLike) -> np.ndarray:
    """F(x) = (x² + ½) erf(x)/x + exp(−x²)/√π (eq. 4.44). The paper misprints the ½ as 1."""
    x = real("x", x)
    ratio = quotient(special.erf(x), x, 2 / np.sqrt(np.pi))
    return (x**2 + 0.5) * ratio + np.exp(-(x**2)) / np.sqrt(np.pi)


def one_way_scaling_entropy_production(N: ArrayLike, K: ArrayLike) -> np.ndarray:
    """Φ ≈ N − √N F(√N μ) at V = 1, for large N and small μ. At K = ½ this is eq. 4.42."""
    N = whole("N", N)
    return N - np.sqrt(N) * scaling_function(np.sqrt(N) * ring.mass(positive("K", K)))


def _along_diagonals(K: ArrayLike, m: ArrayLike, n: ArrayLike, weighted: bool) -> np.ndarray:
    """Entries on one diagonal are the partial sums of one series."""
    K, m, n = np.broadcast_arrays(real("K", K), whole("m", m), whole("n", n))
    result, depth, offset = np.empty(K.shape), np.minimum(m, n).astype(int), abs(n - m)
    for k, distance in set(zip(K.flat, offset.flat, strict=True)):
        where = (K == k) & (offset == distance)
        j = np.arange(np.asarray(depth)[where].max())
        steps = 2 * j + distance
        terms = paths(steps, j, k) / (np.maximum(steps, 1) if weighted else 1)
        result[where] = np.cumsum(terms, dtype=np.longdouble)[np.asarray(depth)[where] - 1]
    return result[()]


def _stable(N: ArrayLike, K: ArrayLike, V: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    require(
        spectral_gap(N, K, V) > 1e-15, "the chain is unstable: its spectral gap is not positive"
    )
    return real("K", K), real("V", V)
