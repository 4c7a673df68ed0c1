"""Which items of a batch an index picks, by NumPy's rules."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def positions(batch: tuple[int, ...], index: Any) -> Array | np.ndarray:
    """The positions that an index picks in the flattened batch.

    A traced index cannot raise, so one that is out of range gives a position past the end.
    """
    size, parts = math.prod(batch), index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, jax.core.Tracer) for part in parts):
        return jnp.arange(size).reshape(batch).at[index].get(mode="fill", fill_value=size)
    try:
        return np.asarray(np.arange(size).reshape(batch)[index])
    except IndexError as error:
        what = f"a batch of shape {batch}" if batch else "a single process"
        raise IndexError(f"cannot index {what}: {error}") from None
