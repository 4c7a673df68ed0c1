"""What can be told about B, D and an initial covariance without solving anything."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.matrices import MATRIX, diagonal, epsilon, exceeds, outer, rank_tolerance
from jaxou.linalg.status import Status, first_failure


def round_off(covariance: Array) -> float:
    """The relative size up to which something counts as zero beside a covariance."""
    return float(epsilon(covariance) ** (2 / 3))


def _is_round_off(entries: Array, covariance: Array) -> Array:
    size = outer(jnp.sqrt(abs(diagonal(covariance))))
    return abs(entries) <= round_off(covariance) * size


def negligible(entries: Array, covariance: Array) -> Array:
    """Whether a matrix is only round-off beside a covariance, in any units."""
    return _is_round_off(entries, covariance).all(axis=MATRIX)


def check_covariance(matrix: Array, friction: Array | float = 0.0) -> Array:
    """The status of a matrix that has to be symmetric and positive semi-definite.

    A `friction` of the same shape has to be finite too.
    """
    matrix = lax.stop_gradient(matrix)
    # Without a variance to give it a scale, a row must vanish exactly.
    stray = (diagonal(matrix) <= 0)[..., None] & (matrix != 0)
    # One maximum of numbers compiles much sooner than a reduction of flags for each fault.
    faults = jnp.where(_is_round_off(matrix - matrix.mT, matrix), stray.astype(matrix.dtype), 2)
    faults = jnp.where(jnp.isfinite(matrix) & jnp.isfinite(friction), faults, 3)
    worst = faults.max(axis=MATRIX, initial=0)
    return first_failure(
        (worst == 3, Status.NOT_FINITE),
        (worst == 2, Status.NOT_SYMMETRIC),
        ((worst == 1) | ~exceeds(matrix, -rank_tolerance(matrix)), Status.NOT_POSITIVE),
    )


def check_matrices(B: Array, D: Array, parity: Array | None) -> Array:
    """The status of a process, all but its stability."""
    status = check_covariance(D, B)
    if parity is None:
        return status
    consistent = (abs(parity) == 1).all(axis=-1) & negligible(D * (outer(parity) < 0), D)
    return first_failure(status, (~consistent, Status.MIXED_PARITY))
