"""The inverse of a badly scaled matrix: the primitive, its derivative and its portable kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import magnitude, matmul
from jaxou.linalg.matrices import epsilon
from jaxou.linalg.options import forward_tolerance
from jaxou.linalg.scaling import exponent, power_of_two
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion


class Inverse(NamedTuple):
    """The inverse of a matrix, with an estimate of its error."""

    value: Array
    error: Array
    """An estimate of the relative error, once rows and columns are equilibrated."""

    @property
    def ill_conditioned(self) -> Array:
        """Whether the matrix is singular, or so nearly that too few digits are left."""
        return self.error > forward_tolerance(self.error.dtype)


def _portable(matrix: Array, options: tuple[()]) -> list[Array]:
    """The kernel in `lax`: equilibrate rows and columns, invert, and estimate the error."""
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


def _results(matrix: Array, options: tuple[()]) -> Results:
    return [(matrix.shape[-2:], matrix.dtype), ((), jnp.finfo(matrix.dtype).dtype)]


_kernel = define_kernel("inverse", (2,), _results, _portable)


@jax.custom_jvp
def invert(matrix: Array) -> Inverse:
    """Invert a real or complex matrix, in O(N³)."""
    if matrix.size == 0:
        return Inverse(matrix, jnp.zeros(matrix.shape[:-2], matrix.real.dtype))
    return Inverse(*_kernel(matrix))


@invert.defjvp
@standard_promotion
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Inverse, Inverse]:
    inverse = invert(*primals)
    moving = -matmul(matmul(inverse.value, tangents[0]), inverse.value)
    return inverse, Inverse(moving, jnp.zeros_like(inverse.error))
