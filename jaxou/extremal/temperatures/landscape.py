"""Evaluate the objective of one search on any number of profiles, with few compilations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.extremal.temperatures.constraints import Constraints
from jaxou.extremal.temperatures.objective import Objective
from jaxou.extremal.temperatures.region import Region, variables
from jaxou.transforms.promotion import program

_VALUES_AT_ONCE = 256
_INVALID = np.finfo(np.float64).max
"""Stands for NaN on the way to the host. Invalid trials are normal, and `jax_debug_nans` would
stop at them."""

Tree = TypeVar("Tree")


class Evaluation(NamedTuple):
    """A batch of temperature profiles, with the objective and its gradient at each."""

    x: np.ndarray
    """The profiles in the scaled variables of region.py."""
    T: np.ndarray
    phi: np.ndarray
    """The objective. NaN where the process is invalid or the constraints could not be met."""
    gradient: np.ndarray
    """The gradient by x of the loss, which is Φ for a minimum and −Φ for a maximum."""
    free: np.ndarray
    """For each site, whether it can move: it is neither pinned nor pressed against a bound."""
    reduced: np.ndarray
    """The gradient along the constraints."""


@dataclass
class Candidate:
    """One profile on its way to an optimum."""

    point: Evaluation
    history: list[float]
    starts: int = 1
    """How many starts have led here."""
    settled: bool = False
    """Whether the second derivatives confirm an optimum, rather than a saddle or a plateau."""

    def move_to(self, point: Evaluation) -> None:
        self.point = point
        self.history.append(float(point.phi))


class Landscape:
    """An objective with its constraints. The loss, `sign` times the objective, is minimised."""

    def __init__(
        self, objective: Objective, constraints: Constraints, goal: str, batch: int
    ) -> None:
        self.objective, self.constraints, self.batch = objective, constraints, batch
        self.sign = np.float64(1 if goal == "min" else -1)
        self.sites = len(constraints.start)
        self.region = constraints.region(goal, objective.capacity)
        self.on_device: Region = jax.device_put(self.region)
        self.typical, self.negligible, self._floor = 1.0, -np.inf, 0.0

    def calibrate(self, values: np.ndarray) -> None:
        """Learn the objective's scale from its finite values at the starts.

        A dissipation is measured against itself, until it is `negligible` and counts as zero. Any
        other objective may pass through zero anywhere, so its size has a floor.
        """
        if self.objective.is_dissipation:
            self.typical = float(values.max())
            self.negligible = self._floor = 1e-22 * self.typical
        else:
            self.typical = float(np.median(abs(values)) or abs(values).max() or 1)
            self._floor = 1e-3 * self.typical

    def size(self, phi: np.ndarray) -> np.ndarray:
        """The scale against which a change in these values of the objective counts as small."""
        return np.maximum(abs(phi), self._floor)

    def visit(self, y: np.ndarray, free: np.ndarray | bool = True) -> Evaluation:
        """Project the rows of y onto the constraints, and evaluate the objective there.

        `free` is one mask for all, or one for each row of a whole batch.
        """
        mask = np.broadcast_to(free, (self.batch, y.shape[1]))

        def visit_batch(y: np.ndarray) -> Evaluation:
            x, T = _project(self.on_device, y, mask)
            phi, by_T = _with_gradient(self.objective, T)
            rest = _along_constraints(self.on_device, self.sign, x, T, phi, by_T)
            return Evaluation._make(map(np.asarray, (x, T, *rest)))

        return _in_batches(visit_batch, self.batch, y)

    def variables(self, T: np.ndarray) -> np.ndarray:
        """Convert profiles from T to x, and pad them."""
        return variables(self._padded(T), self.region.scale, self.region.unit, self.region.is_box)

    def losses(self, T: np.ndarray) -> np.ndarray:
        """The loss ±Φ of each profile, with no projection, or ∞ where the process is invalid."""
        phi = _in_batches(partial(_values, self.objective), _VALUES_AT_ONCE, self._padded(T))
        return np.where(np.isfinite(phi), self.sign * phi, np.inf)

    def curvature(self, point: Evaluation, sites: np.ndarray) -> np.ndarray:
        """The Hessian of the loss by x at these sites, from differences of exact gradients."""
        stretch = self.region.stretch(point.T)
        unit = float(self.region.unit)
        steps = np.finfo(point.T.dtype).eps ** (1 / 3) * min(unit, 1) ** (2 / 3) * point.T[sites]
        shifts = np.zeros((len(sites), len(point.T)))
        shifts[np.arange(len(sites)), sites] = steps
        T = np.concatenate([point.T + shifts, point.T - shifts])
        _, gradients = _in_batches(partial(_with_gradient, self.objective), self.batch, T)
        above, below = np.split(gradients, 2)
        widths = (point.T[sites] + steps) - (point.T[sites] - steps)
        scaled = stretch[sites, None] / widths[:, None] * (above - below)[:, sites] * stretch[sites]
        hessian = self.sign * (scaled + scaled.T) / 2
        return hessian + np.diag(unit * point.gradient[sites]) if self.region.is_box else hessian

    def _padded(self, T: np.ndarray) -> np.ndarray:
        extra = self.objective.capacity - T.shape[1]
        return np.pad(T, [(0, 0), (0, extra)], constant_values=self.constraints.scale)


def row(points: Evaluation, index: int) -> Evaluation:
    return Evaluation._make(x[index] for x in points)


def _in_batches(function: Callable[[np.ndarray], Tree], size: int, rows: np.ndarray) -> Tree:
    """Apply a function to the rows in batches of one size, so that it is compiled once."""
    filled = rows[np.minimum(np.arange(-(-len(rows) // size) * size), len(rows) - 1)]
    parts = [function(filled[i : i + size]) for i in range(0, len(filled), size)]

    def join(*pieces: Array) -> np.ndarray:
        whole = np.concatenate(pieces)[: len(rows)]
        return np.where(whole == _INVALID, np.nan, whole) if whole.dtype.kind == "f" else whole

    return jax.tree.map(join, *parts)


def _marked(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, _INVALID)


@program()
def _values(objective: Objective, T: Array) -> Array:
    return _marked(objective(T))


@program()
def _with_gradient(objective: Objective, T: Array) -> tuple[Array, Array]:
    """Φ and ∂Φ/∂T. The costliest program to compile, so every stage of the search shares it."""
    phi, pull = jax.vjp(objective, T)
    return _marked(phi), _marked(pull(jnp.ones_like(phi))[0])


@program()
@partial(jax.vmap, in_axes=(None, 0, 0))
def _project(region: Region, y: Array, free: Array) -> tuple[Array, Array]:
    x = region.project(y, free)
    return x, region.temperatures(x)


@program()
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0, 0))
def _along_constraints(
    region: Region, sign: Array, x: Array, T: Array, phi: Array, by_T: Array
) -> tuple[Array, Array, Array, Array]:
    """The objective, the gradient of the loss, the free sites, and the projected gradient."""
    gradient = sign * by_T * region.stretch(T) * region.weight
    valid = (phi != _INVALID) & (by_T != _INVALID).all() & jnp.isfinite(gradient).all()
    valid &= region.is_feasible(x)
    gradient = jnp.where(valid, gradient, 0)
    free = region.free_sites(x, gradient)
    return jnp.where(valid, phi, _INVALID), gradient, free, region.tangent(x, free, gradient)
