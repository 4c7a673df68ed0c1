"""Fisher's scoring: Newton's method with the information in place of the Hessian.

It does not depend on the units of the parameters, and it ends with their covariance at hand.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxou.fitting.likelihood.scores import Score

_EVALUATIONS = 200
_CLOSE = 1e-5
"""The climb ends within this squared distance of the maximum, measured in standard errors."""
_FLAT = 1e-11


class Summit(NamedTuple):
    """The parameters at which a climb ended, and the log-likelihood there."""

    theta: np.ndarray
    score: Score
    converged: bool


def climb(
    score_at: Callable[[np.ndarray], Score | None], theta: np.ndarray, score: Score, low: np.ndarray
) -> Summit:
    """Maximise the log-likelihood under theta ≥ low, from a theta whose `score` is known."""
    curvature, length, damping = score.information, 1.0, 0.0
    for _ in range(_EVALUATIONS):
        gradient = score.gradient
        step = _step(score.information, gradient, theta <= low, 0)
        if (distance := gradient @ step) < _CLOSE + 1e-13 * abs(score.value):
            return Summit(theta, score, True)
        step = length * _step(curvature, gradient, theta <= low, damping)
        step = np.maximum(theta + step, low) - theta
        found = score_at(theta + step)
        if found is None or not found.value > score.value:
            # First a shorter step, and then one that also turns toward the gradient.
            length /= 3
            damping = max(10 * damping, 1e-4) if length < 0.01 else damping
            if length < 1e-12:
                return Summit(theta, score, distance < 1e-2)
            continue
        theta, score, curvature = theta + step, found, found.information
        length, damping = min(1, 3 * length), damping / 100
        # The information is the curvature only if the model is right. A BFGS update corrects it.
        change, pushed = gradient - score.gradient, curvature @ step
        if distance < 10 and change @ step > 0.1 * pushed @ step > 0:
            curvature = curvature + np.outer(change, change) / (change @ step)
            curvature -= np.outer(pushed, pushed) / (pushed @ step)
    return Summit(theta, score, False)


def _step(
    curvature: np.ndarray, gradient: np.ndarray, at_bound: np.ndarray, damping: float
) -> np.ndarray:
    held = at_bound & (gradient <= 0)
    while True:
        step = np.zeros(len(gradient))
        step[~held] = inverse(curvature[np.ix_(~held, ~held)], damping)[0] @ gradient[~held]
        if not (blocked := at_bound & (step < 0)).any():
            return step
        held |= blocked


def inverse(information: np.ndarray, damping: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """Invert Fisher's information in the directions that the data determine.

    Also return, for each parameter, whether it takes part in a direction that they do not.
    """
    sizes = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
    values, vectors = np.linalg.eigh(information / sizes / sizes[:, None])
    known = values > _FLAT
    scaled = vectors[:, known] / sizes[:, None]
    undetermined = (abs(vectors[:, ~known]) > 0.03).any(axis=1)
    return scaled / (values[known] + damping) @ scaled.T, undetermined
