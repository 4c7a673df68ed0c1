"""The objective as a function of a batch of profiles, as a pytree that searches can share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxou.base.arguments import check_choice
from jaxou.models.baths import BathSystem
from jaxou.models.networks import RCNetwork, RLNetwork
from jaxou.models.networks import entropy as network_entropy
from jaxou.models.networks import heat as network_heat
from jaxou.models.spins.chain import SpinChain
from jaxou.models.spins.ring import SpinRing
from jaxou.process.core import OUProcess
from jaxou.process.observables.declaration import OBSERVABLES, check_offered
from jaxou.sweeping.plan.builders import bare_model
from jaxou.transforms.isolation import masked

Model = Callable[..., OUProcess]
Wanted = str | Callable[[Any], ArrayLike]
"""The name of a scalar observable, or a function of one process."""

PHI, BATHS = "entropy_production", "bath_entropy_production"


class _Circuit(NamedTuple):
    """A network but for its temperatures. All of it is traced, so that searches share programs."""

    R: ArrayLike
    element: ArrayLike
    n: ArrayLike
    power: ArrayLike


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """Calling it on (items, capacity) gives the values, and NaN where the process is invalid."""

    function: Callable[[Any, Array], Array] = field(metadata={"static": True})
    data: Any
    capacity: int = field(metadata={"static": True})
    is_dissipation: bool = field(metadata={"static": True})
    """Whether it is known never to be negative, and to vanish to second order at equilibrium."""

    def __call__(self, T: Array) -> Array:
        return self.function(self.data, T)

    @property
    def peaks_at_corners(self) -> bool:
        """Whether it is known to be convex in each single temperature."""
        return self.function in _OF_NETWORKS.values()

    @property
    def is_convex(self) -> bool:
        """Whether it is known to be convex in ln T, as Σ G_ab cosh(ln T_a − ln T_b) is."""
        return self.function is _network_baths


class Objectives:
    """Makes the objectives of one model. Those of one size share their compilation."""

    def __init__(self, model: Model, wanted: Wanted = PHI) -> None:
        _check_model(model)
        check_objective(wanted)
        self.model, self.wanted = model, wanted
        self.name = wanted if isinstance(wanted, str) else "objective"
        """What the results call it."""

        # A new function for each call, since the model may read globals that change.
        def general(parameters: Mapping[str, Array], T: Array) -> Array:
            build = partial(self.build, parameters)
            if isinstance(wanted, str):
                return masked(OBSERVABLES[wanted].solve("auto", jax.vmap(build)(T))).value
            return jax.vmap(lambda T: _number(wanted(build(T))).astype(T.dtype))(T)

        self._general = general

    def __call__(self, T: np.ndarray, parameters: Mapping[str, Any]) -> Objective:
        circuit, is_dissipation = self._inspect(T, parameters)
        if circuit is None or self.name not in _OF_NETWORKS:
            return Objective(self._general, dict(parameters), len(T), is_dissipation)
        # Sizes are rounded up to 16, 24, 32, 48, 64, … so that a family compiles only a few times.
        octave = 2 ** max((len(T) - 2).bit_length(), 4)
        N = 3 * octave // 4 if 16 < len(T) - 1 <= 3 * octave // 4 else octave
        return Objective(_OF_NETWORKS[self.name], jax.device_put(circuit), N + 1, is_dissipation)

    def build(self, parameters: Mapping[str, Any], T: Array) -> OUProcess:
        """The process at these temperatures, which every model but `BathSystem` takes first."""
        if bare_model(self.model) is not BathSystem:
            return self.model(T, **parameters)
        if self.model is BathSystem and not parameters:
            raise TypeError("the model needs its matrices: pass `lambda T: BathSystem(K, C, T)`")
        return self.model(T=T, **parameters)

    def of(self, process: OUProcess) -> ArrayLike:
        """For one process. If that is concrete and invalid, this raises and names the cause."""
        wanted = self.wanted
        return getattr(process, wanted)() if isinstance(wanted, str) else _number(wanted(process))

    def _inspect(
        self, T: np.ndarray, parameters: Mapping[str, Any]
    ) -> tuple[_Circuit | None, bool]:
        """The circuit if the model is a network at exactly these T, and `is_dissipation`."""
        found = []

        def inspect(T: Any) -> None:
            process = self.build(parameters, T)
            if not isinstance(process, OUProcess) or process.batch_shape:
                raise TypeError(f"the model must return one process for one T, not {process!r:.60}")
            if isinstance(self.wanted, str):
                check_offered(self.wanted, type(process))
            else:
                self.of(process)
            # With a reversible part, forces that have no potential can cool the baths.
            may_cool = isinstance(process, BathSystem) and process.reversible is not None
            is_dissipation = self.name == PHI or (self.name == BATHS and not may_cool)
            found.append((_as_circuit(process, T), is_dissipation))

        try:
            jax.vmap(inspect)(T[None])  # under vmap, only what depends on T is traced
        except jax.errors.JAXTypeError as error:
            what = "the model" if isinstance(self.wanted, str) else "the model and the objective"
            raise TypeError(
                f"the search needs gradients, so JAX must be able to trace {what}: use jax.numpy "
                "instead of NumPy, and no float() or `if` on a value"
            ) from error
        return found[0]


def spoken(name: str) -> str:
    """An objective, as messages call it."""
    return {PHI: "Φ", "objective": "the objective"}.get(name, name)


def check_objective(wanted: Wanted) -> None:
    """Refuse a name that is not that of one real number."""
    if callable(wanted):
        return
    if not isinstance(wanted, str):
        raise TypeError(
            "objective must be the name of an observable or a function of the process, "
            f"not {wanted!r:.60}"
        )
    scalars = [k for k, x in OBSERVABLES.items() if not (x.dims or x.required) and x.dtype is float]
    if wanted in OBSERVABLES and wanted not in scalars:
        known = OBSERVABLES[wanted]
        call = f"p.{wanted}({', '.join(known.required)})" + ("[0]" * len(known.dims))
        example = f", or pass a function such as `lambda p: {call}`" * (known.dtype is float)
        raise ValueError(
            f"the objective must be one real number that needs no argument, and {wanted} is not. "
            f"Choose from {', '.join(scalars)}{example}"
        )
    check_choice("objective", wanted, scalars)


def _check_model(model: Model) -> None:
    if not callable(model):
        raise TypeError(
            "model must be a callable from T to a process, such as the class RLNetwork, "
            f"not {model!r:.60}"
        )
    if model in (SpinChain, SpinRing):
        raise TypeError(
            f"{model.__name__} has no temperatures. Pass RLNetwork, RCNetwork, or a function "
            "from T to a process"
        )


def _number(value: object) -> Array:
    """What a user's objective has returned."""
    if isinstance(value, int | float | np.generic | np.ndarray | Array):
        number = jnp.asarray(value)
        if not number.shape and number.dtype.kind in "fiu":
            return number
        value = f"{number.dtype}{list(number.shape)}"
    raise TypeError(f"the objective must return one real number, not {value!s:.60}")


def _as_circuit(process: OUProcess, T: Array) -> _Circuit | None:
    if type(process) not in (RLNetwork, RCNetwork):
        return None
    assert isinstance(process, RLNetwork | RCNetwork)
    R, element = process.R, process._element()
    if process.T is not T or any(isinstance(x, jax.core.Tracer) for x in (R, element)):
        return None
    numbers = np.float64(R), np.float64(element)
    return _Circuit(*numbers, np.int32(process.N), np.int32(process._power))


def _network_phi(circuit: _Circuit, T: Array) -> Array:
    R, element, n, power = map(jnp.asarray, circuit)
    R, element = (jnp.full(T.shape[:-1], x, T.dtype) for x in (R, element))
    return network_entropy.entropy_production(T, R, element, n, power).value


def _network_baths(circuit: _Circuit, T: Array) -> Array:
    R, element, n, power = map(jnp.asarray, circuit)
    value, status, _ = network_heat.bath_entropy_production(T, n, power)
    valid = (status == 0) & (T > 0).all(axis=-1) & (R > 0) & (element > 0)
    return jnp.where(valid, jnp.where(power > 0, R, 1 / R) / element * value, jnp.nan)


_OF_NETWORKS = {PHI: _network_phi, BATHS: _network_baths}
