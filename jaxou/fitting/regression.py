"""The fit of an evenly sampled recording: regress each sample on the one before."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxou.base.status import SolveError, Status
from jaxou.fitting import checks, imputation
from jaxou.fitting.estimated import Estimate
from jaxou.fitting.likelihood import pairs
from jaxou.fitting.likelihood.filtering import Kalman
from jaxou.fitting.likelihood.transitions import StateSpace
from jaxou.fitting.progress import FitProgress
from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty import bootstrap, residuals
from jaxou.process.core import OUProcess

_ROUNDS = 200
"""The most rounds of expectation and maximisation."""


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


def regress(samples: Samples, products: np.ndarray) -> Regression:
    """Fit the increments by least squares, and refuse what no stationary process can give."""
    N, moments = samples.N, products / products[0, 0]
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


def first_guess(samples: Samples, has_noise: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Guess B and D by treating all steps as equal, or else the variables as independent."""
    n, N = samples.products[0, 0], samples.N
    # Noise on the readings adds to the squares of z, and twice as much to those of Δz.
    of_noise = np.zeros_like(samples.products)
    if has_noise:
        of_noise[1:, 1:] = n * np.kron([[1, -1], [-1, 2]], np.diag(guess_noise(samples)))
    for share in (1, 0.5, 0) if n >= 10 * N else ():
        with contextlib.suppress(ValueError):
            return _continuous(samples, regress(samples, samples.products - share * of_noise))[:2]
    rates = np.diag(np.clip(typical_moves(samples) / 2, 10 / samples.duration, 0.5))
    return rates, rates


def guess_noise(samples: Samples) -> np.ndarray:
    """Guess the variances of the noise on the readings, which adds to C(0) but to no later C(τ)."""
    sums = np.zeros((2, 3, samples.N, samples.N))
    for rows, _ in samples.blocks():
        both = np.array([np.nan_to_num(rows), ~np.isnan(rows)])
        for lag in range(min(3, len(rows))):
            sums[:, lag] += both[:, lag:].mT @ both[:, : len(rows) - lag]
    C, moves = sums[0] / np.maximum(sums[1], 1), typical_moves(samples)
    excess = (C[0] - C[1] @ np.linalg.pinv(C[2]) @ C[1]).diagonal()
    return np.where(excess < moves / 2, np.maximum(excess, moves / 100), moves / 8)


def typical_moves(samples: Samples) -> np.ndarray:
    """For each variable, the mean square change from one reading to its next."""
    squares, counts = np.zeros(samples.N), np.zeros(samples.N)
    for rows, _ in samples.blocks():
        for i, column in enumerate(rows.T):
            moves = np.diff(column[~np.isnan(column)])
            squares[i], counts[i] = squares[i] + moves @ moves, counts[i] + len(moves)
    return squares / np.maximum(counts, 1)


def expected_seconds(samples: Samples) -> float:
    """Roughly how long `estimate` takes on one core."""
    N, rows = samples.N, samples.rows
    filling = 20 * samples.is_worth_completing
    return 1e-3 * N**2 + 1e-5 * N**3 + rows * (1 + filling) * (4e-8 * N + 3e-10 * N**2)


def estimate(samples: Samples, rng: np.random.Generator, progress: FitProgress) -> Estimate:
    """Fit free matrices by regression, and find their errors from simulated recordings."""
    N, fills = samples.N, samples.is_worth_completing
    products = _expected_products(samples, rng, progress) if fills else samples.products
    n, regression = int(products[0, 0]), regress(samples, products)
    B, D, S, mean, _ = point = _continuous(samples, regression)
    between, lost = _missing_information(samples, products, point, rng) if fills else ((0, 0), 0)
    progress.start("simulating", 2 * bootstrap.replicas(N))
    refits = bootstrap.bootstrap(B, S, round(n * (1 - lost)), rng, progress.advance)
    messages = [*checks.warnings_about_modes(samples, B)]
    messages += checks.warnings_about_refits(samples, D, refits.failed)
    # Rubin's rule: the scatter between completions is the share of the information that is missing.
    within = (1 - lost) * np.array([refits.B, refits.D]).var(axis=1, ddof=1)
    errors = [
        np.sqrt(x / np.maximum(1 - y / x, 0.25)) for x, y in zip(within, between, strict=True)
    ]

    if fills:
        terms: list[float] = []
        verdict = residuals.examine(innovations_of(samples, point, progress, terms), samples, n)
    else:
        verdict = residuals.examine(residuals_of(samples, regression, progress), samples, n)
        score = pairs.score(samples, point, point.fixed())
        assert score is not None
        terms = [score.value, pairs.unpaired(samples, point, progress)]
    return Estimate(
        OUProcess(B * samples.unit_of_B, D * samples.unit_of_D),
        samples.centre + samples.scale * mean,
        errors[0] * samples.unit_of_B,
        errors[1] * samples.unit_of_D,
        sum(terms) - samples.log_units,
        refits.phi / samples.step,
        refits.scatter.per(samples.step),
        verdict,
        messages,
    )


