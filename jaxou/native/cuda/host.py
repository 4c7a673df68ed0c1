"""Hand the items that the GPU leaves unsettled to the CPU's kernel, which needs no compiling.

Those are the ones for Schur's method, and the chains that need a dense solve.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import warp as wp
from jax import Array, lax

from jaxou.native.cpu import direct
from jaxou.native.task import UNSETTLED, Slot, Task

_AT_ONCE = 2**21  # numbers that go to the host


def load(devices: Sequence[Any]) -> None:
    """Let Warp load this module, which it would otherwise announce at the first hard item."""
    with wp.ScopedLogLevel(wp.LOG_WARNING):
        wp.load_module(wp.get_module(__name__), [*devices], block_dim=256)


def settle(task: Task, operands: Sequence[Array], results: Sequence[Array]) -> Sequence[Array]:
    """The results with no item unsettled. The arrays have the shape (items, rows, columns).

    The host waits once to learn that there is no such item, and only those items cross the bus.
    """
    own = [x for x, slot in zip(operands, task.operands, strict=True) if not slot.shared]
    shared = operands[-1].ravel() if task.operands[-1].shared else np.zeros(1, np.int32)
    count, width = len(own[0]), _ends(task.results)[-1]
    tile = min(count, max(1, _AT_ONCE // (width + _ends(task.operands)[-1])))

    def one_tile(results: Sequence[Array]) -> Sequence[Array]:
        flags = (results[-2] == UNSETTLED).any(axis=(1, 2))
        (items,) = jnp.nonzero(flags, size=tile, fill_value=count)
        given = jnp.hstack([x.take(items, axis=0, mode="clip").reshape(tile, -1) for x in own])
        wanted = (items < count).sum(dtype=np.int32, keepdims=True)
        (found,) = _on_host(task)(wanted, shared, given, output_dims=(tile, width))
        parts = jnp.split(found, _ends(task.results)[:-1], axis=1)
        return [
            old.at[items].set(new.reshape(tile, *old.shape[1:]).astype(old.dtype), mode="drop")
            for old, new in zip(results, parts, strict=True)
        ]

    return lax.while_loop(lambda results: (results[-2] == UNSETTLED).any(), one_tile, [*results])


def _ends(slots: Sequence[Slot]) -> list[int]:
    """Where each array of one item ends, if they are laid in a row."""
    return np.cumsum([math.prod(slot.shape) for slot in slots if not slot.shared]).tolist()


@functools.cache
def _on_host(task: Task) -> Any:
    """A call of the CPU's kernel from inside a GPU's program.

    JAX's own callbacks would not do: they fail where only some axes of a mesh are manual.
    """
    Rows, Integers = wp.array2d(dtype=wp.dtype_from_numpy(task.dtype)), wp.array(dtype=wp.int32)

    def jaxou_on_host(wanted: Integers, shared: Integers, given: Rows, found: Rows) -> None:
        _wait(found.device)
        count = int(wanted.numpy()[0])
        operands = np.split(given[:count].numpy(), _ends(task.operands)[:-1], axis=1)
        results = direct.run(task, [*operands, shared.numpy()][: len(task.operands)])
        rows = np.hstack([x.reshape(count, -1) for x in results], dtype=task.dtype)
        found[:count].assign(rows)
        _wait(found.device)

    return wp.jax_callable(
        jaxou_on_host,
        graph_mode=wp.JaxCallableGraphMode.NONE,
        module_preload_mode=wp.JaxModulePreloadMode.NONE,
    )


def _wait(device: Any) -> None:
    if device.is_cuda:
        wp.synchronize_stream(device)
