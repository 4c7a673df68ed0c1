"""Batches of points on the host, and their way through compiled programs."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

INVALID = np.finfo(np.float64).max
"""Stands for NaN on the way to the host. Invalid trials are normal, and `jax_debug_nans` would
stop at them."""

Rows = TypeVar("Rows", bound=tuple[Any, ...])
"""A named tuple of arrays that have one row for each point."""


def take(points: Rows, rows: int | np.integer | np.ndarray) -> Rows:
    """One of the points, or a copy of several."""
    return type(points)(*[x[rows] for x in points])


def put(points: Rows, rows: np.ndarray, new: Rows) -> None:
    """Replace some of the points, in place."""
    for x, values in zip(points, new, strict=True):
        x[rows] = values


def stack(points: Sequence[Rows]) -> Rows:
    """Make a batch of single points."""
    return type(points[0])(*map(np.stack, zip(*points, strict=True)))


def marked(x: Array) -> Array:
    """Replace what is not finite by `INVALID`."""
    return jnp.where(jnp.isfinite(x), x, INVALID)


def in_batches(
    function: Callable[..., Sequence[Array]], size: int, *arrays: np.ndarray
) -> list[np.ndarray]:
    """Apply a function to the rows in batches of one size, so that it is compiled once.

    `INVALID` in its results becomes NaN.
    """
    count = len(arrays[0])
    if count % size:
        rows = np.minimum(np.arange(count + -count % size), count - 1)
        arrays = tuple(x[rows] for x in arrays)
    parts = [function(*(x[i : i + size] for x in arrays)) for i in range(0, count, size)]
    results = [np.concatenate(pieces)[:count] for pieces in zip(*parts, strict=True)]
    for x in results:
        if x.dtype.kind == "f":
            x[x == INVALID] = np.nan
    return results


def length(vectors: np.ndarray) -> np.ndarray:
    """The largest entry of each vector in size, and never quite 0."""
    return abs(vectors).max(axis=-1, initial=np.finfo(float).tiny)
