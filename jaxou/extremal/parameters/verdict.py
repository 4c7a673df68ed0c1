"""Judge where the search has ended: at an optimum, or else why not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxou.base.status import Status
from jaxou.extremal import newton
from jaxou.extremal.batches import length, take
from jaxou.extremal.parameters import curvature
from jaxou.extremal.parameters.position import Position
from jaxou.extremal.parameters.terrain import Terrain
from jaxou.extremal.request import spoken

_FAR = 6  # in x beyond its scale, from where an unknown may be on its way to infinity
_DISTANCES = 10.0 ** np.arange(-13, -1)
_TAIL = np.r_[1, -np.arange(1, 64) / 60]  # one step outward, and many inward
_NUMERICAL = Status.ILL_CONDITIONED, Status.NOT_CONVERGED, Status.OVERFLOW
"""These causes say that the solver has reached its limits, and not that the model has."""


class Judgement(NamedTuple):
    status: Status
    message: str
    residual: float


def judge(terrain: Terrain, points: Position, name: str) -> list[Judgement]:
    """The verdict on each feasible point, for an objective of this name."""
    size = terrain.size(points)
    found = curvature.examine(terrain.region, terrain.sign, points, size)
    # Where the objective and its slope both vanish, its curvature gives the scale. At a kink or an
    # edge that is huge, so the variation between the starts limits it.
    steepness = np.maximum(length(points.gradient * points.free), 1e-6 * abs(points.value))
    size = np.maximum(steepness, np.minimum(found.largest, terrain.variation[points.problem]))
    residuals = abs(points.reduced).max(axis=1) / size
    found = found._replace(drift=found.drift / size)
    return [
        Judgement(*_outcome(terrain, points, i, take(found, i), residual, name), residual)
        for i, residual in enumerate(residuals.tolist())
    ]


def _outcome(
    terrain: Terrain,
    points: Position,
    i: int,
    found: curvature.Curvature,
    residual: float,
    name: str,
) -> tuple[Status, str]:
    region, point, name = terrain.region, take(points, i), spoken(name)
    word, trend = ("minimum", "falling") if terrain.sign > 0 else ("maximum", "growing")
    outward = region.outward(point)
    far = outward > _FAR
    if (fading := _fading(terrain, points, i, found.flat & (outward > 0) & ~far)).any():
        far |= fading
    elif found.settled and residual <= newton.STATIONARY:
        # An objective that decays exponentially to 0 gets flat before an unknown gets far.
        decay = -np.sign(point.x) * point.reduced / abs(point.value)
        far = (far | ((outward > 2) & (1 < decay) & (decay < 1e3))) & (found.flat | ~point.free)
        if found.drift > 1e-3 and not far.any():
            return Status.NOT_CONVERGED, (
                "no multipliers exist at the best point, since the gradients of the constraints "
                "vanish there or cancel. Move a limit a little"
            )
        if not far.any():
            return Status.OK, f"a local {word}, the best that the starts found"

    cause, jumps = _ahead(terrain, points, i)
    # Very large parameters make a process unstable within round-off, and that is no edge.
    blows_up = length(point.reduced) > 1e3 * abs(point.value)
    if cause and cause not in _NUMERICAL and not jumps and (blows_up or not far.any()):
        if cause == Status.UNSTABLE:
            return cause, (
                f"the {word} is on the edge of stability: {name} keeps {trend} until the process "
                "becomes unstable. Give bounds, or constrain relaxation_time or spectral_gap"
            )
        return cause, (
            f"the {word} is on the edge of the model's domain: {name} keeps {trend} until the "
            f"process or a gradient fails with the status {cause.name}. Give bounds"
        )
    if far.any():
        k = int(np.argmax(far * outward))
        return Status.NOT_ATTAINED, (
            f"there is no {word}: {name} keeps {trend} as {region.unknowns.names[k]} → "
            f"{'∞' if point.x[k] > 0 else '−∞'}, so it is unbounded or its limit is not reached. "
            "Give bounds or a constraint"
        )
    if jumps:
        return Status.NOT_CONVERGED, (
            f"the search ended at a kink, where the gradient of {name} or of a constraint jumps, "
            f"so a {word} cannot be confirmed. The gap has kinks where eigenvalues meet, and "
            "relaxation_time is smooth"
        )
    reason = f"The solver fails beyond it with {cause.name}" if cause else "Try other starts"
    return Status.NOT_CONVERGED, (
        f"the search stalled at a residual of {residual:.1e}, short of a {word}. {reason}"
    )


def _fading(terrain: Terrain, points: Position, i: int, suspect: np.ndarray) -> np.ndarray:
    """Which of these unknowns have run out along a tail like exp(−x), until round-off hid the rest.

    Further out the loss is no worse. Further in it rises slowly, unlike at the rim of a plateau.
    """
    size = max(abs(points.value[i]), terrain.variation[points.problem[i]])
    fading = suspect & (abs(points.gradient[i]) < 1e-9 * size)
    for k in np.flatnonzero(fading):
        steps = _TAIL[:, None] * np.clip(points.x[i], -5, 5) * np.eye(len(fading))[k]
        near = terrain.step(take(points, np.full(len(steps), i)), steps)
        rise = (near.loss - points.loss[i]) / size
        in_tail = np.count_nonzero((rise > 1e-14) & (rise < 1e-7))
        fading[k] = rise[0] < 1e-14 and in_tail >= 3 and (rise > 1e-7).any()
    return fading


def _ahead(terrain: Terrain, points: Position, i: int) -> tuple[Status, bool]:
    """Look a little way downhill: why the process fails there, and whether the slope jumps."""
    reduced = points.reduced[i]
    steps = -_DISTANCES[:, None] * (reduced / length(reduced))
    rows = np.full(len(steps), i)
    _, status, change = curvature.slopes_near(terrain.region, terrain.sign, points, rows, steps)
    failures = [Status(int(code)) for code in status if code]
    cause = min(failures, key=lambda code: code in _NUMERICAL, default=Status.OK)
    # A smooth slope changes in proportion to the distance, and one with a kink all at once.
    turned = (change @ (steps[-1] / _DISTANCES[-1]))[status == 0]
    turned /= abs(reduced @ steps[-1] / _DISTANCES[-1])
    return cause, bool(((turned[:-1] > 0.1) & (turned[1:] < 3 * turned[:-1])).any())


def infeasible(terrain: Terrain, point: Position, names: Sequence[str]) -> Judgement:
    """The verdict on the point that came nearest to the constraints without meeting them."""
    region = terrain.region
    low, high = region.limits.lower[point.problem], region.limits.upper[point.problem]
    wanted = np.clip(point.levels, low, high)
    missed = [
        f"{spoken(name)} = {level:.10g} instead of {goal:.10g}"
        for name, level, goal in zip(names[1:], point.levels, wanted, strict=True)
        if abs(level - goal) > 1e-10 * abs(goal)
    ]
    reason = f"the nearest that the search came has {' and '.join(missed)}"
    if (low > high).any():
        reason = (
            f"the lower limit of {spoken(names[1 + (low > high).argmax()])} is above its upper one"
        )
    return Judgement(Status.INFEASIBLE, f"the constraints cannot be met: {reason}", np.nan)
