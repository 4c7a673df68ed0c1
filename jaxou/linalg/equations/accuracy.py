"""The limits by which a solution is judged. native/core/tolerances.h has the same numbers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Limits on the relative change of the slowest modes when the operator's entries are rounded.
ILL_CONDITIONED_ABOVE = 1 / 128
SINGULAR_ABOVE = 1 / 12  # the lower limit applies instead if the method cannot resolve those modes


class Accuracy(NamedTuple):
    """The tolerances of the dense solver for one floating-point type."""

    eps: float
    promised: float
    """The relative error of a solution with the status OK."""
    trusted: float
    """A solution whose bound on the relative error is below this is not refined."""
    settled: float
    """Refinement has succeeded if its last correction is below this."""
    suspect: float
    """Above this value of eps ‖L‖‖L⁻¹‖ the operator may be singular, and is examined."""
    rounded: float
    """The relative change in the solution that the rounding of a model's B may cause."""
    refine_above: float
    """A solution with a larger backward error than this is refined."""
    refuse_above: float
    """A solution with a larger backward error than this is refused."""
    tiniest: float
    """The smallest variance that loses no digits to underflow, if the largest source is 1."""

    @classmethod
    def of(cls, x: Array) -> "Accuracy":
        info = jnp.finfo(x.dtype)
        promised, suspect, rounded = (1e-9, 1e-6, 1e-4) if info.bits == 64 else (1e-2, 5e-3, 1e-2)
        eps = float(info.eps)
        tiniest = float(info.tiny) / eps
        limits = promised, promised / 4, promised / 100, suspect, rounded, 8 * eps, 45 * eps
        return cls(eps, *limits, tiniest)
