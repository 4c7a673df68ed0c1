"""Where the starts of a search are."""

from typing import NamedTuple

import numpy as np

from jaxou.extremal.parameters.projection import applied


class Sample(NamedTuple):
    """A batch of points, each for one problem of a front."""

    problem: np.ndarray
    x: np.ndarray
    status: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    """The gradient of the objective by x."""
    levels: np.ndarray
    """The value of each constrained quantity, whose gradients by x are the `normals`."""
    normals: np.ndarray


class Position(NamedTuple):
    """A batch of points, with the fields of a `Sample` and with what holds each point back."""

    problem: np.ndarray
    x: np.ndarray
    status: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    levels: np.ndarray
    normals: np.ndarray
    loss: np.ndarray
    """± the objective, or NaN where the process is invalid or the constraints are not met."""
    free: np.ndarray
    """For each unknown, whether it is not pressed against a bound."""
    held: np.ndarray
    """The limit at which each constraint holds the point, or NaN if it does not."""
    multipliers: np.ndarray
    """The λ for which loss + λ · levels is stationary at an optimum."""
    inverse: np.ndarray
    """The shortest steps of the free unknowns that change each held constraint by 1, as columns."""
    reduced: np.ndarray
    """The gradient of loss + λ · levels by the free unknowns."""

    def correction(self) -> np.ndarray:
        """The step that would meet the held constraints exactly."""
        return applied(self.inverse, np.nan_to_num(self.held - self.levels))
