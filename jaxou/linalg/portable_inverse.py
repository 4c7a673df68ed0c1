"""The inverse of a matrix whose rows and columns have been equilibrated."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import magnitude
from jaxou.linalg.matrices import epsilon
from jaxou.linalg.scaling import exponent, power_of_two


def invert(matrix: Array, options: tuple[()]) -> list[Array]:
    """The inverse, and an estimate of its relative error."""
    size = magnitude(matrix)
    rows, columns = jnp.ones_like(size[..., :1]), jnp.ones_like(size[..., :1, :])

    def halfway(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        """Ruiz's iteration. Each step halves the exponent of the imbalance."""
        scaled = size * scales[0] * scales[1]
        largest = (scaled.max(axis, keepdims=True) for axis in (-1, -2))
        steps = [power_of_two(-(exponent(jnp.where(x > 0, x, 1)) >> 1)) for x in largest]
        return scales[0] * steps[0], scales[1] * steps[1]

    rows, columns = lax.fori_loop(0, 8, halfway, (rows, columns))
    inverse = jnp.linalg.inv(matrix * rows * columns)
    error = epsilon(matrix) * abs(inverse).sum(axis=-1).max(axis=-1)
    return [inverse * columns.mT * rows.mT, jnp.where(error >= 0, error, jnp.inf)]
