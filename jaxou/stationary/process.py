"""A batch of processes, checked and in the units of their noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg.cholesky import Cholesky
from jaxou.linalg.equations.portable import Outcome, solve_with_gain
from jaxou.linalg.scaling import exponent, power_of_two
from jaxou.stationary.options import StationaryRequest


class ScaledProcess(NamedTuple):
    """Processes in units in which each variable's noise and the largest damping are near 1."""

    request: StationaryRequest
    B: Array
    noise: Cholesky
    """The Cholesky factors of D, which also hold the unit of each variable."""
    parity: Array | None
    A: Array | None
    """The exact (B D − D Bᵀ)/2 that a built-in model supplies, or None."""
    rate: Array
    """The inverse of the unit of time, a power of two."""
    status: Array
    """The outcome of all checks of B, D and the parity, except that of stability."""

    @classmethod
    def of(
        cls, request: StationaryRequest, B: Array, D: Array, third: Array | None = None
    ) -> "ScaledProcess":
        """Check and rescale B and D. `third` is a model's A, or else a row of parities."""
        noise = Cholesky.of(D)
        parity = None if third is None or request.is_model else third[..., 0, :]
        status = first_failure(
            (~jnp.isfinite(B).all(axis=mx.MATRIX), Status.NOT_FINITE),
            noise.status,
            (mx.mixes_parities(D, parity), Status.MIXED_PARITY),
        )
        damping = abs(mx.diagonal(B)).max(axis=-1)
        rate = power_of_two(exponent(jnp.where(damping > 0, damping, 1)))
        time = 1 / rate[..., None, None]
        A = None if third is None or parity is not None else mx.in_units(third, noise.units) * time
        return cls(request, mx.map_in_units(B * time, noise.units), noise, parity, A, rate, status)

    @property
    def D(self) -> Array:
        return self.noise.scaled

    @property
    def B_even(self) -> Array:
        return mx.even_part(self.B, self.parity)

    def solve(self, B: Array, source: Array, wanted: Array) -> Outcome:
        """Solve B X + X Bᵀ = source. Unwanted items become NaN, which the solver skips."""
        outcome = solve_with_gain(mx.choose(wanted, B, jnp.nan * B), source, self.request.options)
        status = first_failure(
            (outcome.status == Status.NOT_FINITE, Status.OVERFLOW),  # the inputs were finite
            (outcome.status == Status.SINGULAR, Status.ILL_CONDITIONED),  # B is stable
            outcome.status,
        )
        return outcome._replace(status=status)
