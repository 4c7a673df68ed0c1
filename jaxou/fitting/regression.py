"""The fit of an evenly sampled recording: regress each sample on the one before."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxou.fitting import checks
from jaxou.fitting.estimated import Estimate
from jaxou.fitting.likelihood import scores
from jaxou.fitting.likelihood.transitions import StateSpace
from jaxou.fitting.progress import FitProgress
from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty import bootstrap, residuals
from jaxou.process.core import OUProcess


class Regression(NamedTuple):
    """The linear law Δz = offset + change · z + noise, where the noise has the covariance W."""

    offset: np.ndarray
    change: np.ndarray
    W: np.ndarray

    @property
    def whitening(self) -> np.ndarray:
        """The matrix that takes (1, z, Δz) to residuals with the covariance 1."""
        terms = np.column_stack([-self.offset, -self.change, np.eye(len(self.W))])
        return np.linalg.solve(np.linalg.cholesky(self.W), terms)


def regress(samples: Samples) -> Regression:
    """Fit the increments by least squares, and refuse what no stationary process can give."""
    N, moments = samples.N, samples.products / samples.products[0, 0]
    state, cross, moves = moments[:-N, :-N], moments[:-N, -N:], moments[-N:, -N:]
    coefficients = np.linalg.solve(state, cross)
    W = moves - cross.T @ coefficients
    factors, modes = np.linalg.eig(np.eye(N) + coefficients[1:].T)
    rates = -np.log(np.maximum(abs(factors), 1e-300)) - 1j * np.angle(factors)
    checks.check_stationary(samples, rates, modes)
    checks.check_noise(samples, W, moves.diagonal())
    checks.check_logarithm(samples, factors, modes)
    return Regression(coefficients[0], coefficients[1:].T, (W + W.T) / 2)


def _continuous(samples: Samples, regression: Regression) -> StateSpace:
    """The process in continuous time that has this regression.

    G = exp(−B dt) and S = G S Gᵀ + W hold at any step, and D is the symmetric part of B S.
    """
    G = np.eye(samples.N) + regression.change
    B = bootstrap.friction(regression.change)
    S = scipy.linalg.solve_discrete_lyapunov(G, regression.W, method="bilinear")
    D = (B @ S + S @ B.T) / 2
    D = (D + D.T) / 2
    checks.check_diffusion(samples, D)
    mean = -np.linalg.solve(regression.change, regression.offset)
    return StateSpace(B, D, (S + S.T) / 2, mean, np.zeros(samples.N))


def first_guess(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Guess B and D by treating all steps as equal, or else the variables as independent."""
    if samples.products[0, 0] >= 10 * samples.N:
        with contextlib.suppress(ValueError):
            return _continuous(samples, regress(samples))[:2]
    rates = np.diag(np.clip(typical_moves(samples) / 2, 10 / samples.duration, 0.5))
    return rates, rates


def typical_moves(samples: Samples) -> np.ndarray:
    """For each variable, the mean square change from one reading to its next."""
    squares, counts = np.zeros(samples.N), np.zeros(samples.N)
    for rows, _ in samples.blocks():
        for i, column in enumerate(rows.T):
            moves = np.diff(column[~np.isnan(column)])
            squares[i], counts[i] = squares[i] + moves @ moves, counts[i] + len(moves)
    return squares / np.maximum(counts, 1)


def estimate(samples: Samples, rng: np.random.Generator, progress: FitProgress) -> Estimate:
    """Fit free matrices by regression, and find their errors from simulated recordings."""
    N, n, regression = samples.N, int(samples.products[0, 0]), regress(samples)
    B, D, S, mean, _ = point = _continuous(samples, regression)
    progress.start("simulating", 2 * bootstrap.replicas(N))
    refits = bootstrap.bootstrap(B, S, n, rng, progress.advance)
    messages = [*checks.warnings_about_modes(samples, B)]
    messages += checks.warnings_about_refits(samples, D, refits.failed)
    progress.start("testing the residuals", n)
    verdict = residuals.examine(residuals_of(samples, regression, progress), N, n)
    score = scores.paired(samples, point, point.fixed())
    assert score is not None
    log_likelihood = score.value + scores.unpaired(samples, point, progress)

    return Estimate(
        OUProcess(B * samples.unit_of_B, D * samples.unit_of_D),
        samples.centre + samples.scale * mean,
        refits.B.std(axis=0, ddof=1) * samples.unit_of_B,
        refits.D.std(axis=0, ddof=1) * samples.unit_of_D,
        log_likelihood - samples.log_units,
        refits.phi / samples.step,
        refits.scatter.per(samples.step),
        verdict,
        messages,
    )


def residuals_of(
    samples: Samples, regression: Regression, progress: FitProgress
) -> Iterator[residuals.Residuals]:
    whitening = regression.whitening
    for rows in samples.pairs():
        yield residuals.Residuals((whitening @ rows.T).T, rows[:, 1 : 1 + samples.N])
        progress.advance(len(rows))
