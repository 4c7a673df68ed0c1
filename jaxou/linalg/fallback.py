"""Compile the fallbacks of "auto" only when an item needs them.

A fallback takes longer to compile than the fast path, and most batches never run it. Under a JAX
transformation it has to be part of the program. For concrete inputs the fast path runs alone, as
the method QUICK, and marks the items that it would have passed on.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxou.linalg.status import Solution

QUICK = "quick"
RETRY = np.int8(-1)
"""The status of an item that QUICK leaves to the fallback. Callers never see it."""


def is_automatic(method: str) -> bool:
    return method in ("auto", QUICK)


def with_fallback(
    solve: Callable[[Any, str], Solution],
    inputs: Any,
    method: str,
    broadcast: Callable[[Any], Any],
) -> Solution:
    """`solve(inputs, method)`. `broadcast` gives every leaf of `inputs` the full batch shape."""
    if method != "auto" or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(inputs)):
        return solve(inputs, method)
    solution = solve(inputs, QUICK)
    if isinstance(solution.status, jax.core.Tracer):  # constants inside the caller's jit
        return solve(inputs, method)
    retry = np.asarray(solution.status) == RETRY
    if not retry.any():
        return solution
    if retry.ndim == 0:
        return solve(inputs, method)
    # Repeating items up to a power of four keeps the number of compiled shapes small.
    count = 4 ** int(np.ceil(np.log2(retry.sum()) / 2))
    where = tuple(np.resize(index, count) for index in retry.nonzero())
    redone = solve(jax.tree.map(lambda x: x[where], broadcast(inputs)), method)
    return jax.tree.map(lambda old, new: jnp.asarray(old).at[where].set(new), solution, redone)
