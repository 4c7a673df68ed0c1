"""The observables of a process in contact with heat baths, and the base class that has them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxou.base.status import INFINITE, Solution
from jaxou.models.baths.balance import Baths, solve_balance
from jaxou.process.core import OUProcess
from jaxou.process.observables.declaration import BATHS, observable
from jaxou.process.observables.methods import Method, Stationary
from jaxou.process.observables.problem import Problem


@observable(dims=BATHS)
def heat_currents(p: Problem[Any]) -> Array:
    """The mean heat that flows into each bath in unit time. It is negative for a source.

    With the stiffness K and the rows c_b of the coupling, it is c_b K S Kᵀ c_bᵀ − T_b c_b K c_bᵀ.
    The sum is 0 if K is symmetric, and otherwise the power of the forces that have no potential.
    """
    return p.accept(_balance(p)[0])


@observable
def bath_entropy_production(p: Problem[Any]) -> Array:
    """Σ heat_b / T_b, the rate at which the entropy of the baths grows.

    It can exceed Φ, which sees only the variables and not which bath moved them. It is ∞ if heat
    flows into a bath at T = 0.
    """
    heat, entropy = _balance(p)
    value = p.accept(entropy)
    p.require(jnp.where(((p.process.T == 0) & (heat.value > 0)).any(axis=-1), INFINITE, 0))
    return value


def _balance(p: Problem["Thermal"]) -> tuple[Solution, Solution]:
    p.require(p.process._validity())
    return solve_balance(p.process._baths(), p.n, p.method)


class OfTemperatures(NamedTuple):
    """An observable as a function of the temperatures alone, which a search calls many times."""

    function: Callable[[Any, Array], Array]
    """A function of `data` and a batch of profiles, which is NaN for an invalid profile.

    The profiles may have more entries than there are baths, so that sizes share a compilation.
    """
    data: Any
    peaks_at_corners: bool = False
    """Whether it is convex in each single temperature, so that its maximum is at a corner."""
    is_convex: bool = False
    """Whether it is convex in ln T, as Σ G_ab cosh(ln T_a − ln T_b) is."""


class Thermal(OUProcess):
    """A process whose noise and friction come from baths."""

    heat_currents: Method[Stationary] = heat_currents
    bath_entropy_production: Method[Stationary] = bath_entropy_production

    @property
    def T(self) -> Array:
        """The temperature of each bath, of shape (..., baths)."""
        return self._arrays["T"]

    @property
    def _bath_count(self) -> int:
        return self.T.shape[-1]

    def _baths(self) -> Baths:
        """The matrices that give the heat, with zeros for any padding of the variables."""
        raise TypeError(
            f"{type(self).__name__} changes B or D, so its heat no longer follows from the baths "
            "of its base class. Describe it as a BathSystem"
        )

    def _may_cool_baths(self) -> bool:
        """Whether the entropy production of the baths may be negative."""
        return False

    def _for_search(self, observable: str) -> OfTemperatures | None:
        """A fast form of the observable as a function of T, or None if the model has none."""
        return None

    def _workspace(self, observable: str, method: str) -> int:
        if observable in ("heat_currents", "bath_entropy_production"):
            return 24 * self.N * (self.N + self.T.shape[-1])
        return super()._workspace(observable, method)
