"""The static options of the kernel for a stationary state, as in core/stationary/process.h."""

import enum
from typing import NamedTuple

from jaxou.linalg.options import EquationOptions


class Quantity(enum.IntEnum):
    """The quantities that the kernel can compute."""

    COVARIANCE = 0
    """The covariance S."""
    SKEW = 1
    """A = (B D − D Bᵀ)/2, which needs no solve."""
    IRREVERSIBILITY = 2
    """The irreversibility Q = B S − D."""
    CURRENT = 3
    """The current J = B_even S − D, where B_even couples only variables of one parity."""
    ENTROPY = 4
    """The entropy production Φ."""
    ENTROPY_GRADIENT = 5
    """Φ, and its derivatives by B, by D and by a model's A."""


class StationaryRequest(NamedTuple):
    """Which quantity the kernel is to compute, and by which dense method."""

    method: str
    quantity: Quantity
    is_model: bool
    """Whether this is a built-in model: B is stable, D definite, both rounded, and A exact."""

    @property
    def options(self) -> EquationOptions:
        """The options for the Lyapunov equations that this request solves."""
        covariance = self.quantity == Quantity.COVARIANCE
        return EquationOptions(self.method, False, not self.is_model, covariance, self.is_model)
