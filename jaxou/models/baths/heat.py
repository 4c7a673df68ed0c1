"""The observables of a process in contact with heat baths, and the base class that has them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxou.base.status import Solution
from jaxou.models.baths.balance import Baths
from jaxou.models.baths.flows import Conductances, Flows, in_tiles, is_superposed, solve_flows
from jaxou.models.baths.fluctuations import solve_heat_covariance
from jaxou.process.core import OUProcess
from jaxou.process.observables.declaration import BATH_PAIRS, BATHS, observable
from jaxou.process.observables.methods import Method, Stationary
from jaxou.process.observables.problem import Formula, Problem


@observable(dims=BATHS)
def heat_currents(p: Problem[Any]) -> Array:
    """The mean heat that flows into each bath in unit time. It is negative for a source.

    With the stiffness K and the rows c_b of the coupling, it is c_b K S Kᵀ c_bᵀ − T_b c_b K c_bᵀ.
    The sum is 0 if K is symmetric, and otherwise the power of the forces that have no potential.
    """
    flows = _flows(p)
    return p.accept(Solution(flows.heat, flows.status, flows.residual))


@observable
def bath_entropy_production(p: Problem[Any]) -> Array:
    """Σ heat_b / T_b, the rate at which the entropy of the baths grows.

    It can exceed Φ, which sees only the variables and not which bath moved them. It is ∞ if heat
    flows into a bath at T = 0.
    """
    return p.accept(_flows(p).entropy_production(p.process.T))


@observable(dims=BATH_PAIRS)
def heat_covariance(p: Problem[Any]) -> Array:
    """The rate at which the covariance of the heats that two baths have taken grows with time.

    If K is symmetric, each row sums to 0, and at one temperature T the matrix is −2T² times that
    of the conductances ∂heat/∂T. It takes one solve for each bath.
    """
    return p.accept(solve_heat_covariance(_checked_baths(p), p.n, p.method))


def _checked_baths(p: Problem["Thermal"]) -> Baths:
    baths = p.process._baths()
    p.require(p.process._validity_of_baths())
    return baths


@Formula
def _flows(p: Problem[Any]) -> Flows:
    baths, solve = _checked_baths(p), partial(solve_flows, p.method, p.n)
    if is_superposed(baths, p.method):
        return Conductances.of(solve, baths).at(baths.T)
    return in_tiles(solve, baths)


class OfTemperatures(NamedTuple):
    """What a search can use of an observable, if only the temperatures vary."""

    function: Callable[[Any, Array], Array] | None
    """A fast function of `data` and a batch of profiles, which is NaN for an invalid profile."""
    data: Any
    peaks_at_corners: bool = False
    """Whether it is convex in each single temperature, so that its maximum is at a corner."""
    is_convex: bool = False
    """Whether it is convex in ln T, as Σ G_ab T_b/T_a is."""
    takes_padding: bool = False
    """Whether a profile may be longer than the list of baths, so that sizes share a program."""


class Thermal(OUProcess):
    """A process whose noise and friction come from baths."""

    heat_currents: Method[Stationary] = heat_currents
    bath_entropy_production: Method[Stationary] = bath_entropy_production
    heat_covariance: Method[Stationary] = heat_covariance

    @property
    def T(self) -> Array:
        """The temperature of each bath, of shape (..., baths)."""
        return self._arrays["T"]

    @property
    def _bath_count(self) -> int:
        return self._arrays["T"].shape[-1]

    def _baths(self) -> Baths:
        """The matrices that give the heat, with zeros for any padding of the variables."""
        raise TypeError(
            f"{type(self).__name__} changes B or D, so its heat no longer follows from the baths "
            "of its base class. Describe it as a BathSystem"
        )

    def _validity_of_baths(self) -> Array:
        """The status of each item's parameters, found without B and D."""
        return self._validity()

    def _may_cool_baths(self) -> bool:
        """Whether the entropy production of the baths may be negative."""
        return False

    def _for_search(self, observable: str) -> OfTemperatures | None:
        """What a search over T can use of the observable, or None if there is nothing."""
        return None

    def _workspace(self, observable: str, method: str) -> int:
        N, baths = self.N, self._bath_count
        if observable in ("heat_currents", "bath_entropy_production"):
            return 24 * N * (N + baths)
        if observable == "heat_covariance":
            return 8 * N * baths * (N + baths)
        return super()._workspace(observable, method)
