"""Refits of simulated recordings, at a cost that does not depend on their length.

A regression needs only the sums of products of x and its noise ε. For a periodic path these are
sums over frequencies, whose terms are independent. Near a resonance of the process each frequency
is drawn. Elsewhere one draw stands for a band of w of them, with its departure from the mean
multiplied by ±√w, so the sums keep their mean, their covariance and their skewness.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxou.fitting.uncertainty.inference import Scatter

_NUMBERS = 2**16
"""How many random numbers are drawn at once."""
_HOPELESS = 24
"""If this many simulated recordings all fail to be fitted, no more are tried."""


class Refits(NamedTuple):
    """B, D and Φ fitted to each simulated recording, for those that could be fitted."""

    B: np.ndarray
    D: np.ndarray
    phi: np.ndarray
    floor: np.ndarray
    """The bias of Φ that `leading_bias` predicts from each refit's own rates."""


class Bootstrap(NamedTuple):
    """What the simulated recordings say about the errors of a fit."""

    B: np.ndarray
    D: np.ndarray
    """B and D are refitted to simulations of a process near the estimate, one for each."""
    phi: float
    """The uncorrected Φ of the estimate itself."""
    scatter: Scatter
    shortness: float
    """The ratio of the simulated bias to that which the theory of long recordings gives."""
    failed: float
    """The share of simulated recordings that `fit` would have refused."""


