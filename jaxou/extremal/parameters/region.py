"""The parameters that meet the constraints, and the way back to them from anywhere else.

The variables are x = asinh(v / scale). Such an x passes through 0 as v does, and far from 0 it
changes v by a factor, so that a few steps cover many decades.
"""

import numpy as np

from jaxou.extremal.batches import length, put, take
from jaxou.extremal.parameters.position import Position, Sample
from jaxou.extremal.parameters.projection import SOFTNESS, Polyhedron, applied, project
from jaxou.extremal.parameters.quantities import Quantities
from jaxou.extremal.parameters.statement import Limits

LONGEST_STEP = 2.0
_WALL = 40  # in x beyond the coarse scale, where a bound is missing
_PATIENT_STEPS, _QUICK_STEPS = 150, 8
_TOLERANCE = 1e-10


class FeasibleSet:
    """The bounds and constraints of all problems of a front, in the variables x."""

    def __init__(
        self, quantities: Quantities, limits: Limits, start: np.ndarray, scales: np.ndarray
    ) -> None:
        self.quantities, self.limits, self.unknowns = quantities, limits, quantities.unknowns
        self.scale, coarse = scales
        self.extent = np.log(coarse / self.scale)
        """The x at which the last of the quantities responds."""
        self.start = np.arcsinh(start / self.scale)
        lower, upper = (
            np.arcsinh(v / self.scale) for v in (self.unknowns.lower, self.unknowns.upper)
        )
        self.lower = np.where(np.isinf(lower), -self.extent - _WALL, lower)
        self.upper = np.where(np.isinf(upper), self.extent + _WALL, upper)
        self.typical = np.ones_like(limits.lower)
        """The size of each constrained quantity at the starts, which a limit of 0 does not tell."""

    def unknowns_at(self, problem: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Convert x to the caller's units. At a bound, that is exactly the caller's number."""
        lower, upper = self.unknowns.lower, self.unknowns.upper
        v = np.clip(self.scale[problem] * np.sinh(x), lower, upper)
        v = np.where((x <= self.lower[problem]) & np.isfinite(lower), lower, v)
        return np.where((x >= self.upper[problem]) & np.isfinite(upper), upper, v)

    def outward(self, at: Position) -> np.ndarray:
        """How far each x is beyond its coarse scale, or 0 on a side that has a bound."""
        is_open = np.isinf(np.where(at.x > 0, self.unknowns.upper, self.unknowns.lower))
        return is_open * (abs(at.x) - self.extent[at.problem])

    def sample(self, problem: np.ndarray, x: np.ndarray) -> Sample:
        """Evaluate the quantities at x, moved to any bound that it is beyond or all but on."""
        lower, upper = self.lower[problem], self.upper[problem]
        near = 1e-14 * abs(x) + 1e-16 * np.minimum(upper - lower, 1)
        x = np.where(x <= lower + near, lower, np.where(x >= upper - near, upper, x))
        values, gradients, status = self.quantities(self.unknowns_at(problem, x))
        gradients *= (self.scale[problem] * np.cosh(x))[:, None]
        gradients[status != 0], values[status != 0] = 0, np.nan
        rest = values[:, 0], gradients[:, 0], values[:, 1:], gradients[:, 1:]
        return Sample(problem.copy(), x, status, *rest)

    def size(self, at: Sample | Position) -> np.ndarray:
        """The scale of each constraint: its nearer limit, or its typical size if that is 0."""
        low, high = self.limits.lower[at.problem], self.limits.upper[at.problem]
        limit = abs(np.where(at.levels - low < high - at.levels, low, high))
        return np.where((limit > 0) & np.isfinite(limit), limit, self.typical[at.problem])

    def slack(self, at: Sample | Position) -> np.ndarray:
        """By how much each constraint may be missed: by the tolerance, and by round-off."""
        round_off = 1e-13 * abs(at.levels) + 1e-15 * applied(abs(at.normals), abs(at.x))
        return _TOLERANCE * np.minimum(length(at.normals), self.size(at)) + round_off

    def restore(self, at: Sample, free: np.ndarray, held: np.ndarray, patient: bool) -> np.ndarray:
        """Move the points onto the constraints by Gauss and Newton's method, and tell which arrive.

        Only `free` unknowns move, and a constraint that is `held` at a number keeps that value.
        Unless the method is `patient`, it gives up where a step does not halve the distance.
        """
        low = np.where(np.isnan(held), self.limits.lower[at.problem], held)
        high = np.where(np.isnan(held), self.limits.upper[at.problem], held)
        lower = np.where(free, self.lower[at.problem], at.x)
        upper = np.where(free, self.upper[at.problem], at.x)
        radius, softness = np.full(len(low), LONGEST_STEP), np.full(len(low), SOFTNESS)
        possible = (at.status == 0) & (low <= high).all(axis=1)
        for steps_left in range(_PATIENT_STEPS if patient else _QUICK_STEPS, -1, -1):
            excess = at.levels - np.clip(at.levels, low, high)
            met = possible & (abs(excess) <= self.slack(at)).all(axis=1)
            (rows,) = np.nonzero(possible & ~met & (radius > 1e-13))
            if not (len(rows) and steps_left):
                break
            here = take(at, rows)
            norms = np.maximum(norm(here.normals), 1e-12 * abs(excess[rows]))
            room = [(side[rows] - here.levels) / norms for side in (low, high)]
            normals = here.normals / norms[..., None]
            within = Polyhedron(lower[rows] - here.x, upper[rows] - here.x, normals, *room)
            step, _ = project(0 * here.x, within, softness[rows])
            taken = np.minimum(length(step), radius[rows])
            trial = self.sample(here.problem, here.x + step * (taken / length(step))[:, None])
            left = trial.levels - np.clip(trial.levels, low[rows], high[rows])
            ratio = norm(left / norms) / norm(excess[rows] / norms)
            # Near equilibrium even the longest step may change less than round-off.
            better = (ratio < 1) | ((ratio < 1 + 1e-14) & (taken == LONGEST_STEP))
            better &= (trial.status == 0) & (patient or ratio < 0.5)
            put(at, rows[better], take(trial, better))
            wider = np.minimum(2 * radius[rows], LONGEST_STEP)
            radius[rows] = np.where(better, wider, patient * taken / 4)
            softer = np.clip(30 * softness[rows], 1e-4, 1)
            softness[rows] = np.where(better, np.maximum(softness[rows] / 30, SOFTNESS), softer)
        return met


def norm(vectors: np.ndarray) -> np.ndarray:
    """The Euclidean length along the last axis. It is never quite 0, and cannot overflow."""
    largest = length(vectors)
    return largest * np.maximum(np.linalg.norm(vectors / largest[..., None], axis=-1), 1)
