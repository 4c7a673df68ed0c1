"""Ranges, tables of waves and Gaussian noise, written so that XLA compiles them quickly."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike


def indices(start: int, stop: int) -> Array:
    """A range that the compiler will not fold into large constants."""
    return lax.optimization_barrier(jnp.arange(start, stop))


def wave(
    function: Callable[[Array], Array], steps: Array, period: int | Array, N: int, dtype: DTypeLike
) -> Array:
    """function(2π steps/period) for period ≤ 4(N + 1), reduced exactly and read from a table."""
    # Behind a barrier, or the compiler would fold the whole array to a constant, slowly.
    table = function(2 * jnp.pi * jnp.arange(4 * (N + 1), dtype=dtype) / period)
    return lax.optimization_barrier(table)[steps % period]


def gaussian(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """The numbers of `jax.random.normal`, which on one axis compiles in half the time."""
    flat = jax.random.normal(key, (math.prod(shape),), dtype)
    return lax.optimization_barrier(flat).reshape(shape)
