"""The stationary state of any process, from the dense solvers."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul, stored
from jaxou.linalg.options import Options, forward_tolerance
from jaxou.linalg.scaling import exponent, power_of_two
from jaxou.linalg.solver import solve
from jaxou.linalg.status import Solution, Status, first_failure, per_item


class Problem(NamedTuple):
    """A process as the dense solvers see it."""

    B: Array
    D: Array
    skew: Array
    """(B D − D Bᵀ)/2, which drives every current."""
    status: Array
    """What is known before solving."""
    known_stable: bool
    """Whether `status` already covers stability."""
    definite_noise: bool
    """Whether D is known to be positive definite."""
    method: str

    def solve(self, source: Array, covariance: bool = False) -> Solution:
        """Solve B X + X Bᵀ = source. A model's B is known only as far as it has been rounded."""
        # The solvers spend no time on an item that holds NaN.
        B = jnp.where(per_item(self.status, self.B), jnp.nan, self.B)
        is_model = self.known_stable
        options = Options(self.method, stable=not is_model, covariance=covariance, rounded=is_model)
        value, status, residual = solve(B, None, source, options)
        status = first_failure(
            self.status,
            (status == Status.NOT_FINITE, Status.OVERFLOW),  # the inputs were finite
            (status == Status.SINGULAR, Status.ILL_CONDITIONED),  # B is stable
            status,
        )
        return Solution(value, status, residual)

    def covariance(self) -> Solution:
        """S, from B S + S Bᵀ = 2D."""
        S = self.solve(self.D, covariance=True)
        return S._replace(value=2 * mx.symmetric_part(S.value))

    def irreversibility(self) -> Solution:
        """Q, from an equation of its own, since B S − D cancels near equilibrium."""
        Q = self.solve(self.skew)
        return Q._replace(value=2 * mx.antisymmetric_part(Q.value))


class Whitening(NamedTuple):
    """The coordinates root⁻¹ x, in which D = 1. Where D is singular they are x itself."""

    root: Array
    inverse: Array
    definite: Array
    status: Array

    @classmethod
    def of(cls, D: Array) -> "Whitening":
        definite = mx.exceeds(D, mx.rank_tolerance(D))
        units = mx.units_of(D)
        root = lax.linalg.cholesky(mx.choose(definite, mx.in_units(D, units), mx.identity(D)))
        # A pivot of D is known to about eps, and results divide by it.
        blurred = mx.diagonal(root) ** 2 < mx.epsilon(D) / forward_tolerance(D.dtype)
        status = first_failure((blurred.any(axis=-1), Status.ILL_CONDITIONED))
        one = jnp.broadcast_to(mx.identity(D), D.shape)
        inverse = lax.linalg.triangular_solve(root, one, left_side=True, lower=True)
        units = jnp.where(definite[..., None], units, 1)
        return cls(units[..., None] * root, inverse / units[..., None, :], definite, status)

    def antisymmetric(self, matrix: Array) -> Array:
        return mx.antisymmetric_part(mx.congruence(self.inverse, matrix))


def skew_product(B: Array, D: Array) -> Array:
    """(B D − D Bᵀ)/2, with about 20 more bits than the plain formula keeps near equilibrium."""
    units = mx.units_of(D)
    return mx.in_units(_skew_in_units(mx.map_in_units(B, units), mx.in_units(D, units)), 1 / units)


@jax.custom_jvp
def _skew_in_units(B: Array, D: Array) -> Array:
    """`skew_product` for a D in its own units, whose entries are then below 4.

    The leading bits of B and D multiply without any rounding, so they cancel exactly.
    """
    bits = (jnp.finfo(B.dtype).nmant - math.ceil(math.log2(max(B.shape[-1], 1)))) // 2 - 1
    step = power_of_two(exponent(abs(B).max(axis=-1, keepdims=True, initial=0)) - bits)
    B_head, D_head = stored(jnp.round(B / step) * step), jnp.round(D * 2.0**bits) * 2.0**-bits
    rest = matmul(B_head, D - D_head) + matmul(B - B_head, D)
    return mx.antisymmetric_part(matmul(B_head, D_head)) + mx.antisymmetric_part(rest)


@_skew_in_units.defjvp
def _skew_in_units_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (B, D), (dB, dD) = primals, tangents
    return _skew_in_units(B, D), mx.antisymmetric_part(matmul(dB, D) + matmul(B, dD))


def inverse_onsager(D: Array, Q: Solution) -> Solution:
    """L⁻¹ = (D + Q)⁻¹ = S⁻¹ B⁻¹, which gives μ and X with no second solve."""
    inverse, error = mx.checked_inverse(D + Q.value)
    # Round-off in a huge Q swamps D, and equilibration would hide that.
    size = mx.outer(jnp.sqrt(mx.diagonal(D)))
    swamped = (size > 0) & (mx.epsilon(D) * abs(Q.value) > forward_tolerance(D.dtype) * size)
    status = first_failure(
        Q.status,
        (swamped.any(axis=mx.MATRIX), Status.ILL_CONDITIONED),
        (error > forward_tolerance(D.dtype), Status.SINGULAR),
    )
    return Solution(inverse, status, Q.residual)


def log_density(S: Solution, x: Array, n: int | Array) -> Solution:
    """ln P(x) for x of shape (..., points, N), of which the first n entries count."""
    root = lax.linalg.cholesky(S.value)
    inside = jnp.arange(x.shape[-1]) < n
    white = lax.linalg.triangular_solve(root, (x * inside).mT, left_side=True, lower=True)
    norm = (inside * jnp.log(math.sqrt(2 * math.pi) * mx.diagonal(root))).sum(axis=-1)
    status = first_failure(S.status, (~mx.is_well_conditioned(S.value), Status.SINGULAR))
    value = -(white**2).sum(axis=-2) / 2 - norm[..., None]
    return Solution(value, status[..., None], S.residual[..., None])
