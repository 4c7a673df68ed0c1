"""Finish a descent with Newton's method along the constraints.

This reaches round-off, where comparing values of Φ no longer can. It also tells an optimum from a
saddle, and from a plateau that runs off to T = 0 or ∞: there the gradient fades, but Newton's step
stays long.
"""

import numpy as np

from jaxou.extremal.temperatures.landscape import Candidate, Evaluation, Landscape, row

_MAX_STEPS = 60
_FRACTIONS = 0.5 ** np.arange(0, 16, 2)
_SHORT = 1e-5


def residual(point: Evaluation, size: float | np.ndarray) -> float:
    """The largest derivative along the constraints, divided by the objective's size."""
    slope = float(abs(point.reduced).max())
    return slope and slope / float(size)


def polish(landscape: Landscape, candidate: Candidate) -> None:
    """Move the candidate to the optimum nearby."""
    eps = np.finfo(candidate.point.x.dtype).eps
    for _ in range(_MAX_STEPS):
        point, size = candidate.point, landscape.size(candidate.point.phi)
        if point.phi <= landscape.negligible and landscape.sign > 0:
            candidate.settled = True
            return
        step = _step(landscape, point)
        candidate.settled = bool(abs(step).max() <= _SHORT)
        if not step.any() or (candidate.settled and residual(point, size) < 1e4 * eps):
            return
        trials = landscape.visit(point.x + _FRACTIONS[:, None] * step, point.free)
        gain = landscape.sign * (point.phi - trials.phi) / size
        flatter = abs(trials.reduced).max(axis=1) < abs(point.reduced).max() / 2
        useful = (gain > eps**0.75) | (flatter & (gain > -(eps**0.6)))
        if not useful.any():
            return
        candidate.move_to(row(trials, int(useful.argmax())))


def _step(landscape: Landscape, point: Evaluation) -> np.ndarray:
    """Newton's step along the constraints, turned downhill where the curvature is negative."""
    region, sites = landscape.region, np.flatnonzero(point.free)
    step = np.zeros_like(point.x)
    if not len(sites):
        return step
    hessian, basis = landscape.curvature(point, sites), np.eye(len(sites))
    if not np.isfinite(hessian).all():  # at the edge of the model's domain
        return -point.reduced / max(abs(point.reduced).max(), np.finfo(step.dtype).tiny)
    if not region.is_box:
        x = point.x[: landscape.sites]
        normals = np.stack([region.fixed_mean * np.ones_like(x), region.fixed_std * (x - x.mean())])
        multiplier = np.linalg.lstsq(normals[:, sites].T, point.gradient[sites], rcond=1e-10)[0][1]
        hessian = hessian - multiplier * (basis - 1 / len(x))
        _, lengths, directions = np.linalg.svd(normals[:, sites])
        basis = directions[np.count_nonzero(lengths > 1e-10 * (1 + lengths.max())) :].T
    if not basis.size:
        return step

    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    noise = np.finfo(step.dtype).eps ** 0.6 * max(
        abs(values).max(), float(landscape.size(point.phi))
    )
    if noise == 0:
        return step
    amounts = -(vectors.T @ basis.T @ point.reduced[sites]) / np.maximum(abs(values), noise)
    if values[0] < -1e3 * noise:  # a saddle, where the gradient alone would stay
        amounts[0] += np.copysign(0.5, amounts[0])
    step[sites] = basis @ vectors @ amounts
    longest = 2 * (1 if region.is_box else point.T.max() / float(region.scale)) / float(region.unit)
    return step * longest / max(abs(step).max(), longest)
