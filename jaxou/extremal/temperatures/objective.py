"""The objective as a function of a batch of profiles, as a pytree that searches can share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxou.extremal.request import PHI, PHI_OF_BATHS, Wanted, as_number, check_objective
from jaxou.models.baths.heat import OfTemperatures, Thermal
from jaxou.process.core import OUProcess
from jaxou.process.observables.declaration import OBSERVABLES
from jaxou.sweeping.plan.calls import (
    ModelFunction,
    constructor_of,
    is_named_model,
    named_parameters,
)
from jaxou.transforms.isolation import masked


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """The objective for T of shape (profiles, capacity), with NaN where the process is invalid."""

    function: Callable[[Any, Array], Array] = field(metadata={"static": True})
    data: Any
    capacity: int = field(metadata={"static": True})
    """The number of sites, with any padding."""
    is_dissipation: bool = field(metadata={"static": True})
    """Whether it is known never to be negative, and to vanish to second order at equilibrium."""
    peaks_at_corners: bool = field(default=False, metadata={"static": True})
    """Whether it is convex in each single temperature, so that its maxima are at corners."""
    is_convex: bool = field(default=False, metadata={"static": True})
    """Whether it is convex in ln T, so that a local minimum in a box is the global one."""

    def __call__(self, T: Array) -> Array:
        return self.function(self.data, T)


class Objectives:
    """Makes the objectives of one model. Those of one size share their compilation."""

    def __init__(self, model: ModelFunction, wanted: Wanted = PHI) -> None:
        _check_model(model)
        check_objective(wanted)
        self.model, self.wanted = model, wanted
        self.name = wanted if isinstance(wanted, str) else "objective"
        """The name of the objective in the results."""

        # A new function for each call, since the model may read globals that change.
        def general(parameters: Mapping[str, Array], T: Array) -> Array:
            build = partial(self.build, parameters)
            if isinstance(wanted, str):
                batch = jax.vmap(build)(T)
                return masked(OBSERVABLES[wanted].as_called(type(batch)).solve("auto", batch)).value
            return jax.vmap(lambda T: as_number(wanted(build(T))).astype(T.dtype))(T)

        def through_model(function: Any, data: tuple[Mapping[str, Array], Any], T: Array) -> Array:
            """A fast form, for a model that makes the baths' temperatures out of T."""
            parameters, own = data
            return function(own, jax.vmap(lambda T: self._temperatures(parameters, T))(T))

        self._general, self._through_model = general, cache(partial(partial, through_model))

    def __call__(self, T: np.ndarray, parameters: Mapping[str, Any]) -> Objective:
        fast, is_dissipation, is_direct = self._inspect(T, parameters)
        function, data, size = fast.function, fast.data, len(T)
        if function is None or (fast.takes_padding and not is_direct):
            function, data = self._general, dict(parameters)
        elif not is_direct:
            function, data = self._through_model(function), (dict(parameters), data)
        elif fast.takes_padding:
            # Sizes are rounded up to 16, 24, 32, 48, 64, … so that a family seldom compiles.
            octave = 2 ** max((size - 2).bit_length(), 4)
            size = 1 + (3 * octave // 4 if 16 < size - 1 <= 3 * octave // 4 else octave)
        proofs = (is_direct and fast.peaks_at_corners, is_direct and fast.is_convex)
        return Objective(function, data, size, is_dissipation, *proofs)

    def _temperatures(self, parameters: Mapping[str, Any], T: Array) -> Array:
        process = self.build(parameters, T)
        assert isinstance(process, Thermal)
        return process.T

    def build(self, parameters: Mapping[str, Any], T: Array) -> OUProcess:
        """The process at these temperatures, which a function takes as its first argument."""
        if "T" not in constructor_of(self.model).ranks:
            return self.model(T, **parameters)
        own = named_parameters(self.model).items()
        if any(x.default is x.empty and name not in ("T", *parameters) for name, x in own):
            raise TypeError("the model needs its matrices: pass `lambda T: BathSystem(K, C, T)`")
        return self.model(T=T, **parameters)

    def of(self, process: OUProcess) -> ArrayLike:
        """The objective of one process. If that is invalid, this raises and names the cause."""
        wanted = self.wanted
        if isinstance(wanted, str):
            wanted = OBSERVABLES[wanted].as_called(type(process)).as_function()
        return as_number(wanted(process))

    def _inspect(
        self, T: np.ndarray, parameters: Mapping[str, Any]
    ) -> tuple[OfTemperatures, bool, bool]:
        """What the model offers a search, whether the objective is a dissipation, and whether the
        baths have the temperatures T themselves.
        """
        found = []

        def inspect(T: Any) -> None:
            process = self.build(parameters, T)
            if not isinstance(process, OUProcess) or process.batch_shape:
                raise TypeError(f"the model must return one process for one T, not {process!r:.60}")
            is_known = False
            if isinstance(self.wanted, str):
                is_known = not OBSERVABLES[self.wanted].as_called(type(process)).is_users
            else:
                self.of(process)
            fast, is_dissipation, is_direct = None, is_known and self.name == PHI, False
            if is_known and isinstance(process, Thermal):
                is_dissipation |= self.name == PHI_OF_BATHS and not process._may_cool_baths()
                is_direct = process.T is T
                fast = process._for_search(self.name) if process._takes_padding else None
            found.append((fast or OfTemperatures(None, None), is_dissipation, is_direct))

        try:
            jax.vmap(inspect)(T[None])  # under vmap, only what depends on T is traced
        except jax.errors.JAXTypeError as error:
            what = "the model" if isinstance(self.wanted, str) else "the model and the objective"
            raise TypeError(
                f"the search needs gradients, so JAX must be able to trace {what}: use jax.numpy "
                "instead of NumPy, and no float() or `if` on a value"
            ) from error
        return found[0]


def _check_model(model: ModelFunction) -> None:
    if not callable(model):
        raise TypeError(
            "model must be a callable from T to a process, such as the class RLNetwork, "
            f"not {model!r:.60}"
        )
    if is_named_model(model) and not constructor_of(model).ranks:
        raise TypeError(
            f"{model.__name__} has no temperatures. Pass RLNetwork, RCNetwork, or a function "
            "from T to a process"
        )
