"""The Cholesky factors of a covariance that may be singular.

Diagonal pivoting reveals the rank. This file has the primitive, its derivative rule and its
portable kernel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxou.base.status import Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.options import forward_tolerance
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion


class Factors(NamedTuple):
    """The factors of a covariance C, whose rank is judged with each variance scaled to 1."""

    root: Array
    """A square root R, with R Rᵀ = C."""
    whitening: Array
    """W with W C Wᵀ = 1, except that a direction with no variance has a row of zeros."""
    log_determinant: Array
    definite: Array
    ill_conditioned: Array
    """Whether a variance is so close to zero that dividing by it loses too many digits."""
    status: Array
    """OK if C is finite, symmetric and positive semi-definite, and otherwise the fault."""

    @property
    def inverse(self) -> Array:
        """A generalised inverse. Its derivatives hold as long as the rank stays the same."""
        return matmul(self.whitening.mT, self.whitening)


_Elimination = tuple[Array, Array, Array]


class Cholesky(NamedTuple):
    """The factors of a covariance in units of its standard deviations, with a row per pivot."""

    scaled: Array
    units: Array
    root: Array
    """The transpose of a square root R, with R Rᵀ = `scaled`."""
    inverse: Array
    """The whitening matrix W, with W `scaled` Wᵀ = 1 on the directions that have variance."""
    null_space: Array
    pivots: Array
    """The pivots, which are 0 for a direction with no variance."""
    least: Array
    """An estimate of the smallest eigenvalue that is not 0."""
    status: Array

    @classmethod
    def of(cls, covariance: Array) -> "Cholesky":
        size, units = covariance.shape[-1], mx.units_of(covariance)
        given = mx.in_units(covariance, units)
        scaled = mx.symmetric_part(given)

        def eliminate(state: _Elimination, _: None) -> tuple[_Elimination, list[Array]]:
            """Eliminate the variable with the largest remaining variance.

            `rest` is the covariance of the combinations z of variables in the rows of `sums`. The
            pivot over ‖z‖² is the variance in the direction of z.
            """
            rest, sums, left = state
            place = jnp.where(left, mx.diagonal(rest), -jnp.inf).argmax(axis=-1, keepdims=True)
            row, z = (jnp.take_along_axis(m, place[..., None], -2)[..., 0, :] for m in (rest, sums))
            row, pivot = jnp.where(left, row, 0), jnp.take_along_axis(row, place, -1)
            length = (z * z).sum(axis=-1, keepdims=True)
            limit = 16 * size * mx.epsilon(rest) * length
            regular = pivot > limit
            negative = ~(pivot > -limit) | (~regular & (abs(row) > 16 * limit))
            weight = jnp.where(regular, lax.rsqrt(pivot), 0)
            root, inverse = weight * row, weight * z
            state = (
                rest - mx.outer(root),
                sums - root[..., None] * inverse[..., None, :],
                left & (jnp.arange(size) != place),
            )
            least = jnp.where(regular, pivot / length, jnp.inf)
            return state, [root, inverse, z * ~regular, pivot * regular, least, negative]

        one = jnp.broadcast_to(mx.identity(scaled), scaled.shape)
        _, steps = lax.scan(eliminate, (scaled, one, jnp.ones(units.shape, bool)), length=size)
        *factors, pivots, least, negative = (jnp.moveaxis(x, 0, -2) for x in steps)
        # Without a variance to give it a scale, a row must vanish exactly.
        stray = (mx.diagonal(covariance) <= 0)[..., None] & (covariance != 0)
        skew = jnp.where(covariance == covariance.mT, 0, given - given.mT)  # these may overflow
        status = first_failure(
            (~jnp.isfinite(covariance).all(axis=mx.MATRIX), Status.NOT_FINITE),
            (~mx.is_negligible(skew, given), Status.NOT_SYMMETRIC),
            ((stray | negative).any(axis=mx.MATRIX), Status.NOT_POSITIVE),
        )
        root, inverse, null = factors
        return cls(scaled, units, root, inverse, null, pivots[..., 0], least.min(mx.MATRIX), status)

    @property
    def definite(self) -> Array:
        return (self.pivots > 0).all(axis=-1)

    @property
    def ill_conditioned(self) -> Array:
        """Whether an inverse would lose too many digits."""
        return self.least < mx.epsilon(self.least) / forward_tolerance(self.least.dtype)


def _portable(covariance: Array, options: tuple[()]) -> list[Array]:
    """The kernel in `lax`. It returns the fields of `Factors`, with the root transposed."""
    own = Cholesky.of(covariance)
    units = own.units[..., None, :]
    log_determinant = (jnp.log(own.pivots) + 2 * jnp.log(own.units)).sum(axis=-1)
    flags = [own.definite, own.ill_conditioned, own.status]
    return [own.root * units, own.inverse / units, log_determinant, *flags]


def _results(covariance: Array, options: tuple[()]) -> Results:
    matrix, number = (covariance.shape[-2:], covariance.dtype), ((), covariance.dtype)
    return [matrix, matrix, number, ((), bool), ((), bool), ((), np.int8)]


_kernel = define_kernel("cholesky", (2,), _results, _portable)


@jax.custom_jvp
def factor(covariance: Array) -> Factors:
    """Factor a covariance by Cholesky's method with diagonal pivoting, in O(N³)."""
    if covariance.size == 0:
        zero = jnp.zeros(covariance.shape[:-2], covariance.dtype)
        return Factors(covariance, covariance, zero, zero == 0, zero != 0, zero.astype(np.int8))
    transposed_root, *rest = _kernel(covariance)
    return Factors(transposed_root.mT, *rest)


@factor.defjvp
@standard_promotion
def _factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Factors, Factors]:
    factors = factor(*primals)
    R, W = factors.root, factors.whitening
    half = matmul(mx.symmetric_part(tangents[0]), W.mT)
    whitened = matmul(W, half)
    lower = whitened * (jnp.tri(R.shape[-1], dtype=R.dtype) - mx.identity(R) / 2)
    moving = half - matmul(R, lower.mT), -matmul(lower, W), mx.diagonal(whitened).sum(axis=-1)
    return factors, Factors(*moving, *map(zero_from_primal, factors[3:]))
