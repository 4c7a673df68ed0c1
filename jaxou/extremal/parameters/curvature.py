"""Newton's step along the constraints, from differences of exact gradients."""

from typing import NamedTuple

import numpy as np

from jaxou.extremal.batches import length, stack, take
from jaxou.extremal.newton import SHORT
from jaxou.extremal.parameters.position import Position
from jaxou.extremal.parameters.projection import Polyhedron, combined, project_one
from jaxou.extremal.parameters.region import LONGEST_STEP, FeasibleSet, norm

_WIDTHS = 6e-6, 6e-8, 6e-10, 6e-12
_NOISE = 1e-10  # of a curvature, relative to the largest


class Curvature(NamedTuple):
    """What the second derivatives say at each point."""

    step: np.ndarray
    settled: np.ndarray
    """Whether the slope vanishes within a short distance, or is round-off where it is flat."""
    largest: np.ndarray
    """The largest second derivative."""
    drift: np.ndarray
    """How much the slope would change if the held constraints were met exactly."""
    flat: np.ndarray
    """For each unknown, whether it takes part in a direction with next to no curvature."""


def examine(region: FeasibleSet, sign: float, points: Position, size: np.ndarray) -> Curvature:
    """Find Newton's step at each point, where the loss has this size."""
    hessians = _hessians(region, sign, points, size)
    return stack([_step(region, take(points, i), H, size[i]) for i, H in enumerate(hessians)])


def slopes_near(
    region: FeasibleSet, sign: float, points: Position, rows: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step away from some points. Return x, the status, and the change in `reduced`."""
    at = region.sample(points.problem[rows], points.x[rows] + steps)
    change = sign * (at.gradient - points.gradient[rows])
    change += combined(points.multipliers[rows], at.normals - points.normals[rows])
    return at.x, at.status, np.where(at.status[:, None], 0, change * points.free[rows])


def _hessians(region: FeasibleSet, sign: float, points: Position, size: np.ndarray) -> np.ndarray:
    """Central differences, made narrower where they reach across a sharp bend or an edge."""
    n = points.x.shape[1]
    hessians = np.zeros((len(size), n, n))
    rows, unknown = np.nonzero(points.free)
    for width in _WIDTHS:
        if not len(rows):
            break
        steps = width * np.eye(n)[unknown]
        x, status, change = slopes_near(
            region, sign, points, np.r_[rows, rows], np.r_[steps, -steps]
        )
        valid = (status == 0).reshape(2, -1)
        x = x.reshape(2, -1, n)[:, np.arange(len(rows)), unknown]
        up, down = abs(x - points.x[rows, unknown]) * valid
        above, below = np.split(change, 2)
        span = np.where(up + down > 0, up + down, 1)
        hessians[rows, unknown] = (above - below) / span[:, None]
        bend = length(above * down[:, None] + below * up[:, None]) / width
        again = ~valid.all(axis=0) | (bend > 1e-2 * length(above - below) + 1e-9 * size[rows])
        rows, unknown = rows[again], unknown[again]
    return (hessians + hessians.mT) / 2


def _step(region: FeasibleSet, point: Position, hessian: np.ndarray, size: float) -> Curvature:
    # Stiff unknowns get smaller units, so that their round-off does not hide the soft ones.
    hessian, slope = hessian / size, point.reduced / size
    units = np.diag(np.maximum(abs(hessian.diagonal()), 1) ** -0.5)[:, point.free]
    held = ~np.isnan(point.held)
    normals = point.normals[held] @ units
    _, lengths, directions = np.linalg.svd(normals / norm(normals)[:, None])
    basis = units @ directions[np.count_nonzero(lengths > 1e-10) :].T
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    modes, noise = basis @ vectors, _NOISE * abs(values).max(initial=1)
    slopes, reach = slope @ modes, length(modes.T)
    is_flat = abs(values) < 1e3 * noise
    slopes[is_flat & (abs(slopes) < 1e-11 + 1e-14 * abs(point.value) / size)] = 0
    stiffness = np.maximum(abs(values), np.maximum(noise, abs(slopes) * reach / LONGEST_STEP))
    step = -modes @ (slopes / stiffness)
    settled = length(step) <= SHORT
    if values.size and values[0] < -1e3 * noise:  # a saddle, where the gradient alone would stay
        step -= np.copysign(0.5, slopes[0]) * modes[:, 0]
    whitened = modes / np.sqrt(stiffness)
    step = _within_limits(region, point, step, whitened)
    step *= min(1, LONGEST_STEP / length(step))
    drift = size * length(hessian @ point.correction())
    flat = length(modes[:, is_flat] / reach[is_flat]) > 0.01
    return Curvature(step, settled, size * abs(hessian).max(), drift, flat)


def _within_limits(
    region: FeasibleSet, point: Position, step: np.ndarray, whitened: np.ndarray
) -> np.ndarray:
    """Bend the step at the bounds and constraints that it would cross, at the least cost in loss.

    A unit of each column of `whitened` costs the same.
    """
    i, loose = point.problem, np.isnan(point.held)
    rows = np.vstack([np.eye(len(step)), point.normals[loose]])
    reached = np.r_[point.x, point.levels[loose]] + rows @ step
    low = np.r_[region.lower[i], region.limits.lower[i, loose]] - reached
    high = np.r_[region.upper[i], region.limits.upper[i, loose]] - reached
    norms = norm(rows @ whitened)
    movable = norms > 1e-12 * length(rows) * abs(whitened).max(initial=1e-200)
    slack = np.r_[0 * step, region.slack(point)[loose]]
    if not (movable & (np.maximum(low, -high) > slack)).any():
        return step
    normals, norms = (rows @ whitened)[movable], norms[movable]
    anywhere = np.full(whitened.shape[1], np.inf)
    room = low[movable] / norms, high[movable] / norms
    within = Polyhedron(-anywhere, anywhere, normals / norms[:, None], *room)
    return step + whitened @ project_one(np.zeros_like(anywhere), within)[0]