def replicas(N: int) -> int:
    """How many recordings are simulated for each process."""
    return int(np.clip(2500 // N, 200, 1000))


def bootstrap(
    B: np.ndarray, S: np.ndarray, n: int, rng: np.random.Generator, done: Callable[[int], object]
) -> Bootstrap:
    """Simulate n steps of length 1 along B(s) = (D + s Q) S⁻¹, which has Φ(s) = s² Φ(1).

    s = 0 is the nearest equilibrium, and the other s has the corrected Φ.
    """
    root = np.linalg.cholesky(S)
    inverse = np.linalg.inv(root)
    L = inverse @ B @ root  # S = 1 from here on
    D, Q = (L + L.T) / 2, (L - L.T) / 2
    _, _, (phi,), (floor,) = _described(L[None], np.eye(len(L))[None], n)

    null = near = _refits(D, n, rng, done)
    counts, scatter, factor = [len(null.phi)], Scatter.none(phi), 1.0
    if len(L) > 1 and len(null.phi) > 1:
        # The bias depends on rates that are only estimated. Each refit makes the same mistake.
        factor = null.phi.mean() / null.floor.mean()
        sample, bias = null.phi * floor / null.floor, factor * floor
        anchor = max(phi - bias, 2 * sample.std())
        Q = Q if phi > 0 else np.tri(len(L)) - np.tri(len(L)).T  # any current will do
        Q = Q * np.sqrt(anchor / np.vdot(Q, np.linalg.solve(D, Q)))
        near = _refits(D + Q, n, rng, done)
        counts.append(len(near.phi))
        if len(near.phi) > 1:
            excess = near.phi - factor * near.floor
            gain = max(excess.mean() / anchor, 0.5)  # less only by chance, with heavy tails
            scatter = Scatter(sample, bias, anchor, gain, excess.var(ddof=1))
    failed = 1 - min(counts) / replicas(len(L))
    shortness = factor * _shortness(np.linalg.eigvalsh(D), n)
    B, D = root @ near.B @ inverse, root @ near.D @ root.T
    return Bootstrap(B, D, phi, scatter, float(shortness), failed)


def friction(change: np.ndarray) -> np.ndarray:
    """−log(1 + change) for a batch, or NaN where no real logarithm exists.

    Estimates are never defective, and their errors exceed any that the eigenvectors add.
    """
    values, vectors = np.linalg.eig(change)
    impossible = ((values.imag == 0) & (values.real <= -1)).any(axis=-1, keepdims=True)
    rates = -np.log1p(np.where(impossible, 0, values))
    B = np.linalg.solve(vectors.mT, (vectors * rates[..., None, :]).mT).mT.real
    return np.where(impossible[..., None], np.nan, B)


def leading_bias(rates: np.ndarray, n: int) -> np.ndarray:
    """Roughly, the mean Φ of n steps of an equilibrium with these rates.

    It is exact as n → ∞. Only its dependence on the rates is used: simulations give its size.
    """
    i, j = np.triu_indices(rates.shape[-1], 1)
    a, b = (np.minimum(rates[..., k], 5) for k in (i, j))
    variance = np.expm1(-2 * a) * np.expm1(-2 * b) / (-2 * np.expm1(-a - b))
    half = np.maximum(abs(a - b) / 2, 1e-8)
    slope = np.exp((a + b) / 2) * half / np.sinh(half)  # of the logarithm, between two modes
    return (variance * slope**2 * (1 / a + 1 / b)).sum(axis=-1) * _shortness(rates, n) / n


def _shortness(rates: np.ndarray, n: int) -> np.ndarray:
    """The factor by which a short record raises the bias, from a fit to simulations."""
    return 1 + 2 / 3 * np.minimum(1 / (n * rates), 0.2).sum(axis=-1)


def _described(B: np.ndarray, S: np.ndarray, n: int) -> Refits:
    """D, Φ and its bias for each pair of B and S, leaving out those whose D is not positive."""
    L = B @ S
    D, Q = (L + L.mT) / 2, (L - L.mT) / 2
    white = np.linalg.inv(np.linalg.cholesky(S))
    rates, modes = np.linalg.eigh(white @ D @ white.mT)
    kept = rates[:, 0] > 0
    rates, white = rates[kept], (modes.mT @ white)[kept]
    phi = ((white @ Q[kept] @ white.mT) ** 2 / rates[..., None]).sum(axis=(1, 2))
    return Refits(B[kept], D[kept], phi * (B.shape[-1] > 1), leading_bias(rates, n))


def _refits(
    B: np.ndarray, n: int, rng: np.random.Generator, done: Callable[[int], object]
) -> Refits:
    """Simulate and fit recordings of n steps of the process with this B and with S = 1."""
    N, n = len(B), n | 1
    G, one = scipy.linalg.expm(-B), np.eye(N)
    variances, directions = np.linalg.eigh(one - G @ G.T)
    root = directions * np.sqrt(np.maximum(variances, 0))

    def transfer(omega: np.ndarray) -> np.ndarray:
        """The transfer function from white noise to (x, ε), at each frequency."""
        response = np.linalg.solve(np.exp(1j * omega)[:, None, None] * one - G, root[None])
        return np.concatenate([response, np.broadcast_to(root, response.shape)], axis=1)

    # The mean over all frequencies. That of ω = 0 is lost in fitting the mean of x.
    wrapped = np.linalg.inv(one - np.linalg.matrix_power(G, n))
    cross = np.linalg.matrix_power(G, n - 1) @ wrapped @ root @ root.T
    still = transfer(np.zeros(1))[0].real
    mean = n * np.hstack([wrapped + wrapped.T - one, cross]) - still[:N] @ still.T

    omega, widths = _bands(np.linalg.eigvals(G), n)
    bands = transfer(omega).mT * widths[:, None, None] ** 0.25
    bands = np.block([[bands.real, bands.imag], [-bands.imag, bands.real]])
    signs = _signs(widths)

    def total(terms: np.ndarray) -> np.ndarray:
        """Sum the products of x with (x, ε) over the bands, for terms of shape (..., bands, k)."""
        terms = terms.reshape(*terms.shape[:-2], len(signs), -1, 2 * N)
        x = (terms[..., :N] * signs[:, None, None]).reshape(*terms.shape[:-3], -1, N)
        return x.mT @ terms.reshape(*x.shape[:-1], 2 * N)

    offset = mean - total(bands.reshape(len(bands), -1))
    parts, chunk = [], max(8, _NUMBERS // (2 * N * len(bands)))
    for start in range(0, replicas(N), chunk):
        count = min(chunk, replicas(N) - start)
        noise = rng.standard_normal((len(bands), count, 2 * N))
        terms = np.empty((count, len(bands), 4 * N))
        np.matmul(noise, bands, out=terms.swapaxes(0, 1))
        sums = (offset + total(terms)) / n
        sums = sums[np.linalg.eigvalsh(sums[..., :N])[:, 0] > 1e-12]
        S = sums[..., :N]
        fitted = friction(G - one + np.linalg.solve(S, sums[..., N:]).mT)
        real = ~np.isnan(fitted[:, 0, 0])
        parts.append(_described(fitted[real], S[real], n))
        done(count)
        if start + count >= _HOPELESS and not any(len(part.phi) for part in parts):
            break
    return Refits(*map(np.concatenate, zip(*parts, strict=True)))


def _bands(poles: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The middles and widths of bands that cover the positive frequencies of n samples, n odd.

    The width of a band is a small part of its distance from the nearest pole.
    """
    spacing, edges, end = 2 * np.pi / n, [1], (n + 1) // 2
    while edges[-1] < end:
        distance = min(1.0, abs(np.exp(1j * spacing * edges[-1]) - poles).min())
        edges.append(min(end, edges[-1] + max(1, int(distance / spacing / 40))))
    widths = np.diff(edges)
    return spacing * (edges[:-1] + (widths - 1) / 2), widths


def _signs(widths: np.ndarray) -> np.ndarray:
    """±1 for each band, so that the third cumulants ±w^(3/2) add up as the true ones, w, do."""
    signs, excess = np.ones(len(widths)), 0.0
    for k, width in enumerate(widths.tolist()):
        if width > 1 and excess > width:
            signs[k] = -1
        excess += signs[k] * width**1.5 - width
    return signs
