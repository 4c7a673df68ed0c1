"""Evaluate the objective of one search on any number of profiles, with few compilations."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.extremal.batches import INVALID, in_batches, length, marked, take
from jaxou.extremal.descent import LocalLoss
from jaxou.extremal.newton import SHORT
from jaxou.extremal.temperatures.constraints import Constraints
from jaxou.extremal.temperatures.objective import Objective
from jaxou.extremal.temperatures.region import Region, variables
from jaxou.transforms.promotion import program

_EPS = float(np.finfo(float).eps)
_VALUES_AT_ONCE = 256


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

    @property
    def value(self) -> np.ndarray:
        return self.phi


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
    """An objective with its constraints. It is a `Surface`, whose loss is ± the objective."""

    def __init__(
        self, objective: Objective, constraints: Constraints, goal: str, batch: int
    ) -> None:
        self.objective, self.constraints, self.batch = objective, constraints, batch
        self.sign = np.float64(1 if goal == "min" else -1)
        self.sites = len(constraints.start)
        self.region = constraints.region(goal, objective.capacity)
        self._on_device = _moved((self.region, self.sign))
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

    def size(self, points: Evaluation) -> np.ndarray:
        return np.maximum(abs(points.phi), self._floor)

    def loss(self, points: Evaluation) -> np.ndarray:
        return self.sign * points.phi

    def ends(self, loss: np.ndarray, first: np.ndarray) -> np.ndarray:
        return self.objective.is_dissipation & (abs(loss) < _EPS * abs(first))

    def tangent(self, points: Evaluation, vectors: np.ndarray) -> np.ndarray:
        return self.region.tangent(points.x, points.free, vectors)

    def longest_step(self, points: Evaluation) -> np.ndarray:
        return self.region.longest_step(points.T)

    def step(self, points: Evaluation, steps: np.ndarray) -> Evaluation:
        return self.visit(points.x + steps, points.free)

    def visit(
        self, y: np.ndarray, free: np.ndarray | bool = True, shift: np.ndarray | float = 0
    ) -> Evaluation:
        """Project the rows of y onto the constraints, shift T, and evaluate the objective there."""
        given = np.empty((len(y), 3, y.shape[1]))
        given[:, 0], given[:, 1], given[:, 2] = y, free, shift
        (found,) = in_batches(partial(_visit, self.objective, *self._on_device), self.batch, given)
        x, T, phi, gradient, free, reduced = found.swapaxes(0, 1)
        return Evaluation(x, T, phi[:, 0], gradient, free > 0, reduced)

    def local_loss(self) -> LocalLoss:
        return jax.tree_util.Partial(_local_loss, self.objective, *self._on_device)

    def variables(self, T: np.ndarray) -> np.ndarray:
        """Convert profiles from T to x, and pad them."""
        return variables(self._padded(T), self.region.scale, self.region.unit, self.region.is_box)

    def losses(self, T: np.ndarray) -> np.ndarray:
        """The loss ±Φ of each profile, with no projection, or ∞ where the process is invalid."""
        (phi,) = in_batches(partial(_values, self.objective), _VALUES_AT_ONCE, self._padded(T))
        return np.where(np.isfinite(phi), self.sign * phi, np.inf)

    def newton_step(self, points: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        steps = np.zeros_like(points.x)
        for i in np.flatnonzero((points.phi > self.negligible) | (self.sign < 0)):
            steps[i] = self._newton_step(take(points, i))
        return steps, length(steps) <= SHORT

    def _newton_step(self, point: Evaluation) -> np.ndarray:
        """Newton's step along the constraints, turned downhill where the curvature is negative."""
        region, sites, step = self.region, np.flatnonzero(point.free), np.zeros_like(point.x)
        if not len(sites):
            return step
        hessian, basis = self._curvature(point, sites), np.eye(len(sites))
        if not np.isfinite(hessian).all():  # at the edge of the model's domain
            return -point.reduced / length(point.reduced)
        if not region.is_box:
            x = point.x[: self.sites]
            normals = np.stack([region.fixed_mean + 0 * x, region.fixed_std * (x - x.mean())])
            multipliers = np.linalg.lstsq(normals[:, sites].T, point.gradient[sites], 1e-10)[0]
            hessian = hessian - multipliers[1] * (basis - 1 / len(x))
            _, lengths, directions = np.linalg.svd(normals[:, sites])
            basis = directions[np.count_nonzero(lengths > 1e-10 * (1 + lengths.max())) :].T
        if not basis.size:
            return step

        values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
        noise = _EPS**0.6 * max(abs(values).max(), float(self.size(point)))
        if noise == 0:
            return step
        amounts = -(vectors.T @ (basis.T @ point.reduced[sites])) / np.maximum(abs(values), noise)
        if values[0] < -1e3 * noise:  # a saddle, where the gradient alone would stay
            amounts[0] += np.copysign(0.5, amounts[0])
        step[sites] = basis @ (vectors @ amounts)
        longest = region.longest_step(point.T)
        return step * longest / max(abs(step).max(), longest)

    def _curvature(self, point: Evaluation, sites: np.ndarray) -> np.ndarray:
        """The Hessian of the loss by x at these sites, from differences of exact gradients."""
        stretch = self.region.stretch(point.T)
        unit = float(self.region.unit)
        steps = _EPS ** (1 / 3) * min(unit, 1) ** (2 / 3) * point.T[sites]
        shifts = np.zeros((len(sites), len(point.T)))
        shifts[np.arange(len(sites)), sites] = steps
        y = np.tile(point.x, (2 * len(sites), 1))
        near = self.visit(y, False, np.concatenate([shifts, -shifts]))
        by_T = near.gradient / self.region.stretch(near.T) + 0 * near.phi[:, None]
        above, below = np.split(by_T, 2)
        widths = np.subtract(*np.split(near.T, 2))[np.arange(len(sites)), sites]
        scaled = stretch[sites, None] / widths[:, None] * (above - below)[:, sites] * stretch[sites]
        hessian = (scaled + scaled.T) / 2
        return hessian + np.diag(unit * point.gradient[sites]) if self.region.is_box else hessian

    def _padded(self, T: np.ndarray) -> np.ndarray:
        extra = self.objective.capacity - T.shape[1]
        return np.pad(T, [(0, 0), (0, extra)], constant_values=self.constraints.scale)


