"""The scatter of Φ that follows from the information in a recording, to first order.

Φ is the squared norm of the irreversible current J = B_even S − D, whitened by D and by S.
"""

from typing import NamedTuple

import numpy as np

from jaxou.fitting.likelihood.transitions import StateSpace
from jaxou.fitting.uncertainty import bootstrap
from jaxou.fitting.uncertainty.inference import Scatter

_DRAWS = 9999


class Currents(NamedTuple):
    """The slopes of the whitened current, with a row for each parameter, and those of Φ."""

    slopes: np.ndarray
    gradient: np.ndarray

    @staticmethod
    def of(point: StateSpace, slopes: StateSpace, parity: np.ndarray | None) -> "Currents":
        even = 1 if parity is None else np.outer(parity, parity) > 0
        B, dB, K, L = point.B * even, slopes.B * even, _whitening(point.D), _whitening(point.S)
        J = K @ (B @ point.S - point.D) @ L.T
        dJ = K @ (dB @ point.S + B @ slopes.S - slopes.D) @ L.T
        gradient = 2 * np.tensordot(dJ, J) - np.tensordot(K @ slopes.D @ K.T, J @ J.T)
        gradient -= np.tensordot(L @ slopes.S @ L.T, J.T @ J)
        return Currents(dJ.reshape(len(dJ), -1), gradient)


def of_model(
    point: StateSpace, currents: Currents, root: np.ndarray, phi: float, rng: np.random.Generator
) -> Scatter:
    """The scatter of the uncorrected Φ, `phi`, if the parameters have the covariance root rootᵀ."""
    errors, variance = root.T @ currents.slopes, np.square(currents.gradient @ root).sum()
    weights = np.linalg.eigvalsh(errors @ errors.T)
    least = 1e-20 * np.trace(point.B)
    if weights.sum() < least < phi:
        # The current is fixed, so Φ has no bias. It may still vary through S and D.
        weights = np.array([1e-6 * variance / phi])
    if phi == np.inf or weights.sum() < least:
        return Scatter.none(phi)
    return _scatter(weights, phi, variance, rng)


def of_free_matrices(
    point: StateSpace,
    currents: Currents,
    covariances: tuple[np.ndarray, np.ndarray],
    phi: float,
    duration: float,
    rng: np.random.Generator,
) -> Scatter:
    """The scatter of Φ for a free B and D, from the information and the root of its inverse.

    With many variables the next order matters too. It depends mostly on the length of the record,
    so it is taken from simulations of an even one that lasts as long.
    """
    (information, root), N = covariances, len(point.B)
    if N == 1:
        return Scatter.none(phi)
    # At equilibrium the errors of Q do not depend on those of S and D, so these are held fixed.
    i, j = np.triu_indices(N, 1)
    turns, k = np.zeros((len(i), N, N)), np.arange(len(i))
    turns[k, i, j], turns[k, j, i] = 1, -1
    along = (turns @ np.linalg.inv(point.S)).reshape(len(i), -1)
    white = (_whitening(point.D) @ turns @ _whitening(point.S).T).reshape(len(i), -1)
    errors = np.linalg.solve(
        np.linalg.cholesky(along @ information[: N * N, : N * N] @ along.T), white
    )
    weights = np.linalg.eigvalsh(errors @ errors.T)

    n = max(int(5 * duration * abs(np.linalg.eigvals(point.B)).max()), 200 * N)
    even = bootstrap.bootstrap(point.B * duration / n, point.S, n, rng, lambda _: None)
    variance = np.square(currents.gradient @ root).sum()
    return _scatter(weights * even.shortness, phi, variance, rng)._replace(gain=even.scatter.gain)


def _scatter(weights: np.ndarray, phi: float, variance: float, rng: np.random.Generator) -> Scatter:
    """At equilibrium, Φ is a sum of squared Gaussians with these variances."""
    null = rng.standard_normal((_DRAWS, len(weights))) ** 2 @ np.maximum(weights, 0)
    bias = weights.sum()
    return Scatter(null, bias, max(phi, 1e-6 * bias), 1.0, variance + null.var())


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """A matrix W with W C Wᵀ = 1, which has a row for each direction in which C has a variance."""
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
    kept = values > 1e-13
    return (vectors[:, kept] / np.sqrt(values[kept])).T / sizes
