"""Check the caller's constraints, and turn them into a `Region`."""

import math
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxou.base.arguments import as_numeric
from jaxou.base.status import SolveError, Status
from jaxou.base.types import ArrayLike
from jaxou.extremal.temperatures.region import Region, variables

Pinned = Collection[int] | Mapping[int, float]
Bounds = Collection[ArrayLike | Sequence[float | None] | None]
"""(lower, upper), or one such pair for each site."""

WALL = 1e6
"""Where a bound is missing, the search stops this factor beyond every temperature it was given."""

Item = TypeVar("Item")


@dataclass(frozen=True)
class Constraints:
    """The pins, bounds, mean and spread of T, checked and in the caller's units.

    Missing bounds are 0 and ∞, and a pinned site has equal bounds.
    """

    start: np.ndarray
    pinned: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    mean: float | None
    std: float | None

    @classmethod
    def check(
        cls,
        T0: ArrayLike,
        pinned: Pinned | None,
        bounds: Bounds | None,
        mean: float | None,
        std: float | None,
    ) -> "Constraints":
        start = np.array(as_numeric("T0", T0, real=True), float)
        if start.ndim != 1 or not start.size:
            raise ValueError(f"T0 must be one profile, a 1-D array, not of shape {start.shape}")
        mask = np.zeros(len(start), bool)
        for given in [] if pinned is None else _iterable("pinned", pinned, "[0, -1]"):
            mask[_site(given, len(start))] = True
            if isinstance(pinned, Mapping):
                start[given] = _number(f"pinned[{given}]", pinned[given])
        if not (np.isfinite(start) & (start > 0)).all():
            raise ValueError("T0 and the pinned temperatures must be positive and finite")
        lower, upper = _bounds(bounds, len(start))
        for site in np.flatnonzero(lower > upper):
            _refuse(f"the lower bound {lower[site]:g} is above the upper one at site {site}")
        for site in np.flatnonzero(mask & ((start < lower) | (start > upper))):
            _refuse(f"site {site} is pinned at {start[site]:g}, outside its bounds")
        lower, upper = np.where(mask, start, lower), np.where(mask, start, upper)
        mean, std = (x if x is None else _number(k, x) for k, x in [("mean", mean), ("std", std)])
        constraints = cls(start, mask, lower, upper, mean, std)
        constraints._check_moments()
        return constraints

    @property
    def is_box(self) -> bool:
        """Whether there are only pins and bounds, and no fixed mean or spread."""
        return self.mean is None and self.std is None

    @cached_property
    def scale(self) -> float:
        """A typical temperature."""
        typical = np.exp(np.log(np.clip(self.start, self.lower, self.upper)).mean())
        return self.mean or max(float(typical), self.std or 0)

    def walls(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds, with a far but finite wall in place of each missing one."""
        given = np.concatenate([self.lower, self.upper, [self.scale]])
        given = given[np.isfinite(given) & (given > 0)]
        lower = np.where(self.lower > 0, self.lower, given.min() / WALL)
        return lower, np.where(np.isfinite(self.upper), self.upper, given.max() * WALL)

    def near_wall(self, T: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """Which sites are within a factor of a wall that stands in for 0, and for ∞."""
        lower, upper = self.walls()
        return (self.lower == 0) & (T < lower * factor), np.isinf(self.upper) & (T > upper / factor)

    def region(self, goal: str, capacity: int) -> Region:
        """The feasible set in scaled variables, padded to `capacity` sites."""
        lower, upper = self.walls()
        # The unit is the spread that the answer will have, so that tolerances follow it.
        forced = math.log(lower.max() / upper.min())
        spread = forced if goal == "min" and forced > 0 else math.log(upper.max() / lower.min())
        unit = self.std / self.scale if self.std else min(spread, 1) or 1

        def padded(x: np.ndarray, value: float) -> np.ndarray:
            return np.pad(x, (0, capacity - len(x)), constant_values=value)

        coldest, hottest = padded(lower, self.scale), padded(upper, self.scale)
        return Region(
            coldest,
            hottest,
            variables(coldest, self.scale, unit, self.is_box),
            variables(hottest, self.scale, unit, self.is_box),
            padded(np.ones(len(lower)), 0),
            np.float64(self.scale),
            np.float64(unit),
            fixed_mean=self.mean is not None,
            fixed_std=bool(self.std),
        )

    def _check_moments(self) -> None:
        lowest, highest, slack = self.lower.mean(), self.upper.mean(), 1 + 1e-14
        if self.mean is not None:
            if not (self.mean > 0 and lowest / slack <= self.mean <= highest * slack):
                _refuse(
                    f"the mean must lie between {lowest:g} and {highest:g}, given the pins and "
                    f"bounds and that T > 0, but it is {self.mean:g}"
                )
            if self.mean <= lowest and (self.lower == 0).any():
                _refuse(f"a mean of {self.mean:g} leaves no positive temperature for some sites")
        if self.std is not None and self.std <= 0:
            raise ValueError(f"std must be positive, not {self.std:g}; a uniform T has Φ = 0")


def _refuse(reason: str) -> None:
    raise SolveError(f"the constraints contradict each other: {reason}", Status.INFEASIBLE)


def _iterable(name: str, value: Iterable[Item], example: str) -> list[Item]:
    try:
        return list(value)
    except TypeError:
        raise TypeError(f"{name} must be a sequence such as {example}, not {value!r:.40}") from None


def _site(given: int, sites: int) -> int:
    if isinstance(given, bool | np.bool_) or not hasattr(given, "__index__"):
        raise TypeError(f"pinned must list the numbers of sites, such as [0, -1], not {given!r}")
    if not -sites <= operator.index(given) < sites:
        raise ValueError(f"pinned has the site {given}, but the sites are 0 to {sites - 1}")
    return operator.index(given)


def _number(name: str, value: float) -> float:
    x = np.asarray(as_numeric(name, value, real=True))
    if x.ndim or not np.isfinite(x):
        raise ValueError(f"{name} must be one finite number, not {value!r:.40}")
    return float(x)


def _bounds(bounds: Bounds | None, sites: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound of each site, from (lower, upper) or from a pair per site."""
    sides: list[Any] = (
        [None, None] if bounds is None else _iterable("bounds", bounds, "(lower, upper)")
    )
    pairs = len(sides) == sites and all(np.shape(side) == (2,) for side in sides)
    if pairs and sites == 2 and sides[0][1] != sides[1][0]:
        raise ValueError(
            "with two sites, 2 × 2 bounds could be (lower, upper) or one pair per site. Give "
            "(lower, upper) with a number on one side, or pin a site"
        )
    sides = [[pair[i] for pair in sides] for i in (0, 1)] if pairs else sides
    if len(sides) != 2 or any(np.shape(side) not in [(), (sites,)] for side in sides):
        raise ValueError(
            f"bounds must be (lower, upper), each a number or {sites} of them, or {sites} pairs"
        )
    lower, upper = (
        np.array(as_numeric("bounds", [missing if x is None else x for x in entries], real=True))
        for side, missing in zip(sides, (0.0, np.inf), strict=True)
        for entries in [list(side) if np.ndim(side) else [side] * sites]
    )
    if np.isnan([lower, upper]).any() or np.isposinf(lower).any() or (upper <= 0).any():
        raise ValueError("bounds must be numbers that leave room for a positive temperature")
    return np.maximum(lower, 0.0).astype(float), upper.astype(float)
