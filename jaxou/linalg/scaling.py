"""Exact rescalings by powers of two, against overflow and badly chosen units."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import MATRIX, identity, magnitude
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


def most_normal(links: Array) -> Array:
    """Find the exponents u for which `links[i, j] 2^(u[j] − u[i])` has the least Frobenius norm.

    That matrix is normal if any rescaling is. `links` holds magnitudes, of which each is part of a
    loop and none on the diagonal.

    `balance` stops early along a chain, where rows and columns look alike, so this uses Newton's
    method. The squared norm is convex in u, and its Hessian is a graph's Laplacian.
    """
    logarithms, eps = 2 * jnp.log(links), float(jnp.finfo(links.dtype).eps)
    fractions = 2.0 ** -jnp.arange(8, dtype=links.dtype)[:, None, None, None]

    def squares(u: Array) -> Array:
        return jnp.exp(logarithms + 2 * (u.mT - u))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, u, running = state
        sizes = squares(u)
        both = sizes + sizes.mT
        degree = both.sum(axis=2, keepdims=True)
        per_degree = jnp.where(degree > 0, 1 / degree, 0)
        hessian = (1 + eps**0.5) * identity(links) - both * per_degree
        step = (
            jnp.linalg.solve(hessian, (sizes - sizes.mT).sum(axis=2, keepdims=True) * per_degree)
            / 2
        )
        after = lax.map(lambda t: squares(u + t * step).sum(axis=MATRIX, keepdims=True), fractions)
        descends = after <= (1 + eps**0.5) * sizes.sum(axis=MATRIX, keepdims=True)
        length = jnp.where(descends & running, fractions, 0).max(axis=0)
        u = jnp.where(length > 0, u + length * step, u)
        return steps + 1, u, length * jnp.ptp(step, axis=1, keepdims=True) > 0.1

    zero = jnp.zeros_like(links[..., :1])
    start = varying_like((jnp.array(0), zero, zero[:, :1] == 0), links)
    u = lax.while_loop(lambda s: s[2].any() & (s[0] < _MAX_BALANCING_STEPS), improve, start)[1]
    return jnp.rint(u / math.log(2)).astype(exponent(u).dtype)
