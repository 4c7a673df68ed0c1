"""exp(−B t) and the covariance that noise builds up in a time t: as a primitive, and by modes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.linalg import portable_expm as portable
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion


class Evolution(NamedTuple):
    """Over a time t, x becomes G x plus Gaussian noise of covariance W."""

    G: Array
    W: Array | None
    """None if it was not asked for."""
    status: Array


def evolve(B: Array, D: Array | None, t: Array) -> Evolution:
    """G = exp(−B t) and, if D is given, W = 2 ∫₀ᵗ G D Gᵀ, for any B, in O(N³ log(‖B‖ t)).

    The batch shape of B and D broadcasts with the shape of t.
    """
    batch = jnp.broadcast_shapes(B.shape[:-2], t.shape)
    B, *noise = (jnp.broadcast_to(m, batch + m.shape[-2:]) for m in (B, D) if m is not None)
    if B.size == 0:
        return Evolution(B, None if D is None else B, jnp.zeros(batch, jnp.int8))
    G, *W, status = _evolve(B, jnp.broadcast_to(t, batch), *noise)
    return Evolution(G, W[0] if W else None, status)


def _results(B: Array, t: Array, *D: Array, options: tuple[()]) -> Results:
    return [(B.shape[-2:], B.dtype)] * (1 + len(D)) + [((), np.int8)]


_kernel = define_kernel("evolve", (2, 0, 2), _results, portable.evolve)


@jax.custom_jvp
def _evolve(*operands: Array) -> list[Array]:
    return list(_kernel(*operands))


# Derivatives of every order follow the steps of the portable code.
_evolve.defjvp(standard_promotion(partial(jax.jvp, partial(portable.evolve, options=()))))


def relaxed(rate: Array, t: Array) -> Array:
    """(1 − exp(−rate · t))/rate, smooth through rate = 0."""
    x = rate * t
    small = abs(x) < 1e-3
    y = jnp.where(small, x, 0)
    series = t * (1 - y / 2 * (1 - y / 3 * (1 - y / 4 * (1 - y / 5))))
    return jnp.where(small, series, -jnp.expm1(-x) / jnp.where(small, 1, rate))


def decay_of_modes(exponents: Array) -> tuple[Array, Array]:
    """(values, offset) with exp(−exponents) = values + offset, where offset is 1 at short times.

    A transform of `values` then keeps the relative accuracy of the small entries of G.
    """
    short = (abs(exponents) < 1).all(axis=-1, keepdims=True)
    values = jnp.where(short, jnp.expm1(-jnp.where(short, exponents, 0)), jnp.exp(-exponents))
    return values, short[..., None]
