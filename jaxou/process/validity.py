"""What can be told about B, D and an initial covariance without solving anything."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.matrices import MATRIX, diagonal, epsilon, exceeds, outer, rank_tolerance
from jaxou.linalg.status import Status, first_failure


def negligible(entries: Array, covariance: Array) -> Array:
    """Whether a matrix is only round-off beside a covariance, in any units."""
    size = outer(jnp.sqrt(abs(diagonal(covariance))))
    return (abs(entries) <= epsilon(covariance) ** (2 / 3) * size).all(axis=MATRIX)


def check_covariance(matrix: Array) -> Array:
    """The status of a matrix that has to be symmetric and positive semi-definite."""
    matrix = lax.stop_gradient(matrix)
    # Without a variance to give it a scale, a row must vanish exactly.
    stray = ((diagonal(matrix) <= 0)[..., None] & (matrix != 0)).any(axis=MATRIX)
    return first_failure(
        (~jnp.isfinite(matrix).all(axis=MATRIX), Status.NOT_FINITE),
        (~negligible(matrix - matrix.mT, matrix), Status.NOT_SYMMETRIC),
        (stray | ~exceeds(matrix, -rank_tolerance(matrix)), Status.NOT_POSITIVE),
    )


def check_matrices(B: Array, D: Array, parity: Array | None) -> Array:
    """The status of a process, all but its stability."""
    finite = jnp.isfinite(B).all(axis=MATRIX)
    status = first_failure((~finite, Status.NOT_FINITE), check_covariance(D))
    if parity is None:
        return status
    consistent = (abs(parity) == 1).all(axis=-1) & negligible(D * (outer(parity) < 0), D)
    return first_failure(status, (~consistent, Status.MIXED_PARITY))
