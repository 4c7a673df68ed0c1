"""The fit by maximum likelihood, for what a regression cannot do."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxou.fitting import checks, regression
from jaxou.fitting.estimated import Estimate
from jaxou.fitting.families import Family, FreeMatrices
from jaxou.fitting.likelihood import climbing, scores
from jaxou.fitting.likelihood.filtering import innovations
from jaxou.fitting.likelihood.transitions import StateSpace, Transitions
from jaxou.fitting.progress import FitProgress
from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty import propagation, residuals
from jaxou.linalg.equations.public import solve_lyapunov


class Likelihood:
    """The log-likelihood as a function of theta.

    theta holds the family's parameters, then the mean, then any variances of the measurement noise.
    """

    def __init__(
        self, samples: Samples, family: Family, has_noise: bool, progress: FitProgress
    ) -> None:
        self.samples, self.family, self.progress = samples, family, progress
        self.by_pairs = samples.is_mostly_paired and not has_noise
        N, self.own = samples.N, len(family.start)
        noise = regression.typical_moves(samples) / 8 if has_noise else np.zeros(0)
        self.start = np.concatenate([family.start, np.zeros(N), noise])
        self.low = np.where(np.arange(len(self.start)) < self.own + N, -np.inf, 0)
        self.labels = family.labels + [f"the mean of {name}" for name in samples.names]
        self.labels += [f"the noise of {name}" for name in samples.names] * has_noise
        self._passes = itertools.count(1)

    def at(self, theta: np.ndarray) -> tuple[StateSpace, StateSpace] | None:
        """The process at theta and its derivatives, or None if it has no stationary state."""
        found = self.family.matrices(theta[: self.own])
        if found is None or not all(np.isfinite(x).all() for x in found):
            return None
        (B, D), count, N = found[:2], len(theta), self.samples.N
        if np.linalg.eigvals(B).real.min() <= 0:
            return None
        dB, dD = (np.pad(x, [(0, count - self.own), (0, 0), (0, 0)]) for x in found[2:])
        S = np.asarray(solve_lyapunov(B, 2 * D, full_output=True).value)
        source = dD - dB @ S
        dS = np.asarray(solve_lyapunov(B, source + source.mT, full_output=True).value)
        of_mean, of_noise = (np.eye(count, N, -start) for start in (self.own, self.own + N))
        point = StateSpace(B, D, S, theta @ of_mean, theta @ of_noise)
        return (point, StateSpace(dB, dD, dS, of_mean, of_noise)) if np.isfinite(dS).all() else None

    def score(self, theta: np.ndarray) -> scores.Score | None:
        if (found := self.at(theta)) is None:
            return None
        self.progress.start(f"maximising, pass {next(self._passes)}", self.samples.rows)
        with np.errstate(all="ignore"):  # a trial step may go anywhere
            if self.by_pairs:
                score = scores.paired(self.samples, *found)
            else:
                score = scores.filtered(self.samples, *found, self.progress)
        return score if score and all(np.isfinite(x).all() for x in score) else None

    def residuals(self, point: StateSpace) -> Iterator[residuals.Residuals]:
        samples = self.samples
        self.progress.start("testing the residuals", samples.rows)
        if self.by_pairs:
            G, W = Transitions(point, point.fixed()).over_one_step()[0]
            change = G - np.eye(samples.N)
            fitted = regression.Regression(-change @ point.mean, change, W)
            yield from regression.residuals_of(samples, fitted, self.progress)
            return
        for chunk in innovations(samples.blocks(), point, point.fixed(), samples.is_even):
            errors = np.where(chunk.seen, chunk.error / np.sqrt(chunk.variance), np.nan)
            rows = chunk.seen.any(axis=1)
            yield residuals.Residuals(errors[rows], chunk.states[rows])
            self.progress.advance(len(rows))


def estimate(
    samples: Samples,
    model: Family | None,
    has_noise: bool,
    rng: np.random.Generator,
    progress: FitProgress,
) -> Estimate:
    """Fit a user's model, or free matrices if there is none, by maximum likelihood."""
    if model is None:
        checks.check_overlap(samples)
    N, family = samples.N, model or FreeMatrices(samples, *regression.first_guess(samples))
    likelihood = Likelihood(samples, family, has_noise, progress)
    if (score := likelihood.score(likelihood.start)) is None:
        raise ValueError(
            "the model gives the recording no density at start: its noise does not reach every "
            "variable, or its slopes are not finite. Change start, or try measurement_noise=True"
        )
    theta, score, converged = climbing.climb(
        likelihood.score, likelihood.start, score, likelihood.low
    )
    found = likelihood.at(theta)
    assert found is not None
    point, slopes = found
    covariance, undetermined = climbing.inverse(score.information)
    checks.check_stationary(samples, *np.linalg.eig(point.B))
    if not converged or undetermined.any() or np.linalg.eigvalsh(point.D)[0] < -1e-9:
        checks.check_memory(samples, point)
    if model is None:
        checks.check_diffusion(samples, point.D)
    checks.check_maximum([*itertools.compress(likelihood.labels, undetermined)], converged)

    own, errors = likelihood.own, np.sqrt(covariance.diagonal())
    process = family.process(theta[:own])
    phi = float(process.entropy_production()) * samples.step
    messages = [
        *checks.warnings_about_modes(samples, point.B),
        *checks.warnings_about_infinity(phi),
    ]
    if model is None:
        draws = rng.multivariate_normal(theta, covariance, 400, method="eigh", check_valid="ignore")
        failed = (np.linalg.eigvalsh(np.tensordot(draws, slopes.D, 1))[:, 0] <= 0).mean()
        messages += checks.warnings_about_refits(samples, point.D, failed)
        both = score.information, covariance
        scatter = propagation.of_free_matrices(point, slopes, both, phi, samples.duration, rng)
    else:
        parity = None if process.parity is None else np.asarray(process.parity)
        scatter = propagation.of_model(point, slopes, covariance, parity, phi, rng)
    # A Φ this small is only round-off.
    phi = phi if phi > 1e-20 * np.trace(point.B) else 0.0

    def error_of(slope: np.ndarray) -> np.ndarray:
        return np.sqrt(abs((slope * np.tensordot(covariance, slope, 1)).sum(axis=0)))

    spare = N * (3 * N + 1) // 2 - own
    rest = scores.unpaired(samples, point, progress) if likelihood.by_pairs else 0
    return Estimate(
        process,
        samples.centre + samples.scale * point.mean,
        error_of(slopes.B) * samples.unit_of_B,
        error_of(slopes.D) * samples.unit_of_D,
        score.value + rest - samples.log_units,
        phi / samples.step,
        scatter.per(samples.step),
        residuals.examine(likelihood.residuals(point), N, samples.counts.min(), spare),
        messages,
        family.shaped(theta[:own]),
        family.shaped(errors[:own]),
        np.sqrt(point.noise) * samples.scale if has_noise else None,
    )
