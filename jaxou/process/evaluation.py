"""The way from a caller's arguments to the compiled program of an observable."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.linalg.arguments import as_numeric, broadcast_batches
from jaxou.linalg.batched import stored
from jaxou.linalg.compiling import is_concrete, jit_for_batch
from jaxou.linalg.fallback import quick_form, retried, with_fallback
from jaxou.linalg.isolation import isolated, masked
from jaxou.linalg.status import Solution, per_item
from jaxou.process import gradients
from jaxou.process.generic import GenericProcess
from jaxou.process.observables import (
    ARGUMENT_RANKS,
    OBSERVABLES,
    check_shape,
    default_arguments,
    from_number,
    solve,
)

_APPENDED = ("t", "s", "tau", "omega")  # their axes follow the batch instead of joining it


def evaluate(name: str, method: str, process: GenericProcess, given: Mapping[str, Any]) -> Solution:
    """One observable, as a caller asks for it."""
    if not given:
        is_number = name in OBSERVABLES and not OBSERVABLES[name].dims
        run = _number if is_number and not is_concrete(process._arrays) else _without_arguments
        return run(name, method, process)
    defaults, arguments = default_arguments(process.dtype), {}
    for key, value in given.items():
        x = as_numeric(key, defaults.get(key) if value is None else value, real=True)
        check_shape(key, x.shape, process.N)
        arguments[key] = x.astype(process.dtype)
    program = partial(_argument_program(process.batch_shape), name)
    return with_fallback(program, (process, arguments), method)


def _without_arguments(name: str, method: str, process: GenericProcess) -> Solution:
    program = partial(_plain_program(process.batch_shape), name)
    return with_fallback(program, process, method, GenericProcess._broadcast)


_number = jax.custom_jvp(_without_arguments, nondiff_argnums=(0, 1))


@_number.defjvp
def _number_jvp(
    name: str, method: str, primals: tuple[GenericProcess], tangents: tuple[GenericProcess]
) -> tuple[Solution, Solution]:
    """Outside `jit`, a first derivative too needs the safeguards only if an item is in doubt."""
    in_full = partial(jax.jvp, partial(_without_arguments, name, method), primals, tangents)
    if not is_concrete(primals):
        return in_full()
    with jax.core.eval_context():
        program = _gradient_program(primals[0].batch_shape)
        solution, slopes, final = program(name, primals[0], quick_form(method))
    final = np.asarray(final)
    if not final.any():
        return in_full()
    tangent = gradients.tangent(solution, slopes, tangents[0])
    if final.all():
        return solution, tangent
    # The other items keep the very numbers that they would have without these.
    redone, change = in_full()
    tangent = tangent._replace(value=jnp.where(final, tangent.value, change.value))
    return jax.tree.map(partial(jnp.where, final), solution, redone), tangent


def _plain(name: str, process: GenericProcess, method: str) -> Solution:
    return isolated(partial(solve, name, method), process._broadcast())


def _with_gradient(
    name: str, process: GenericProcess, method: str
) -> tuple[Solution, dict[str, Array], Array]:
    """The solution, its gradients, and the items for which both are final. The others' are 0."""
    solution, slopes = gradients.with_gradient(partial(solve, name, method), process._broadcast())
    solution, batch_axes = masked(solution), len(process.batch_shape)
    # A sum is finite only if all its terms are.
    totals = (x.sum(axis=tuple(range(batch_axes, x.ndim))) for x in slopes.values())
    final = stored(jnp.isfinite(sum(totals, solution.value)))
    return solution, {k: jnp.where(per_item(final, x), x, 0) for k, x in slopes.items()}, final


def _with_arguments(
    name: str,
    inputs: tuple[GenericProcess, dict[str, Array]],
    method: str,
    first: Solution | None = None,
) -> Solution:
    """Gather the axes along which the process does not vary, so that it is solved only once."""
    process, arguments = inputs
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
        return gather(jnp.broadcast_to(x, full + own))

    def gather(x: Array) -> Array:
        x = jnp.moveaxis(x, order, range(len(full)))
        return x.reshape(*items, points, *x.shape[len(full) :])

    def restore(x: Array) -> Array:
        x = x.reshape(sorted_shape + x.shape[len(items) + 1 :])
        return jnp.moveaxis(x, range(len(full)), order)

    arranged = {key: arrange(key, x) for key, x in arguments.items()}
    solution = retried(
        partial(isolated, partial(solve, name, method)),
        items,
        jax.tree.map(gather, first),
        process._broadcast()._reshaped(items),
        arranged,
    )
    return jax.tree.map(restore, solution)


_plain_program = jit_for_batch(_plain, "name", "method")
_gradient_program = jit_for_batch(_with_gradient, "name", "method")
_argument_program = jit_for_batch(_with_arguments, "name", "method")
