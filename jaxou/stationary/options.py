"""What the kernel for a stationary state can be asked for, as in core/stationary/process.h."""

import enum
from typing import NamedTuple

from jaxou.linalg.options import EquationOptions


class Quantity(enum.IntEnum):
    COVARIANCE = 0
    """S."""
    SKEW = 1
    """A = (B D − D Bᵀ)/2, which needs no solve."""
    IRREVERSIBILITY = 2
    """Q = B S − D."""
    CURRENT = 3
    """J = B_even S − D."""
    ENTROPY = 4
    """Φ."""
    ENTROPY_GRADIENT = 5
    """Φ, and its derivatives by B, by D and by a model's A."""


class Request(NamedTuple):
    method: str
    quantity: Quantity
    is_model: bool
    """Whether B is known to be stable and D to be definite, but both are rounded and A is exact."""

    @property
    def options(self) -> EquationOptions:
        """For the dense solver."""
        covariance = self.quantity == Quantity.COVARIANCE
        return EquationOptions(self.method, False, not self.is_model, covariance, self.is_model)
