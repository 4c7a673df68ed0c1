"""A network's Φ, and that of its baths, as functions of the temperatures that a search varies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.models.baths.heat import OfTemperatures
from jaxou.models.networks import entropy, heat


class _Circuit(NamedTuple):
    """A network's parameters other than T. All are traced, so searches share a compilation."""

    R: Array
    element: Array
    n: Array
    power: Array


def of_network(
    observable: str, R: Array, element: Array, N: int, power: int
) -> OfTemperatures | None:
    """The observable as a function of T alone, or None if it has no such fast form.

    Only Φ and the baths' entropy production have one, and only if R and the element (L or C) do not
    depend on the temperatures.
    """
    functions = {"entropy_production": _phi, "bath_entropy_production": _of_baths}
    if observable not in functions or any(isinstance(x, jax.core.Tracer) for x in (R, element)):
        return None
    circuit = jax.device_put([np.float64(R), np.float64(element), np.int32(N), np.int32(power)])
    function = functions[observable]
    return OfTemperatures(
        function, _Circuit(*circuit), True, function is _of_baths, takes_padding=True
    )


def _phi(circuit: _Circuit, T: Array) -> Array:
    R, element = (jnp.full(T.shape[:-1], x, T.dtype) for x in circuit[:2])
    return entropy.entropy_production(T, R, element, circuit.n, circuit.power).value


def _of_baths(circuit: _Circuit, T: Array) -> Array:
    R, element, n, power = circuit
    value, status, _ = heat.bath_entropy_production(T, n, power)
    valid = (status == 0) & (T > 0).all(axis=-1) & (R > 0) & (element > 0)
    return jnp.where(valid, jnp.where(power > 0, R, 1 / R) / element * value, jnp.nan)
