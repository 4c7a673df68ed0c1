"""The climb to the maximum: quasi-Newton steps, which start from the information as the curvature.

It does not depend on the units of the parameters, and it ends with their covariance at hand.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

_EVALUATIONS = 300
_CLOSE = 1e-6
"""The climb ends within this mean square distance of the maximum, measured in standard errors."""
_FLAT = 1e-11


class Score(NamedTuple):
    """A log-likelihood. Its gradient and its information cost more, so they are found on demand."""

    value: float
    gradient: Callable[[], np.ndarray]
    information: Callable[[], np.ndarray]
    rough: Callable[[], np.ndarray] | None = None
    """A cheaper estimate of the information, if there is one."""


class Summit(NamedTuple):
    """The parameters at which a climb ended, and the log-likelihood and the information there."""

    theta: np.ndarray
    value: float
    information: np.ndarray
    converged: bool


def climb(
    score_at: Callable[[np.ndarray], Score | None],
    theta: np.ndarray,
    score: Score,
    low: np.ndarray,
    is_positive: np.ndarray,
    patience: float,
    check: Callable[[np.ndarray], None],
) -> Summit:
    """Maximise the log-likelihood under theta ≥ low, from a theta whose `score` is known.

    A parameter that `is_positive`, such as a mass, must not reach 0. After a failed step it shrinks
    at most tenfold, and it is at its bound once the recording cannot tell it from 0.

    The information costs as much as `patience` gradients, so it is renewed no more often. A climb
    that drags on lets `check` refuse where it has got to.
    """
    is_rough, curvature = bool(score.rough), (score.rough or score.information)()
    information = curvature
    length, damping, age, moved = 1.0, 0.0, 0, 0.0
    for count in range(1, _EVALUATIONS):
        if not count % 25:
            check(theta)
        gradient = score.gradient()
        at_bound = np.where(is_positive, theta**2 * curvature.diagonal() < 1e-3, theta <= low)
        step = _step(curvature, gradient, at_bound, 0)
        distance = gradient @ step
        arrived = distance < _CLOSE * len(theta) + 1e-13 * abs(score.value)
        if arrived and moved < 0.3 and not is_rough:
            return Summit(theta, score.value, information, True)
        is_stuck = damping > 1e-2 and (moved or is_rough)
        if arrived or is_stuck or (age >= patience and moved > 3):
            is_rough = is_rough and not (arrived or is_stuck)
            curvature = information = ((is_rough and score.rough) or score.information)()
            age, moved = 0, 0.0
            continue
        step = length * (_step(curvature, gradient, at_bound, damping) if damping else step)
        floor = np.where(is_positive & (length < 1), theta / 10, low)
        step = np.maximum(theta + step, floor) - theta
        found, age = score_at(theta + step), age + 1
        if found is None or not (found.value > score.value and np.isfinite(found.gradient()).all()):
            # First a shorter step, and then one that also turns toward the gradient.
            damping = max(10 * damping, 1e-4) if length < 1 else damping
            length = 1 / 3
            if damping > 1e12:
                return Summit(theta, score.value, information, distance < 1e-2)
            continue
        theta, score, length, damping = theta + step, found, 1, damping / 10 * (damping > 1e-9)
        # Powell's form of the BFGS update, which keeps the curvature positive.
        change, pushed = gradient - score.gradient(), curvature @ step
        expected, moved = pushed @ step, moved + np.sqrt(abs(pushed @ step))
        if change @ step < 0.2 * expected:
            change = pushed + 0.8 * expected / (expected - change @ step) * (change - pushed)
        if expected > 0:
            curvature = curvature + np.outer(change, change / (change @ step))
            curvature -= np.outer(pushed, pushed / expected)
    return Summit(theta, score.value, score.information(), False)


def _step(
    curvature: np.ndarray, gradient: np.ndarray, at_bound: np.ndarray, damping: float
) -> np.ndarray:
    held = at_bound & (gradient <= 0)
    while True:
        step, root = np.zeros(len(gradient)), inverse(curvature[np.ix_(~held, ~held)], damping)[0]
        step[~held] = root @ (gradient[~held] @ root)
        if not (blocked := at_bound & (step < 0)).any():
            return step
        held |= blocked


def inverse(information: np.ndarray, damping: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """A matrix R for which R Rᵀ inverts the information, in the directions that the data determine.

    Also return, for each parameter, whether it takes part in a direction that they do not.
    """
    information = np.nan_to_num(information, posinf=0, neginf=0)
    sizes = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
    scaled = information / sizes / sizes[:, None] + damping * np.eye(len(sizes))
    with contextlib.suppress(np.linalg.LinAlgError):  # Cholesky's factor is ten times as quick
        root = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(scaled), lower=True)[0].T
        if np.vdot(root, root) < 1 / _FLAT:
            return root / sizes[:, None], np.zeros(len(sizes), bool)
    values, vectors = np.linalg.eigh(scaled)
    known = values > _FLAT
    undetermined = np.linalg.norm(vectors[:, ~known], axis=1) > 1e-3
    return vectors[:, known] / np.sqrt(values[known]) / sizes[:, None], undetermined
