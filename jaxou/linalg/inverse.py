"""The inverse of a matrix in any units, as a primitive with its derivative rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.linalg import portable_inverse as portable
from jaxou.linalg.batched import matmul
from jaxou.linalg.options import forward_tolerance
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion


class Inverse(NamedTuple):
    value: Array
    error: Array
    """An estimate of the relative error, once rows and columns are equilibrated."""

    @property
    def ill_conditioned(self) -> Array:
        """Whether the matrix is singular, or so nearly that too few digits are left."""
        return self.error > forward_tolerance(self.error.dtype)


def _results(matrix: Array, options: tuple[()]) -> Results:
    return [(matrix.shape[-2:], matrix.dtype), ((), jnp.finfo(matrix.dtype).dtype)]


_kernel = define_kernel("inverse", (2,), _results, portable.invert)


@jax.custom_jvp
def invert(matrix: Array) -> Inverse:
    """For a real or complex matrix, in O(N³)."""
    if matrix.size == 0:
        return Inverse(matrix, jnp.zeros(matrix.shape[:-2], matrix.real.dtype))
    return Inverse(*_kernel(matrix))


@invert.defjvp
@standard_promotion
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Inverse, Inverse]:
    inverse = invert(*primals)
    moving = -matmul(matmul(inverse.value, tangents[0]), inverse.value)
    return inverse, Inverse(moving, jnp.zeros_like(inverse.error))
