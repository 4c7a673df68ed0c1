"""The stationary state of any process, from the dense solvers."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.equations import solve
from jaxou.linalg.layout import matmul
from jaxou.linalg.scaling import exponent, power_of_two
from jaxou.linalg.status import Solution, Status, first_failure, per_item


def symmetric_part(matrix: Array) -> Array:
    return matrix / 2 + matrix.mT / 2


def antisymmetric_part(matrix: Array) -> Array:
    return matrix / 2 - matrix.mT / 2


def check_matrices(B: Array, D: Array) -> Array:
    """The status of B and D as far as it shows without a solve: all but stability."""
    B, D = lax.stop_gradient((B, D))
    eps = float(jnp.finfo(D.dtype).eps)
    finite = jnp.isfinite(B).all(axis=(-2, -1)) & jnp.isfinite(D).all(axis=(-2, -1))
    D = _rescaled(D, _units(D))
    size = jnp.sqrt(abs(_diagonal(D)))
    skewed = abs(D - D.mT) > eps ** (2 / 3) * size[..., :, None] * size[..., None, :]
    positive = _pivots(lax.linalg.cholesky(D), D) > 2 * D.shape[-1] * eps
    return first_failure(
        (~finite, Status.NOT_FINITE),
        (skewed.any(axis=(-2, -1)), Status.NOT_SYMMETRIC),
        (~positive.all(axis=-1), Status.NOT_POSITIVE),
    )


class Problem(NamedTuple):
    """A process as the dense solvers see it."""

    B: Array
    D: Array
    status: Array
    """What is known before solving."""
    known_stable: bool
    """Whether `status` already covers stability."""
    method: str

    def solve(self, friction: Array, source: Array) -> Solution:
        """Solve friction · X + X · frictionᵀ = source."""
        # The solvers spend no time on an item that holds NaN.
        friction = jnp.where(per_item(self.status, friction), jnp.nan, friction)
        value, status, residual = solve(
            friction, None, source, method=self.method, stable=not self.known_stable
        )
        status = first_failure(
            self.status,
            (status == Status.NOT_FINITE, Status.OVERFLOW),  # the inputs were finite
            (status == Status.SINGULAR, Status.ILL_CONDITIONED),  # B is stable
            status,
        )
        return Solution(value, status, residual)


def covariance(problem: Problem) -> Solution:
    """S, from B S + S Bᵀ = 2D."""
    S, status, residual = problem.solve(problem.B, symmetric_part(problem.D))
    return Solution(S + S.mT, status, residual)


class Whitened(NamedTuple):
    """A process in the coordinates root⁻¹ x, in which D = 1."""

    root: Array
    """The Cholesky factor of D."""
    B: Array
    A: Array
    """The antisymmetric part of the whitened B."""
    Q: Solution
    """The whitened irreversibility, from B Q + Q Bᵀ = 2A."""

    def entropy_production(self) -> Solution:
        return self.Q._replace(value=(self.A * self.Q.value).sum(axis=(-2, -1)))

    def irreversibility(self) -> Solution:
        Q = matmul(matmul(self.root, self.Q.value), self.root.mT)
        return self.Q._replace(value=antisymmetric_part(Q))


def whiten(problem: Problem, skew: Array | None) -> Whitened:
    """Solve for Q itself, since B S − D cancels near equilibrium.

    `skew` is (B D − D Bᵀ)/2, from a model that knows it more exactly than B and D tell.
    """
    units = _units(problem.D)
    B = problem.B * (units[..., None, :] / units[..., :, None])
    D = symmetric_part(_rescaled(problem.D, units))
    skew = _skew_product(B, D) if skew is None else _rescaled(skew, units)
    root = lax.linalg.cholesky(D, symmetrize_input=False)

    def divide(matrix: Array) -> Array:
        return lax.linalg.triangular_solve(root, matrix, left_side=True, lower=True)

    # A pivot of D is known to about eps, and Φ divides by it.
    floor = float(jnp.finfo(D.dtype).eps) ** 0.75
    blurred = ~(_pivots(root, D) > floor).all(axis=-1)
    status = first_failure(problem.status, (blurred, Status.ILL_CONDITIONED))
    B, A = divide(matmul(B, root)), antisymmetric_part(divide(divide(skew).mT).mT)
    Q = problem._replace(status=status).solve(B, 2 * A)
    return Whitened(units[..., :, None] * root, B, A, Q)


def _skew_product(B: Array, D: Array) -> Array:
    """(B D − D Bᵀ)/2, with about 20 more bits than the plain formula keeps near equilibrium.

    The leading bits of B and D multiply without any rounding, so they cancel exactly.
    """
    bits = (jnp.finfo(B.dtype).nmant - math.ceil(math.log2(max(B.shape[-1], 1)))) // 2 - 1

    def head(matrix: Array, axis: int) -> Array:
        matrix = lax.stop_gradient(matrix)
        step = power_of_two(exponent(abs(matrix).max(axis, keepdims=True, initial=0)) - bits)
        return jnp.round(matrix / step) * step

    B_head, D_head = head(B, -1), head(D, -2)
    rest = matmul(B_head, D - D_head) + matmul(B - B_head, D)
    return antisymmetric_part(matmul(B_head, D_head)) + antisymmetric_part(rest)


def _diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def _units(D: Array) -> Array:
    """Powers of two near √D_nn."""
    size = abs(_diagonal(lax.stop_gradient(D)))
    return power_of_two(exponent(jnp.where(size > 0, size, 1)) >> 1)


def _rescaled(matrix: Array, units: Array) -> Array:
    return matrix * (1 / units[..., :, None]) * (1 / units[..., None, :])


def _pivots(root: Array, D: Array) -> Array:
    """The share of each variable's noise that the earlier variables do not explain."""
    return _diagonal(root) ** 2 / _diagonal(D)
