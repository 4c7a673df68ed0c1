"""Differentiable helpers on batches of matrices, all insensitive to the variables' units."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import MATRIX as MATRIX
from jaxou.linalg.batched import diagonal as diagonal
from jaxou.linalg.batched import identity as identity
from jaxou.linalg.batched import matmul
from jaxou.linalg.options import round_off
from jaxou.linalg.scaling import exponent, power_of_two


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def inner(a: Array, b: Array) -> Array:
    """The inner product tr(aᵀ b) of two matrices."""
    return (a * b).sum(axis=MATRIX)


def symmetric_part(matrix: Array) -> Array:
    return matrix / 2 + matrix.mT / 2


def antisymmetric_part(matrix: Array) -> Array:
    return matrix / 2 - matrix.mT / 2


def congruence(M: Array, matrix: Array) -> Array:
    """The product M · matrix · Mᴴ, which is how a covariance transforms under x → M x."""
    return matmul(matmul(M, matrix), M.mT.conj())


def apply(matrix: Array, vector: Array) -> Array:
    return matmul(matrix, vector[..., None])[..., 0]


def choose(flags: Array, matrix: Array, otherwise: Array) -> Array:
    """Take `matrix` for the items whose flag is set, and `otherwise` for the rest."""
    return jnp.where(flags[..., None, None], matrix, otherwise)


def flushed(x: Array, negligible: Array) -> Array:
    """Set the negligible entries of x to exactly 0, and keep their derivatives."""
    return x - lax.stop_gradient(jnp.where(negligible, x, 0))


def reaches(matrix: Array) -> Array:
    """Whether variable n drives variable m, directly or through others, or is m itself."""

    def twice_as_far(_: Array, links: Array) -> Array:
        return matmul(*[links.astype(jnp.float32)] * 2) > 0

    N = matrix.shape[-1]
    direct = (matrix != 0) | jnp.eye(N, dtype=bool)
    return lax.fori_loop(0, (N - 1).bit_length(), twice_as_far, direct)


def units_of(covariance: Array) -> Array:
    """Powers of two near the square roots of the diagonal, and 1 where that is zero."""
    size = abs(diagonal(lax.stop_gradient(covariance)))
    return power_of_two(exponent(jnp.where(size > 0, size, 1)) >> 1)


def in_units(covariance: Array, units: Array) -> Array:
    """Rescale a covariance to the variables x/units."""
    return covariance * (1 / units[..., :, None]) * (1 / units[..., None, :])


def map_in_units(matrix: Array, units: Array) -> Array:
    """Rescale a linear map, such as B, to the variables x/units."""
    return matrix * (units[..., None, :] / units[..., :, None])


def is_negligible(entries: Array, covariance: Array) -> Array:
    """Whether each entry (m, n) is only round-off beside √(C_mm C_nn), for a covariance C."""
    size = outer(jnp.sqrt(abs(diagonal(covariance))))
    return (abs(entries) <= round_off(covariance.dtype) * size).all(axis=MATRIX)


def size_of_terms(matrix: Array, covariance: Array) -> Array:
    """A bound on the terms that are summed in each entry of matrix · covariance."""
    spread = jnp.sqrt(abs(diagonal(covariance)))
    return apply(abs(matrix), spread)[..., None] * spread[..., None, :]


def even_part(matrix: Array, parity: Array | None) -> Array:
    """(matrix + E matrix E)/2, with E = diag(parity)."""
    return matrix if parity is None else jnp.where(outer(parity) > 0, matrix, 0)


def mixes_parities(covariance: Array, parity: Array | None) -> Array:
    """Whether a parity is not ±1, or an even variable is coupled to an odd one."""
    if parity is None:
        return jnp.array(False)
    odd = covariance - even_part(covariance, parity)
    return (abs(parity) != 1).any(axis=-1) | ~is_negligible(odd, covariance)
