"""The objective along the constraints, as the descent and Newton's method see it."""

import numpy as np

from jaxou.extremal.batches import length
from jaxou.extremal.parameters import curvature
from jaxou.extremal.parameters.position import Position, Sample
from jaxou.extremal.parameters.projection import Polyhedron, applied, combined, project
from jaxou.extremal.parameters.region import LONGEST_STEP, FeasibleSet, norm


class Terrain:
    """A `Surface` for all problems of a front. Its loss is `sign` times the objective."""

    def __init__(self, region: FeasibleSet, sign: float, variation: np.ndarray) -> None:
        """`variation` is by how much the objective differs between the starts of each problem."""
        self.region, self.sign, self.variation = region, sign, variation

    def loss(self, points: Position) -> np.ndarray:
        return points.loss

    def size(self, points: Position) -> np.ndarray:
        value, variation = abs(points.value), self.variation[points.problem]
        floor = np.maximum(np.minimum(value, variation), 1e-6 * np.maximum(value, variation))
        return np.fmax(length(points.gradient * points.free), floor)

    def ends(self, loss: np.ndarray, first: np.ndarray) -> np.ndarray:
        return np.zeros(len(loss), bool)

    def tangent(self, points: Position, vectors: np.ndarray) -> np.ndarray:
        return points.free * vectors - applied(
            points.inverse, applied(points.normals, points.free * vectors)
        )

    def longest_step(self, points: Position) -> np.ndarray:
        return np.array(LONGEST_STEP)

    def step(self, points: Position, steps: np.ndarray) -> Position:
        at = self.region.sample(points.problem, points.x + steps)
        return self._located(at, self.region.restore(at, points.free, points.held, patient=False))

    def visit(self, problem: np.ndarray, x: np.ndarray) -> Position:
        """Go from any x to the constraints, or else as near to them as it gets."""
        at = self.region.sample(problem, x)
        free, held = np.ones(x.shape, bool), np.full_like(at.levels, np.nan)
        return self._located(at, self.region.restore(at, free, held, patient=True))

    def newton_step(self, points: Position) -> tuple[np.ndarray, np.ndarray]:
        found = curvature.examine(self.region, self.sign, points, self.size(points))
        return found.step, found.settled

    def _located(self, at: Sample, feasible: np.ndarray) -> Position:
        """Find the bounds and constraints that the loss presses against, and their multipliers."""
        region, gradient = self.region, self.sign * at.gradient * feasible[:, None]
        low, high = region.limits.lower[at.problem], region.limits.upper[at.problem]
        lower = np.where(at.x <= region.lower[at.problem], 0, -np.inf)
        upper = np.where(at.x >= region.upper[at.problem], 0, np.inf)
        slack, norms, steepness = region.slack(at), norm(at.normals), length(gradient)[:, None]
        at_low, at_high = at.levels <= low + slack, at.levels >= high - slack
        normals, downhill = at.normals / norms[..., None], -gradient / steepness
        sides = np.where(at_low, 0, -np.inf), np.where(at_high, 0, np.inf)
        _, forces = project(downhill, Polyhedron(lower, upper, normals, *sides))
        pushed = downhill - combined(forces, normals)
        free = (lower <= pushed) & (pushed <= upper)
        holds = (forces != 0) | (low == high)
        inverse = np.linalg.pinv(normals * free[:, None] * holds[..., None], 1e-10)
        inverse *= free[..., None] * holds[:, None]
        forces += combined(pushed, inverse)  # which takes the softness out of them
        multipliers = forces * steepness / norms
        held = np.where(holds, np.where(at_high & ((forces > 0) | ~at_low), high, low), np.nan)
        # What is left of a violation must not pass for a gain.
        gained = np.where(holds, multipliers * (at.levels - held), 0).sum(axis=1)
        loss = np.where(feasible, self.sign * at.value + gained, np.nan)
        reduced = free * (gradient + combined(multipliers, at.normals))
        return Position(*at, loss, free, held, multipliers, inverse / norms[:, None], reduced)
