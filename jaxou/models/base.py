"""The base class of the built-in models."""

import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Solution, Status, exact, first_failure
from jaxou.linalg.matrices import choose
from jaxou.process.core import OUProcess
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.stationary import require_stationary_state
from jaxou.stationary.options import Quantity
from jaxou.stationary.primitive import ProcessArrays, solve_stationary


class Model(OUProcess):
    """A process that knows from its parameters, with no solve, whether it is stable."""

    _takes_labels = False

    def _stability(self) -> Array:
        """OK, UNSTABLE or another status for each item, given that its parameters are valid."""
        return jnp.zeros(self.batch_shape, jnp.int8)

    def _check(self) -> Array:
        """OK for each item that has a stationary state, and otherwise the reason why not."""
        return first_failure(self._validity(), self._stability())

    def _skew(self) -> Array | None:
        """A = (B D − D Bᵀ)/2 from the parameters, without cancellation, or None.

        A model supplies it if its B and D are rounded and its D is definite.
        """
        return None

    def _solve(self, quantity: Quantity, method: str) -> Solution:
        known, A = self._check(), self._skew()
        if quantity == Quantity.SKEW and A is not None:
            return exact(A, known)
        # The solvers spend no time on an item that holds NaN.
        B = choose(known == Status.OK, self.B, jnp.full_like(self.B, jnp.nan))
        system = ProcessArrays(B, self.D, self.parity, A)
        value, status, residual = solve_stationary(quantity, method, system)
        status = first_failure(
            known,
            (status == Status.NOT_FINITE, Status.OVERFLOW),  # the parameters were finite
            (status == Status.NOT_POSITIVE, Status.ILL_CONDITIONED),  # round-off is to blame
            status,
        )
        return Solution(value, status, residual)


@require_stationary_state.shortcut(Model)
def model_stationary_state(p: Problem[Model]) -> Array:
    p.require(p.process._check())
    return jnp.zeros((), p.process.dtype)