def _local_loss(
    objective: Objective, region: Region, sign: Array, x: Array, free: Array, y: Array
) -> Array:
    T = region.temperatures(x + region.tangent(x, free, y - x))
    return jnp.nan_to_num(sign * objective(T[None])[0], nan=jnp.inf)


@program()
def _values(objective: Objective, T: Array) -> tuple[Array]:
    return (marked(objective(T)),)


_moved = program()(lambda arrays: arrays)  # `jax.device_put` takes as long as a step


@program()
def _visit(objective: Objective, region: Region, sign: Array, given: Array) -> tuple[Array]:
    """The costliest program to compile, so every stage of the search shares it.

    One array goes in and one comes out, since a small search spends its time on passing them.
    """
    y, free, shift = given.swapaxes(0, 1)
    x = jax.vmap(region.project)(y, free > 0)
    T = jax.vmap(region.temperatures)(x) + shift
    phi, pull = jax.vjp(objective, T)
    rest = _along_constraints(region, sign, x, T, phi, pull(jnp.ones_like(phi))[0])
    return (jnp.stack([x, T, *rest], axis=1),)


@partial(jax.vmap, in_axes=(None, None, 0, 0, 0, 0))
def _along_constraints(
    region: Region, sign: Array, x: Array, T: Array, phi: Array, by_T: Array
) -> tuple[Array, Array, Array, Array]:
    """The objective, the gradient of the loss, the free sites, and the projected gradient."""
    gradient = sign * by_T * region.stretch(T) * region.weight
    valid = jnp.isfinite(phi) & jnp.isfinite(gradient).all()
    valid &= region.is_feasible(x)
    gradient = jnp.where(valid, gradient, 0)
    free = region.free_sites(x, gradient)
    phi = jnp.full_like(x, jnp.where(valid, phi, INVALID))
    return phi, gradient, free, region.tangent(x, free, gradient)
