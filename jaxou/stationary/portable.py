"""The portable kernel for a stationary state, which computes S, A, Q, J or Φ in `lax`."""

import math

import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Solution, Status, exact, first_failure, per_item
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import largest
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.linalg.options import forward_tolerance
from jaxou.stationary import currents
from jaxou.stationary.entropy import entropy_production
from jaxou.stationary.options import Quantity, StationaryRequest
from jaxou.stationary.process import ScaledProcess


def compute(*operands: Array, options: StationaryRequest) -> list[Array]:
    """Return the quantity in the caller's units, any derivatives, the status and the residual."""
    batch = operands[0].shape[:-2]
    B, D, *third = (m.reshape(math.prod(batch), *m.shape[-2:]) for m in operands)
    p = ScaledProcess.of(options, B, D, *third)
    units, rate = p.noise.units, p.rate[:, None, None]
    gradient: list[Array] = []
    if options.quantity == Quantity.COVARIANCE:
        half, status, residual, _ = p.solve(B, mx.symmetric_part(D), p.status == 0)
        value, status = 2 * half, first_failure(p.status, status)
    elif options.quantity < Quantity.ENTROPY:
        value, status, residual = _MATRICES[options.quantity](p)
        value = mx.in_units(value * (rate if options.quantity == Quantity.SKEW else 1), 1 / units)
    else:
        wanted = options.quantity == Quantity.ENTROPY_GRADIENT
        (value, status, residual), gradient = entropy_production(p, wanted)
        value = value * p.rate
        if wanted:
            by_B, by_D, *by_A = gradient
            covariant = (mx.in_units(m, units) for m in (by_D * rate, *by_A))
            gradient = [mx.map_in_units(by_B, units), *covariant]
    values = (jnp.where(per_item(status, x), jnp.nan, x) for x in (value, *gradient))
    return [x.reshape(batch + x.shape[1:]) for x in (*values, status, residual)]


def _skew(p: ScaledProcess) -> Solution:
    return exact(currents.exact_skew(p).high, p.status)


def _irreversibility(p: ScaledProcess) -> Solution:
    def allowed(p: ScaledProcess, A: Array, Q: Array) -> Array:
        """The acceptable error of Q, given that observables use D^(−1/2) Q D^(−1/2)."""
        return Accuracy.of(Q).promised * jnp.minimum(p.noise.least, 1) * currents.norm(Q)

    c = currents.solve_currents(p, jnp.ones(len(p.B), bool), allowed)
    rough = (largest(c.step) > forward_tolerance(p.B.dtype) * largest(c.X.high))[:, 0, 0]
    return Solution(c.X.high, first_failure(c.status, (rough, Status.ILL_CONDITIONED)), c.residual)


def _current(p: ScaledProcess) -> Solution:
    c = currents.solve_currents(p, jnp.zeros(len(p.B), bool), lambda p, *_: 0 * p.rate)
    current = currents.Current.of(p, c)
    size, error = current.beside_terms(current.J), current.beside_terms(current.uncertainty)
    rough = (error > forward_tolerance(p.B.dtype) * size) & (size + error > mx.epsilon(size))
    return Solution(current.J, first_failure(c.status, (rough, Status.ILL_CONDITIONED)), c.residual)


_MATRICES = {
    Quantity.SKEW: _skew,
    Quantity.IRREVERSIBILITY: _irreversibility,
    Quantity.CURRENT: _current,
}
