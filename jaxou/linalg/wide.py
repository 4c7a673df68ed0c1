"""Products of real matrices in twice the working precision: the primitive and its portable twin."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.linalg.batched import matmul
from jaxou.linalg.equations.compensated import Wide, subtract_products
from jaxou.transforms.primitives import Results, define_kernel


def product(a: Array, b: Wide, total: Wide | None = None) -> Wide:
    """total + a b, with its rounded value as the high part. It has no derivative.

    The batch axes broadcast. Each entry is correct to about the square of the machine epsilon times
    its terms. On the CPU the zeros of `a` cost next to nothing.
    """
    total = Wide.of(jnp.zeros((a.shape[-2], b.high.shape[-1]), a.dtype)) if total is None else total
    operands = [a, *b, *total]
    batch = jnp.broadcast_shapes(*(x.shape[:-2] for x in operands))
    return Wide(*_kernel(*(jnp.broadcast_to(x, batch + x.shape[-2:]) for x in operands)))


def scaled_rows(factors: Array, b: Wide, total: Wide | None = None) -> Wide:
    """total + diag(factors) b, as `product` would give it."""
    rows = jax.tree.map(lambda x: x[..., None, :], (b, total))
    return Wide(*(x[..., 0, :] for x in product(factors[..., None, None], *rows)))


def row_products(a: Array, b: Wide) -> Wide:
    """The diagonal of a bᵀ, as `product` would give it."""
    columns = Wide(*(x[..., None] for x in b))
    return Wide(*(x[..., 0, 0] for x in product(a[..., None, :], columns)))


def _portable(*operands: Array, options: tuple[()]) -> list[Array]:
    shape = operands[-1].shape
    a, b, b_low, high, low = (x.reshape(math.prod(shape[:-2]), *x.shape[-2:]) for x in operands)
    total = subtract_products(Wide(high, low + matmul(a, b_low)), [-a], [b])
    return [x.reshape(shape) for x in total.normalized()]


def _results(*operands: Array, options: tuple[()]) -> Results:
    return [(x.shape[-2:], x.dtype) for x in operands[-2:]]


_kernel = define_kernel("wide_product", (2,) * 5, _results, _portable)
