"""The way from a caller's arguments to the compiled program of an observable."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.linalg.arguments import as_numeric, broadcast_batches
from jaxou.linalg.isolation import isolated
from jaxou.linalg.status import Solution
from jaxou.process.generic import GenericProcess
from jaxou.process.observables import (
    ARGUMENT_RANKS,
    check_shape,
    default_arguments,
    from_number,
    solve,
)

_APPENDED = ("t", "s", "tau", "omega")  # their axes follow the batch instead of joining it


def evaluate(name: str, method: str, process: GenericProcess, given: Mapping[str, Any]) -> Solution:
    """One observable, as a caller asks for it."""
    if not given:
        return _plain(name, method, process)
    defaults, arguments = default_arguments(process.dtype), {}
    for key, value in given.items():
        x = as_numeric(key, defaults.get(key) if value is None else value, real=True)
        check_shape(key, x.shape, process.N)
        arguments[key] = x.astype(process.dtype)
    return _with_arguments(name, method, process, arguments)


@partial(jax.jit, static_argnums=(0, 1))
def _plain(name: str, method: str, process: GenericProcess) -> Solution:
    return isolated(partial(solve, name, method), process._broadcast())


@partial(jax.jit, static_argnums=(0, 1))
def _with_arguments(
    name: str, method: str, process: GenericProcess, arguments: dict[str, Array]
) -> Solution:
    """Gather the axes along which the process does not vary, so that it is solved only once."""
    arguments = {k: x if x.ndim else from_number(k, x, process) for k, x in arguments.items()}
    shapes = {k: x.shape[: x.ndim - ARGUMENT_RANKS[k]] for k, x in arguments.items()}
    times = broadcast_batches({k: shape for k, shape in shapes.items() if k in _APPENDED})
    states = {k: shape for k, shape in shapes.items() if k not in _APPENDED}
    batch = broadcast_batches({"the process": process.batch_shape} | states)
    varying = (1,) * (len(batch) - len(process.batch_shape)) + process.batch_shape
    full = batch + times
    item_axes = [axis for axis, length in enumerate(varying) if length != 1]
    order = item_axes + [axis for axis in range(len(full)) if axis not in item_axes]
    sorted_shape = tuple(full[axis] for axis in order)
    items, points = sorted_shape[: len(item_axes)], math.prod(sorted_shape[len(item_axes) :])

    def arrange(key: str, x: Array) -> Array:
        own = x.shape[len(shapes[key]) :]
        x = x if key in _APPENDED else x.reshape(shapes[key] + (1,) * len(times) + own)
        x = jnp.moveaxis(jnp.broadcast_to(x, full + own), order, range(len(full)))
        return x.reshape(*items, points, *own)

    def restore(x: Array) -> Array:
        x = x.reshape(sorted_shape + x.shape[len(items) + 1 :])
        return jnp.moveaxis(x, range(len(full)), order)

    arranged = {key: arrange(key, x) for key, x in arguments.items()}
    solution = isolated(
        partial(solve, name, method), process._broadcast()._reshaped(items), arranged
    )
    return jax.tree.map(restore, solution)
