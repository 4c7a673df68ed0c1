"""The host's view of one problem: evaluate any number of profiles with a few compiled shapes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxou.extremal import descent
from jaxou.extremal.constraints import Constraints
from jaxou.extremal.descent import Point
from jaxou.extremal.objective import Objective
from jaxou.extremal.region import Region

_VALUES_AT_ONCE = 256


@dataclass
class Candidate:
    """One profile on its way to an optimum."""

    point: Point
    history: list[float]
    starts: int = 1
    """How many starts have led here."""
    settled: bool = False
    """Whether the second derivatives confirm an optimum, rather than a saddle or a plateau."""

    def move_to(self, point: Point) -> None:
        self.point = point
        self.history.append(float(point.phi))


class Landscape:
    def __init__(
        self, objective: Objective, constraints: Constraints, goal: str, batch: int
    ) -> None:
        self.objective, self.constraints, self.batch = objective, constraints, batch
        self.sign = np.float64(1 if goal == "min" else -1)
        self.sites = len(constraints.start)
        self.region: Region = jax.device_put(constraints.region(goal, objective.capacity))

    def visit(self, y: np.ndarray, free: np.ndarray | bool = True) -> Point:
        """Project and evaluate, in the variables of the search."""
        mask = np.broadcast_to(free, (self.batch, y.shape[1]))
        visit = partial(descent.visit, self.objective, self.region, self.sign, free=mask)
        return _in_batches(visit, self.batch, y)

    def variables(self, T: np.ndarray) -> np.ndarray:
        return _in_batches(_variables, self.batch, self._padded(T), self.region)

    def stretch(self, T: np.ndarray) -> np.ndarray:
        return np.asarray(_stretch(self.region, T))

    def losses(self, T: np.ndarray) -> np.ndarray:
        """±Φ for profiles taken as they are, and ∞ where the process is invalid."""
        phi = _in_batches(_values, _VALUES_AT_ONCE, self._padded(T), self.objective)
        return np.where(np.isfinite(phi), self.sign * phi, np.inf)

    def curvature(self, point: Point, sites: np.ndarray) -> np.ndarray:
        """The Hessian of the loss in those variables, from differences of exact gradients."""
        stretch = self.stretch(point.T)
        unit = float(self.region.unit)
        steps = np.finfo(point.T.dtype).eps ** (1 / 3) * min(unit, 1) ** (2 / 3) * point.T[sites]
        shifts = np.zeros((len(sites), len(point.T)))
        shifts[np.arange(len(sites)), sites] = steps
        T = np.concatenate([point.T + shifts, point.T - shifts])
        above, below = np.split(_in_batches(_gradients, self.batch, T, self.objective), 2)
        widths = (point.T[sites] + steps) - (point.T[sites] - steps)
        scaled = stretch[sites, None] / widths[:, None] * (above - below)[:, sites] * stretch[sites]
        hessian = self.sign * (scaled + scaled.T) / 2
        return hessian + np.diag(unit * point.gradient[sites]) if self.region.is_box else hessian

    def _padded(self, T: np.ndarray) -> np.ndarray:
        extra = self.objective.capacity - T.shape[1]
        return np.pad(T, [(0, 0), (0, extra)], constant_values=self.constraints.scale)


def row(points: Point, index: int) -> Point:
    return Point(*(np.asarray(x)[index] for x in points))


def _in_batches(function: Callable[..., Any], size: int, rows: np.ndarray, *shared: Any) -> Any:
    filled = rows[np.minimum(np.arange(-(-len(rows) // size) * size), len(rows) - 1)]
    parts = [function(*shared, filled[i : i + size]) for i in range(0, len(filled), size)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(rows)], *parts)


_variables = jax.jit(Region.variables)
_stretch = jax.jit(Region.stretch)
_values = jax.jit(Objective.__call__)


@jax.jit
def _gradients(objective: Objective, T: Array) -> Array:
    return jax.grad(lambda T: objective(T).sum())(T)
