"""Finish a descent with Newton's method along the constraints.

This reaches round-off, where comparing values no longer can. It also tells an optimum from a
saddle, and from a plateau that runs off to infinity: there the gradient fades, but Newton's step
stays long.
"""

import numpy as np

from jaxou.extremal.batches import length, put, take
from jaxou.extremal.surface import Point, Surface

SHORT = 1e-5
"""Where Newton's step is shorter than this, the optimum is at hand."""
STATIONARY = 1e-7
"""The largest slope along the constraints at an optimum, relative to the objective's size."""

_EPS = np.finfo(float).eps
_MAX_STEPS = 100
_MAX_FEEBLE = 4
# A saddle can be left on either side, and a bound may block one of them.
_FRACTIONS = np.ones(1), np.array([*0.25 ** np.arange(1, 8), -1, -1 / 16])


def residual(point: Point, size: float | np.ndarray) -> float:
    """The largest derivative along the constraints, divided by the objective's size."""
    slope = float(abs(point.reduced).max())
    return slope and slope / float(size)


def polish(
    surface: Surface[Point], points: Point, histories: list[list[float]]
) -> tuple[Point, np.ndarray]:
    """Move each point to the optimum nearby. Tell whether the curvature confirms it as one."""
    rows = np.arange(len(points.x))
    points, settled, feeble = take(points, rows), np.zeros(len(rows), bool), np.zeros_like(rows)
    for _ in range(_MAX_STEPS):
        here = take(points, rows)
        steps, settled[rows] = surface.newton_step(here)
        level = length(here.reduced) < 1e4 * _EPS * surface.size(here)
        waiting = (
            steps.any(axis=1) & ~(level & (length(steps) <= SHORT)) & (feeble[rows] < _MAX_FEEBLE)
        )
        moved = np.zeros_like(waiting)
        for fractions in _FRACTIONS:
            if not (tried := np.flatnonzero(waiting & ~moved)).size:
                break
            old = take(here, tried.repeat(len(fractions)))
            shortened = (steps[tried, None] * fractions[:, None]).reshape(old.x.shape)
            trials, loss = surface.step(old, shortened), surface.loss(old)
            gain = (loss - surface.loss(trials)) / np.maximum(surface.size(old), abs(loss))
            flatter = length(trials.reduced) < length(old.reduced) / 2
            useful = (gain > _EPS**0.75) | (flatter & (gain > -(_EPS**0.6)))
            useful = useful.reshape(len(tried), -1)
            moved[tried] = found = useful.any(axis=1)
            first = (len(fractions) * np.arange(len(tried)) + useful.argmax(axis=1))[found]
            changed = rows[tried[found]]
            put(points, changed, take(trials, first))
            # At a kink such steps would go on for ever.
            feeble[changed] = (feeble[changed] + 1) * (~flatter & (gain < STATIONARY))[first]
            for i in changed:
                histories[i].append(float(points.value[i]))
        if not (rows := rows[moved]).size:
            break
    return points, settled
