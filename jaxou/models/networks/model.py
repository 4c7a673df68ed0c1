"""The RL and RC networks: their parameters, B and D."""

from collections.abc import Mapping
from functools import reduce
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxou.base.arguments import as_arrays
from jaxou.base.status import Status, first_failure
from jaxou.base.types import ArrayLike
from jaxou.linalg.batched import matmul
from jaxou.linalg.matrices import antisymmetric_part, symmetric_part
from jaxou.models.base import Model
from jaxou.models.baths.balance import Baths
from jaxou.models.baths.heat import OfTemperatures, Thermal
from jaxou.models.networks import modes, objectives
from jaxou.process.definition.base import Constructor
from jaxou.process.definition.pytree import derived, fill_padding


class Network(Model, Thermal):
    """The base class of the RL and RC networks, which differ in the power ±1 of their friction.

    B = rate · Δ^power, with Δ the Laplacian of the chain. Both have S = unit · σ, where Δ σ + σ Δ =
    2𝒯 and 𝒯 is the temperature matrix.
    """

    _ranks: ClassVar[Mapping[str, int]] = {"T": 1, "R": 0}
    _power: ClassVar[int]
    _explanations: ClassVar[Mapping[Status, str]] = {
        **Model._explanations,
        Status.NOT_FINITE: "a temperature or a circuit element is NaN or infinite",
        Status.NOT_POSITIVE: (
            "a temperature or a circuit element is not positive: T (on an absolute scale), R, "
            "L and C must all be greater than 0"
        ),
    }

    def __init__(self, **parameters: ArrayLike) -> None:
        converted = as_arrays(parameters, real=True, axes={"T": "b"})
        arrays = dict(zip(parameters, converted, strict=True))
        shape = arrays["T"].shape
        if not shape or shape[-1] < 2:
            raise ValueError(
                f"T must have shape (..., N + 1), one temperature for each resistor of N ≥ 1 "
                f"loops, not {shape}"
            )
        self._set(shape[-1] - 1, **arrays)

    @property
    def R(self) -> Array:
        """The resistance, of the batch shape."""
        return self._arrays["R"]

    @property
    @derived
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        return fill_padding(self._rate()[..., None, None] * self._laplacian_power(), self._n)

    @property
    @derived
    def D(self) -> Array:
        """The diffusion matrix, of shape (..., N, N)."""
        return fill_padding(self._diffusion(self.T), self._n)

    def _element(self) -> Array:
        """The inductance L, or the capacitance C."""
        raise NotImplementedError

    def _rate(self) -> Array:
        """The inverse of the relaxation time of one loop: R/L, or 1/(RC)."""
        raise NotImplementedError

    def _unit(self) -> Array:
        """The variance of a variable in equilibrium at T = 1: 1/L, or C."""
        raise NotImplementedError

    def _laplacian_power(self) -> Array:
        build = modes.laplacian if self._power > 0 else modes.inverse_laplacian
        return build(self.N, self._n, self.dtype)

    def _diffusion(self, T: Array) -> Array:
        """D for the temperatures T, in which it is linear."""
        D = modes.temperature_matrix(T, self._n)
        if self._power < 0:
            inverse = self._laplacian_power()
            D = symmetric_part(matmul(matmul(inverse, D), inverse))
        return (self._rate() * self._unit())[..., None, None] * D

    def _baths(self) -> Baths:
        coupling = modes.incidence(self.N, self._n, self.dtype)
        if self._power < 0:
            coupling = matmul(coupling, self._laplacian_power())
        rate, unit = (x[..., None, None] for x in (self._rate(), self._unit()))
        stiffness = jnp.diag(jnp.arange(self.N) < self._n).astype(self.dtype) / unit
        return Baths(stiffness, jnp.sqrt(rate * unit) * coupling, self.T, None)

    def _validity(self) -> Array:
        return self._validity_at(self.T)  # padding repeats a temperature, so it needs no mask

    def _validity_at(self, T: Array) -> Array:
        """The status that the network would have with these temperatures."""

        def fault(x: Array) -> Array:
            return jnp.where(jnp.isfinite(x), (x <= 0).astype(x.dtype), 2)

        faults = [fault(x) for name, x in self._arrays.items() if name != "T"]
        worst = reduce(jnp.maximum, faults, fault(T).max(axis=-1))
        return first_failure((worst == 2, Status.NOT_FINITE), (worst == 1, Status.NOT_POSITIVE))

    def _skew(self) -> Array:
        excess = self._diffusion(modes.irreversible_part(self.T, self._n))
        product = matmul(self._laplacian_power(), excess)
        return self._rate()[..., None, None] * antisymmetric_part(product)

    def _for_search(self, observable: str) -> OfTemperatures | None:
        return objectives.of_network(observable, self.R, self._element(), self.N, self._power)

    def _workspace(self, observable: str, method: str) -> int:
        cheap = ("entropy_production", "heat_currents", "bath_entropy_production")
        if observable in cheap and method == "auto":
            return 12 * self.N
        if observable == "heat_covariance" and method == "auto":
            return 4 * self.N**2
        return super()._workspace(observable, method)

    def _shared_workspace(self) -> int:
        return 6 * self.N**2

    def _padded(self, N: int) -> Self:
        widths = [(0, 0)] * len(self.batch_shape) + [(0, N - self.N)]
        return self._replace(N, None, T=jnp.pad(self.T, widths, "edge"))._restricted(self.N)


class RLNetwork(Network):
    """N loops of inductance L, coupled by N + 1 resistors R at the temperatures T.

    The variables are the loop currents: B = (R/L) Δ and D = (R/L²) 𝒯, with Δ the Laplacian of the
    chain and 𝒯 the same with bond n weighted by T_n. Boltzmann's constant is 1.

    T has shape (..., N + 1), and its leading axes broadcast with R and L. Φ and the heat cost
    O(N²).
    """

    _ranks: ClassVar[Mapping[str, int]] = {"T": 1, "R": 0, "L": 0}
    _constructor = Constructor(ranks={"T": 1}, any_size=True)
    _power = 1

    def __init__(self, T: ArrayLike, R: ArrayLike = 1.0, L: ArrayLike = 1.0) -> None:
        super().__init__(T=T, R=R, L=L)

    @property
    def L(self) -> Array:
        """The inductance, of the batch shape."""
        return self._arrays["L"]

    def _element(self) -> Array:
        return self.L

    def _rate(self) -> Array:
        return self.R / self.L

    def _unit(self) -> Array:
        return 1 / self.L


class RCNetwork(Network):
    """N loops of capacitance C, coupled by N + 1 resistors R at the temperatures T.

    The variables are the charges: B = Δ⁻¹/(RC) and D = Δ⁻¹ 𝒯 Δ⁻¹/R, with Δ the Laplacian of the
    chain and 𝒯 the same with bond n weighted by T_n. Boltzmann's constant is 1.

    T has shape (..., N + 1), and its leading axes broadcast with R and C. Φ and the heat cost
    O(N²).
    """

    _ranks: ClassVar[Mapping[str, int]] = {"T": 1, "R": 0, "C": 0}
    _constructor = Constructor(ranks={"T": 1}, any_size=True)
    _power = -1

    def __init__(self, T: ArrayLike, R: ArrayLike = 1.0, C: ArrayLike = 1.0) -> None:
        super().__init__(T=T, R=R, C=C)

    @property
    def C(self) -> Array:
        """The capacitance, of the batch shape."""
        return self._arrays["C"]

    def _element(self) -> Array:
        return self.C

    def _rate(self) -> Array:
        return 1 / (self.R * self.C)

    def _unit(self) -> Array:
        return self.C
