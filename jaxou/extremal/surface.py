"""What the descent and Newton's method need to know of a problem."""

from typing import Any, Protocol, TypeVar

import numpy as np

Point = TypeVar("Point", bound=Any)
"""A named tuple with one row for each point. Among its fields are `x`, the scaled variables,
`value`, the objective, `free`, which tells the variables that no bound holds, and `reduced`, the
gradient of the loss along the constraints."""


class Surface(Protocol[Point]):
    """A loss to be minimised on the set of points that meet the constraints."""

    def loss(self, points: Point) -> np.ndarray:
        """The loss, or NaN where the process is invalid or the constraints are not met."""

    def size(self, points: Point) -> np.ndarray:
        """The scale against which a change in the loss, or its slope, counts as small."""

    def ends(self, loss: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Whether a descent that began at the loss `first` has nothing left to gain."""

    def tangent(self, points: Point, vectors: np.ndarray) -> np.ndarray:
        """The part of each vector that keeps the constraints which hold its point."""

    def longest_step(self, points: Point) -> np.ndarray:
        """How far one step may move any variable."""

    def step(self, points: Point, steps: np.ndarray) -> Point:
        """Take these steps, return to the constraints, and evaluate the objective there."""

    def newton_step(self, points: Point) -> tuple[np.ndarray, np.ndarray]:
        """Newton's step from each point, and whether the point is an optimum by its curvature."""
