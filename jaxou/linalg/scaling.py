"""Exact rescalings by powers of two, against overflow and badly chosen units."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import magnitude
from jaxou.transforms.devices import varying_like

_MAX_BALANCING_STEPS = 64


def exponent(x: Array) -> Array:
    """⌊log₂ x⌋ for x > 0, read from the bits. Zero gives one less than the smallest exponent."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}"))
    return (bits >> info.nmant) - (info.maxexp - 1)


def power_of_two(exponents: Array) -> Array:
    """The inverse of `exponent`, clipped so that the result and its reciprocal are normal."""
    info = jnp.finfo(jnp.dtype(f"float{jnp.iinfo(exponents.dtype).bits}"))
    biased = jnp.clip(exponents, info.minexp, -info.minexp) + (info.maxexp - 1)
    return lax.bitcast_convert_type(biased << info.nmant, info.dtype)


def shift_exponent(x: Array, by: Array) -> Array:
    """x · 2^by, also where 2^by itself is out of range."""
    return x * power_of_two(by >> 1) * power_of_two(by - (by >> 1))


def imbalance(size: Array) -> Array:
    """The factors of one step of `balance`, from the entries' magnitudes. They are 1 at the end."""
    rows, columns = size.sum(axis=2, keepdims=True), size.sum(axis=1)[..., None]
    excess = jnp.where((rows > 0) & (columns > 0), exponent(rows) - exponent(columns), 0)
    return power_of_two(jnp.sign(excess) * (abs(excess) >> 2))


def balance(matrix: Array) -> Array:
    """Find powers of two t such that `matrix[i, j] t[j] / t[i]` has rows and columns of like size.

    This is Osborne's iteration, with all indices updated at once and therefore half steps. The
    diagonal counts towards the norms, so that a triangular matrix is not scaled without end.
    """
    size = magnitude(matrix)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, scale, _ = state
        factor = imbalance(shift_exponent(size, exponent(scale).mT - exponent(scale)))
        return steps + 1, scale * factor, (factor != 1).any()

    start = varying_like((jnp.array(0), jnp.ones_like(size[..., :1]), jnp.array(True)), size)
    return lax.while_loop(lambda s: s[2] & (s[0] < _MAX_BALANCING_STEPS), improve, start)[1]
