"""Compile a method's safeguards only when an item needs them.

They take longer to compile than the method itself, and most batches never run them. Under a JAX
transformation they have to be part of the program. For concrete inputs a quick attempt runs alone,
and marks the items that need more.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxou.linalg.compiling import is_concrete
from jaxou.linalg.status import Solution
from jaxou.linalg.tiling import redo

_QUICK = "quick "
_ROUNDS = 64  # at most, for `retried`
RETRY = np.int8(-1)
"""The status of an item that a quick attempt leaves to the full method. Callers never see it."""


def quick_form(method: str) -> str:
    """The name under which a method runs without its safeguards."""
    return _QUICK + method


def full_form(method: str) -> str:
    return method.removeprefix(_QUICK)


def is_quick(method: str) -> bool:
    return method.startswith(_QUICK)


def is_automatic(method: str) -> bool:
    return full_form(method) == "auto"


def with_fallback(
    solve: Callable[..., Solution],
    inputs: Any,
    method: str,
    broadcast: Callable[[Any], Any] | None = None,
    if_diverged: str | None = None,
) -> Solution:
    """`solve(inputs, method)`.

    `broadcast` gives every leaf of `inputs` the batch shape of the status, so that items can be
    picked out. Without it, `solve` gets the first solution as a third argument, for `retried`. The
    method `if_diverged` gets a quick attempt of its own at the items that the first one leaves with
    a residual of NaN.
    """
    if not is_concrete(inputs):
        return solve(inputs, method)
    solution = solve(inputs, quick_form(method))
    if not is_concrete(solution.status):  # constants inside the caller's jit
        return solve(inputs, method)

    def again(method: str, wanted: np.ndarray) -> Solution:
        if not wanted.any():
            return solution
        if wanted.all():
            return solve(inputs, method)
        if broadcast is None:
            return solve(inputs, method, solution)
        # Repeating items up to a power of four keeps the number of compiled shapes small.
        count = 4 ** int(np.ceil(np.log2(wanted.sum()) / 2))
        where = tuple(np.resize(index, count) for index in wanted.nonzero())
        return _put(where, solve(_take(broadcast, where, inputs), method), solution)

    if not (np.asarray(solution.status) == RETRY).any():
        return solution
    if if_diverged:
        solution = again(quick_form(if_diverged), np.isnan(solution.residual))
    return again(method, np.asarray(solution.status) == RETRY)


def retried(
    solve: Callable[..., Solution], batch: tuple[int, ...], first: Solution | None, *inputs: Any
) -> Solution:
    """`solve(*inputs)`, only for the items that a `first` solution leaves to be tried again.

    Every leaf has the leading axes `batch`. An item may have several statuses.
    """
    if first is None:
        return solve(*inputs)
    count = math.prod(batch)
    inputs, flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :]), (inputs, first))
    wanted = (flat.status == RETRY).reshape(count, -1).any(axis=1)

    def solve_items(indices: jax.Array) -> Solution:
        return solve(*jax.tree.map(lambda x: x[indices], inputs))

    flat = redo(solve_items, -(-count // _ROUNDS), wanted, flat)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), flat)


@partial(jax.jit, static_argnums=0)
def _take(broadcast: Callable[[Any], Any], where: tuple[jax.Array, ...], inputs: Any) -> Any:
    return jax.tree.map(lambda x: x[where], broadcast(inputs))


@jax.jit
def _put(where: tuple[jax.Array, ...], items: Solution, solution: Solution) -> Solution:
    return jax.tree.map(lambda new, old: old.at[where].set(new), items, solution)
