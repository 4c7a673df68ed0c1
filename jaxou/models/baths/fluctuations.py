"""The covariance of the heats, from the part of each that every bath's noise drives.

Up to boundary terms, the heat into bath b fluctuates as Σ_a √(2 T_a) ∫ r_ab x dW_a. The rows r_ab
are Z of the reciprocal system, with T = 1 in bath b and 0 in the others.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Solution, Status, first_failure
from jaxou.linalg.batched import matmul
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.linalg.equations.compensated import Wide
from jaxou.linalg.inverse import invert
from jaxou.linalg.matrices import MATRIX, diagonal, epsilon, symmetric_part
from jaxou.linalg.wide import product
from jaxou.models.baths.balance import Baths, force_covariance, solve_balance, with_derivatives_of
from jaxou.models.baths.flows import for_each_bath, in_tiles
from jaxou.process.definition.pytree import fill_padding


def solve_heat_covariance(baths: Baths, n: int | Array, method: str) -> Solution:
    """Σ_a 2 T_a r_ab S r_acᵀ. Profiles that share the matrices share the rows r.

    It is summed as ρ F ρᵀ, with ρ = r K⁻¹ and the forces' covariance F. A stiff spring makes each
    product cancel, so they are formed in twice the precision.
    """

    def rows(one: Baths) -> Solution:
        Z, _, _, status, residual = solve_balance(method, one, n)
        inverse = invert(fill_padding(one.K.mT, n))
        rho = matmul(Z.high, inverse.value)
        exact, K, r, step = lax.stop_gradient((rho, one.K.mT, Z, inverse.value))
        for _ in range(2):  # Newton's method
            exact += matmul(product(-exact, Wide.of(K), r).high, step)
        status = first_failure(status, (inverse.ill_conditioned, Status.ILL_CONDITIONED))
        return Solution(with_derivatives_of(rho, exact), status, residual)

    def contract(baths: Baths, rho: Array) -> Solution:
        balance = solve_balance(method, baths, n)
        F = force_covariance(balance, baths)
        flat = rho.reshape(*rho.shape[:-3], rho.shape[-2] ** 2, rho.shape[-1])
        exact = product(*lax.stop_gradient((flat, F))).high
        driven = with_derivatives_of(matmul(flat, F.high), exact).reshape(rho.shape)
        value = summed(baths.T, driven, rho)
        terms = (2 * baths.T[..., None, :, None] * abs(driven * rho)).sum(axis=MATRIX)
        rough = epsilon(rho) * terms > Accuracy.of(rho).promised * diagonal(value)
        status = first_failure(balance.status, (rough.any(axis=-1), Status.ILL_CONDITIONED))
        return Solution(value, status, balance.residual)

    rho, status, _ = for_each_bath(rows, baths.reciprocal)
    solution = in_tiles(contract, baths, jnp.moveaxis(rho, 0, -3))
    return solution._replace(status=first_failure(solution.status, status.max(axis=0)))


def summed(T: Array, driven: Array, r: Array) -> Array:
    """Σ_a 2 T_a driven_ab · r_ac, for arrays whose last axes are b, a and the variables."""
    weighted = 2 * T[..., None, :, None] * driven
    left, right = (x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in (weighted, r))
    return symmetric_part(matmul(left, right.mT))