def _expected_products(
    samples: Samples, rng: np.random.Generator, progress: FitProgress
) -> np.ndarray:
    """Alternate between filling in the gaps and regressing, until neither changes anything."""
    checks.check_overlap(samples)
    products, seed = imputation.completed(samples, None, 0, 1)[0], int(rng.integers(2**31))
    progress.start("filling in the gaps", _ROUNDS)
    for _ in range(_ROUNDS):
        N, moments = samples.N, products / products[0, 0]
        left = np.linalg.solve(moments[:-N, :-N], moments[:-N, -N:])
        W = moments[-N:, -N:] - moments[-N:, :-N] @ left
        checks.check_noise(samples, W, moments.diagonal()[-N:])
        white, earlier = np.linalg.inv(np.linalg.cholesky(products)), products
        products = imputation.completed(samples, products, seed, 8).mean(axis=0)
        progress.advance(1)
        # This is the square of the change, measured in standard errors.
        if products[0, 0] * np.square(white @ (products - earlier) @ white.T).sum() < 1e-2:
            return products
    raise SolveError(
        "too few samples: the missing values could not be filled in consistently. Record more, or "
        "fit fewer columns",
        Status.NOT_CONVERGED,
    )


def _missing_information(
    samples: Samples, products: np.ndarray, point: StateSpace, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The variances of B and D between completions, and the share of the currents that is lost."""
    completions = imputation.completed(samples, products, int(rng.integers(2**31)), 64)
    fits = [_continuous(samples, regress(samples, x))[:3] for x in completions]
    B, D, S = np.swapaxes(fits, 0, 1)
    rates, modes = scipy.linalg.eigh(point.D, point.S)
    currents = (modes.T @ (B @ S - D) @ modes).var(axis=0)
    lost = (currents / rates).sum() / bootstrap.leading_bias(rates, int(products[0, 0]))
    return np.array([B, D]).var(axis=1), min(float(np.nan_to_num(lost)), 0.75)


def residuals_of(
    samples: Samples, regression: Regression, progress: FitProgress
) -> Iterator[residuals.Residuals]:
    """The residuals of the complete pairs of rows."""
    progress.start("testing the residuals", int(samples.products[0, 0]))
    whitening = regression.whitening
    for rows, runs in samples.pairs():
        yield residuals.Residuals((whitening @ rows.T).T, rows[:, 1 : 1 + samples.N], runs)
        progress.advance(len(rows))


def innovations_of(
    samples: Samples, point: StateSpace, progress: FitProgress, terms: list[float] | None = None
) -> Iterator[residuals.Residuals]:
    """The residuals of Kalman's filter. The parts of the log-likelihood are added to `terms`."""
    progress.start("testing the residuals", samples.rows)
    count = 0
    for chunk in Kalman(point).filtered(samples.blocks()):
        errors = np.where(chunk.seen, chunk.error / np.sqrt(chunk.variance), np.nan)
        states = (chunk.G[:, : samples.N] @ chunk.means[:-1, :, None])[..., 0]
        runs, rows = count + np.cumsum(chunk.steps == np.inf), chunk.seen.any(axis=1)
        yield residuals.Residuals(errors[rows], states[rows], runs[rows])
        count = runs[-1]
        if terms is not None:
            terms.append(chunk.log_densities.sum())
        progress.advance(len(rows))
