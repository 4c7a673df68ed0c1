"""The fit by maximum likelihood, for what a regression cannot do."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxou.base.status import SolveError, Status
from jaxou.fitting import checks, regression
from jaxou.fitting.estimated import Estimate
from jaxou.fitting.families import Family, FreeMatrices
from jaxou.fitting.likelihood import climbing, pairs, smoothing
from jaxou.fitting.likelihood.transitions import StateSpace, Transitions
from jaxou.fitting.progress import FitProgress
from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty import propagation, residuals
from jaxou.linalg.equations.public import solve_lyapunov


class Cost(NamedTuple):
    """Roughly how many seconds one core takes for the gradient and for the information."""

    gradient: float
    information: float

    @staticmethod
    def of(samples: Samples, N: int, parameters: int, by_pairs: bool) -> "Cost":
        rows, nodes = samples.rows * (not by_pairs), 1 if samples.is_even else 40
        each = (5e-6 + 2e-6 * N + 3e-9 * N**3) * (1 if samples.is_even else 2)
        gradient = rows * each + parameters * (2e-9 * N**3 + 1e-11 * parameters**2)
        products = samples.N * parameters * (rows + by_pairs * 10 * N) * (3e-11 * parameters + 3e-8)
        return Cost(gradient, gradient + products + 3e-8 * nodes * parameters * N**3)

    @property
    def total(self) -> float:
        return 10 * self.gradient + 1.5 * self.information


class Likelihood:
    """The log-likelihood as a function of theta.

    theta holds the family's parameters, then the mean, then any variances of the measurement noise.
    """

    def __init__(
        self, samples: Samples, family: Family, has_noise: bool, progress: FitProgress
    ) -> None:
        self.samples, self.family, self.progress = samples, family, progress
        self.has_noise = has_noise
        self.by_pairs = samples.is_mostly_paired and not has_noise and family.view.T is None
        N, self.own = samples.N, len(family.start)
        noise = regression.guess_noise(samples) if has_noise else np.zeros(0)
        self.start = np.concatenate([family.start, np.zeros(N), noise])
        self.low = np.where(np.arange(len(self.start)) < self.own + N, -np.inf, 0)
        self.is_positive = np.zeros(len(self.start), bool)
        self.has_hidden = len(family.view.unit_of_B) > N
        if self.has_hidden and not isinstance(family, FreeMatrices):
            # The best temperature for a hidden variable may be 0, where the model ends.
            for k in np.flatnonzero(family.start > 0):
                below, at = (
                    family.start * np.where(np.arange(self.own) == k, x, 1) for x in (-1e-3, 0)
                )
                if not family.matrices(below):
                    self.low[k], self.is_positive[k] = 0, not family.matrices(at)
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

    def score(self, theta: np.ndarray) -> climbing.Score | None:
        if (found := self.at(theta)) is None:
            return None
        self.progress.start(f"maximising, pass {next(self._passes)}", self.samples.rows)
        point, slopes = (x.transformed(self.family.view.T) for x in found)
        if self.by_pairs:
            score = pairs.score(self.samples, point, slopes)
            self.progress.advance(self.samples.rows)
        else:
            score = smoothing.score(self.samples, point, slopes, self.progress)
        return score if score and np.isfinite(score.value) else None

    def maximise(self) -> climbing.Summit:
        cost = Cost.of(
            self.samples, len(self.family.view.unit_of_B), len(self.start), self.by_pairs
        )
        patience = 0 if self.by_pairs else cost.information / cost.gradient + 1
        with np.errstate(all="ignore"):  # a trial step may go anywhere
            if (score := self.score(self.start)) is None:
                raise SolveError(
                    "the model gives the recording no density at start: its noise does not reach "
                    "every variable, or its slopes are not finite. Change start"
                    + ", or try measurement_noise=True"
                    * (not self.has_noise),
                    Status.SINGULAR,
                )
            return climbing.climb(
                self.score, self.start, score, self.low, self.is_positive, patience, self._check
            )

    def _check(self, theta: np.ndarray) -> None:
        is_free = isinstance(self.family, FreeMatrices) and self.family.view.T is None
        if is_free and self.samples.N >= checks.MANY and (found := self.at(theta)):
            checks.check_diffusion(self.samples, found[0].D)

    def loose(self, summit: climbing.Summit, root: np.ndarray, of_phi: np.ndarray) -> list[str]:
        """Name the parameters whose errors say little, because the summit is no parabola.

        No parameter may be within two standard errors of where the model ends. Two along the slope
        of Φ, either way, should lower the value by about 2.
        """
        errors, along = np.linalg.norm(root, axis=1), of_phi @ root
        flags = (summit.theta - 2 * errors <= self.low)[: self.own]
        if not flags.any() and np.linalg.norm(along) > 1e-20:
            shift = root @ along / np.linalg.norm(along)
            with np.errstate(all="ignore"):
                sides = [
                    self.score(np.maximum(summit.theta + k * shift, self.low)) for k in (-2, 2)
                ]
            if not all(side and 0.5 < summit.value - side.value < 10 for side in sides):
                shares = abs(shift) / errors
                flags = shares > 0.7 * shares.max()
        return [*itertools.compress(self.labels, flags)]

    def residuals(self, point: StateSpace) -> Iterator[residuals.Residuals]:
        if not self.by_pairs:
            return regression.innovations_of(self.samples, point, self.progress)
        G, W = Transitions(point).over_one_step
        change = G - np.eye(len(G))
        fitted = regression.Regression(-change @ point.mean, change, W)
        return regression.residuals_of(self.samples, fitted, self.progress)


def estimate(
    samples: Samples,
    family: Family,
    has_noise: bool,
    rng: np.random.Generator,
    progress: FitProgress,
) -> Estimate:
    """Fit the parameters of a family by maximum likelihood."""
    likelihood = Likelihood(samples, family, has_noise, progress)
    theta, value, information, converged = summit = likelihood.maximise()
    found = likelihood.at(theta)
    assert found is not None
    (point, slopes), view, own, N = found, family.view, likelihood.own, samples.N
    seen, is_free = point.transformed(view.T), isinstance(family, FreeMatrices)
    root, flat = climbing.inverse(information)
    # Hidden variables often leave some parameters open, and the others are still worth having.
    has_hidden = likelihood.has_hidden
    checks.check_stationary(samples, *np.linalg.eig(seen.B))
    if not converged or (flat.any() and not has_hidden) or np.linalg.eigvalsh(point.D)[0] < -1e-9:
        checks.check_memory(samples, seen)
    if is_free:
        checks.check_diffusion(samples, seen.D)
    undetermined = [*itertools.compress(likelihood.labels, flat)]
    checks.check_maximum([] if has_hidden and converged else undetermined, converged)

    errors = np.where(flat, np.inf, np.linalg.norm(root, axis=1))
    process = family.process(theta[:own])
    phi = float(process.entropy_production()) * samples.step
    messages = [*checks.warnings_about_modes(samples, seen.B)]
    if is_free:
        draws = point.D + np.tensordot(
            rng.standard_normal((400, root.shape[1])) @ root.T, slopes.D, 1
        )
        failed = (np.linalg.eigvalsh(draws)[:, 0] <= 0).mean()
        messages += checks.warnings_about_refits(samples, seen.D, failed * (not has_hidden))
    spare = N * (3 * N + 1) // 2 - (root.shape[1] - len(theta) + own)
    parity = None if process.parity is None else np.asarray(process.parity)
    currents = propagation.Currents.of(point, slopes, parity)
    if is_free and not spare and view.T is None:
        both = information, root
        scatter = propagation.of_free_matrices(point, currents, both, phi, samples.duration, rng)
    else:
        scatter = propagation.of_model(point, currents, root, phi, rng)
    # A Φ this small is only round-off.
    phi = phi if phi > 1e-20 * np.trace(point.B) else 0.0

    # A model may be at equilibrium whatever its parameters, and then they need not be known.
    changes = currents.slopes * np.where(theta, theta, 1)[:, None]
    is_known = not phi and bool(np.square(changes).sum() < 1e-20 * np.trace(point.B))
    of_phi = currents.gradient * (phi < np.inf)  # an infinite Φ has no slope
    if flat.any():
        messages += checks.warnings_about_parameters(undetermined, "does not determine", is_known)
    elif has_hidden and (loose := likelihood.loose(summit, root, of_phi)):
        messages += checks.warnings_about_parameters(loose, "hardly determines", is_known)
    else:
        is_known = True
        messages += checks.warnings_about_infinity(phi)

    def error_of(slope: np.ndarray) -> np.ndarray:
        spread = np.linalg.norm(np.tensordot(root.T, slope, 1), axis=0)
        return np.where(slope[flat].any(axis=0), np.inf, spread)

    rest = pairs.unpaired(samples, point, progress) if likelihood.by_pairs else 0
    return Estimate(
        process,
        samples.centre + samples.scale * point.mean,
        error_of(slopes.B) * view.unit_of_B,
        error_of(slopes.D) * view.unit_of_D,
        value + rest - samples.log_units,
        phi / samples.step,
        scatter.per(samples.step) if is_known else None,
        residuals.examine(likelihood.residuals(seen), samples, samples.counts.min(), spare),
        messages,
        family.shaped(theta[:own]),
        family.shaped(errors[:own]),
        np.sqrt(point.noise) * samples.scale if has_noise else None,
    )
