"""What a caller asks of any search: the quantities, the goal and the settings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.arguments import as_size, check_choice
from jaxou.process.observables.declaration import OBSERVABLES

if TYPE_CHECKING:
    import optax

Goal = Literal["min", "max"]
Wanted = str | Callable[[Any], object]
"""The name of a scalar observable, or a function of one process."""

PHI, PHI_OF_BATHS = "entropy_production", "bath_entropy_production"


@dataclass(frozen=True)
class SearchOptions:
    """The settings of a search, as `extremal_profile` takes them."""

    goal: Goal
    optimizer: "optax.GradientTransformation | None"
    starts: int
    seed: int
    max_steps: int

    def __post_init__(self) -> None:
        check_choice("goal", self.goal, ["min", "max"])
        as_size("starts", self.starts), as_size("max_steps", self.max_steps)
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise ValueError(f"seed must be a whole number, at least 0, not {self.seed!r}")
        if not jax.config.jax_enable_x64:
            raise ValueError("the search for an optimum needs float64; unset JAX_ENABLE_X64")


def spoken(name: str) -> str:
    """The words for an objective in a message."""
    return {PHI: "Φ", "objective": "the objective"}.get(name, name)


def check_objective(wanted: Wanted, role: str = "objective") -> None:
    """Refuse an observable that is not one real number, or that needs arguments."""
    if callable(wanted):
        return
    if not isinstance(wanted, str):
        raise TypeError(
            f"{role} must be the name of an observable or a function of the process, "
            f"not {wanted!r:.60}"
        )
    scalars = [k for k, x in OBSERVABLES.items() if not (x.dims or x.required) and x.dtype is float]
    if wanted in OBSERVABLES and wanted not in scalars:
        known = OBSERVABLES[wanted]
        call = f"p.{wanted}({', '.join(known.required)})" + ("[0]" * len(known.dims))
        example = f", or pass a function such as `lambda p: {call}`" * (known.dtype is float)
        raise ValueError(
            f"the {role} must be one real number that needs no argument, and {wanted} is not. "
            f"Choose from {', '.join(scalars)}{example}"
        )
    check_choice(role, wanted, scalars)


def as_number(value: object, role: str = "objective") -> Array:
    """Check that a user's function has returned one real number."""
    if isinstance(value, int | float | np.generic | np.ndarray | Array):
        number = jnp.asarray(value)
        if not number.shape and number.dtype.kind in "fiu":
            return number
        value = f"{number.dtype}{list(number.shape)}"
    raise TypeError(f"the {role} must return one real number, not {value!s:.60}")
