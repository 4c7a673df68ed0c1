"""The factors of a covariance that may be singular, as a primitive with its derivative rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxou.linalg import matrices as mx
from jaxou.linalg import portable_cholesky as portable
from jaxou.linalg.batched import matmul
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion


class Factors(NamedTuple):
    """Of a covariance C. Its rank is judged with every variable in units of its own spread."""

    root: Array
    """R with R Rᵀ = C."""
    whitening: Array
    """W with W C Wᵀ = 1, but for a row of zeros for each direction with no variance."""
    log_determinant: Array
    definite: Array
    ill_conditioned: Array
    """Whether a variance is so close to zero that dividing by it loses too many digits."""
    status: Array
    """Whether C is finite, symmetric and positive semi-definite."""

    @property
    def inverse(self) -> Array:
        """A generalised inverse. Its derivatives hold as long as the rank stays the same."""
        return matmul(self.whitening.mT, self.whitening)


def _results(covariance: Array, options: tuple[()]) -> Results:
    matrix, number = (covariance.shape[-2:], covariance.dtype), ((), covariance.dtype)
    return [matrix, matrix, number, ((), bool), ((), bool), ((), np.int8)]


_kernel = define_kernel("cholesky", (2,), _results, portable.factor)


@jax.custom_jvp
def factor(covariance: Array) -> Factors:
    """Cholesky's factors with diagonal pivoting, in O(N³)."""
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
