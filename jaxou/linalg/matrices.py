"""Differentiable helpers on batches of matrices, all insensitive to the variables' units."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import MATRIX as MATRIX
from jaxou.linalg.batched import diagonal as diagonal
from jaxou.linalg.batched import identity, matmul, stored
from jaxou.linalg.options import forward_tolerance
from jaxou.linalg.scaling import exponent, power_of_two


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def symmetric_part(matrix: Array) -> Array:
    return matrix / 2 + matrix.mT / 2


def antisymmetric_part(matrix: Array) -> Array:
    return matrix / 2 - matrix.mT / 2


def congruence(M: Array, matrix: Array) -> Array:
    """M · matrix · Mᴴ."""
    return matmul(matmul(M, matrix), M.mT.conj())


def apply(matrix: Array, vector: Array) -> Array:
    return matmul(matrix, vector[..., None])[..., 0]


def choose(flags: Array, matrix: Array, otherwise: Array) -> Array:
    """Select whole matrices."""
    return jnp.where(flags[..., None, None], matrix, otherwise)


def units_of(covariance: Array) -> Array:
    """Powers of two near the square roots of the diagonal, and 1 where that is zero."""
    size = abs(diagonal(lax.stop_gradient(covariance)))
    return stored(power_of_two(exponent(jnp.where(size > 0, size, 1)) >> 1))


def in_units(covariance: Array, units: Array) -> Array:
    """A covariance for the variables x/units."""
    return covariance * (1 / units[..., :, None]) * (1 / units[..., None, :])


def map_in_units(matrix: Array, units: Array) -> Array:
    """A linear map for the variables x/units."""
    return matrix * (units[..., None, :] / units[..., :, None])


def rank_tolerance(covariance: Array) -> float:
    """An eigenvalue of a covariance in its own units counts as zero below this."""
    return 16 * covariance.shape[-1] * epsilon(covariance)


def exceeds(covariance: Array, floor: float) -> Array:
    """Whether all eigenvalues of a covariance in its own units are above the floor."""
    covariance = lax.stop_gradient(covariance)
    shifted = in_units(covariance, units_of(covariance)) - floor * identity(covariance)
    return (diagonal(lax.linalg.cholesky(shifted)) > 0).all(axis=-1)


def is_well_conditioned(covariance: Array) -> Array:
    """Whether the inverse of a covariance keeps the digits that a result needs."""
    return exceeds(covariance, epsilon(covariance) / forward_tolerance(covariance.dtype))


def checked_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and its estimated relative error, with rows and columns equilibrated."""
    size = abs(lax.stop_gradient(matrix))
    rows, columns = jnp.ones_like(size[..., :1]), jnp.ones_like(size[..., :1, :])

    def halfway(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        """Ruiz's iteration. Each step halves the exponent of the imbalance."""
        scaled = size * scales[0] * scales[1]
        largest = (scaled.max(axis, keepdims=True, initial=0) for axis in (-1, -2))
        steps = [power_of_two(-(exponent(jnp.where(x > 0, x, 1)) >> 1)) for x in largest]
        return scales[0] * steps[0], scales[1] * steps[1]

    rows, columns = lax.fori_loop(0, 8, halfway, (rows, columns))
    inverse = jnp.linalg.inv(matrix * rows * columns)
    growth = abs(lax.stop_gradient(inverse)).sum(axis=-1).max(axis=-1, initial=0)
    return inverse * columns.mT * rows.mT, jnp.nan_to_num(epsilon(matrix) * growth, nan=jnp.inf)


def generalised_inverse(covariance: Array) -> tuple[Array, Array, Array]:
    """For a semi-definite matrix: a generalised inverse, a map whose kernel is the range, and
    whether the rank is clear.

    The null space is filled in with a constant. That stays a generalised inverse when the null
    space turns, so derivatives at constant rank are exact.
    """
    units = units_of(covariance)
    scaled = in_units(covariance, units)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(scaled))
    null = values <= rank_tolerance(covariance)
    clear = null | (values > epsilon(covariance) / forward_tolerance(covariance.dtype))
    projector = matmul(vectors * null[..., None, :], vectors.mT)
    inverse = in_units(jnp.linalg.inv(scaled + projector), units)
    return inverse, projector / units[..., None, :], clear.all(axis=-1)


def semidefinite_root(covariance: Array) -> Array:
    """R with R Rᵀ = covariance, also if that is singular: Cholesky with diagonal pivoting."""
    units, size = units_of(covariance), covariance.shape[-1]

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        chosen = jnp.arange(size) == diagonal(rest).argmax(axis=-1)[..., None]
        column = jnp.where(chosen[..., None, :], rest, 0).sum(axis=-1)
        pivot = jnp.where(chosen, column, 0).sum(axis=-1, keepdims=True)
        null = pivot <= rank_tolerance(covariance)
        column = jnp.where(null, 0, column / jnp.sqrt(jnp.where(null, 1, pivot)))
        return rest - outer(column), column

    _, columns = lax.scan(eliminate, in_units(covariance, units), length=size)
    return units[..., None] * jnp.moveaxis(columns, 0, -1)
