"""The covariance of the heats, from the part of each that every bath's noise drives.

Up to boundary terms, the heat into bath b fluctuates as Σ_a √(2 T_a) ∫ r_ab x dW_a. The rows r_ab
are Z of the reciprocal system, with T = 1 in bath b and 0 in the others.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Solution, Status, first_failure
from jaxou.linalg.batched import matmul
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.linalg.matrices import MATRIX, diagonal, epsilon, symmetric_part
from jaxou.linalg.wide import product
from jaxou.models.baths.balance import (
    Baths,
    precise_covariance,
    solve_balance,
    with_derivatives_of,
)
from jaxou.models.baths.flows import for_each_bath, in_tiles


def solve_heat_covariance(baths: Baths, n: int | Array, method: str, S: Array) -> Solution:
    """Σ_a 2 T_a r_ab S r_acᵀ. Profiles that share the matrices share the rows r."""
    rows = for_each_bath(lambda one: solve_balance(method, one, n), baths.reciprocal)

    def contract(baths: Baths, r: Array, S: Array) -> Solution:
        # A stiff spring makes r S cancel, so it is formed in twice the precision.
        precise = precise_covariance(method, baths, n)
        flat = r.reshape(*r.shape[:-3], r.shape[-2] ** 2, r.shape[-1])
        exact = product(lax.stop_gradient(flat), precise.X).high
        driven = with_derivatives_of(matmul(flat, S), exact).reshape(r.shape)
        value = summed(baths.T, driven, r)
        terms = (2 * baths.T[..., None, :, None] * abs(driven * r)).sum(axis=MATRIX)
        rough = epsilon(S) * terms > Accuracy.of(S).promised * diagonal(value)
        status = first_failure(precise.status, (rough.any(axis=-1), Status.ILL_CONDITIONED))
        return Solution(value, status, precise.residual)

    value, status, _ = in_tiles(contract, baths, jnp.moveaxis(rows.Z.high, 0, -3), S)
    return Solution(
        value, first_failure(rows.status.max(axis=0), status), rows.residual.max(axis=0)
    )


def summed(T: Array, driven: Array, r: Array) -> Array:
    """Σ_a 2 T_a driven_ab · r_ac, for arrays whose last axes are b, a and the variables."""
    weighted = 2 * T[..., None, :, None] * driven
    left, right = (x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in (weighted, r))
    return symmetric_part(matmul(left, right.mT))
