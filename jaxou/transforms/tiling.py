"""Run a kernel over a batch in tiles, whether the batch is explicit or comes from `jax.vmap`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxou.transforms.devices import varying_like


@custom_vmap
def any_item(flags: Array) -> Array:
    """Whether any flag is set, also across a caller's `vmap`, so that `lax.cond` stays a branch."""
    return flags.any()


@any_item.def_vmap
def _any_item_rule(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_item(flags), False


@custom_vmap
def common(x: Array) -> Array:
    """Keep a value that all items share unbatched under `vmap`.

    `vmap` over a `lax.cond` gives each item a copy, of which this takes the first.
    """
    return x


@common.def_vmap
def _common_rule(size: int, mapped: list[bool], x: Array) -> tuple[Array, bool]:
    return common(x[0]), False


def map_tiles(kernel: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """Apply the kernel to tiles of at most `size` items in turn, which bounds the workspace.

    The kernel's arguments and results all have one leading axis, of independent items.
    """
    count = jax.tree.leaves(arguments)[0].shape[0]
    if 0 < count <= size:
        return kernel(*arguments)
    kernel = jax.jit(kernel)  # so that it is traced once
    tiles = -(-count // size)
    size = -(-count // tiles) if count else 1
    tile = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), arguments)
    results = jax.tree.map(
        lambda y: jnp.zeros((count, *y.shape[1:]), y.dtype), kernel.eval_shape(*tile)
    )

    def run(number: Array, results: Any) -> Any:
        # `lax` moves the last tile back so that it fits. Padding would copy the whole batch.
        where: Any = {"start_index": number * size, "axis": 0, "allow_negative_indices": False}
        tile = jax.tree.map(partial(lax.dynamic_slice_in_dim, slice_size=size, **where), arguments)
        return jax.tree.map(
            partial(lax.dynamic_update_slice_in_dim, **where), results, kernel(*tile)
        )

    return lax.fori_loop(0, tiles, run, varying_like(results, arguments)) if count else results


def take(tree: Any, items: Array) -> Any:
    """Select these items from every array of a pytree. Other leaves, such as options, stay."""
    return jax.tree.map(lambda x: x[items] if isinstance(x, Array) else x, tree)


def share(batch: Array, least: int = 2**12, most: int = 2**30) -> int:
    """The number of items that `redo` should solve at once: about a sixteenth of the batch.

    They hold between `least` and `most` matrix entries in all, since a GPU is no faster for less
    than a block of threads on each core.
    """
    entries = max(1, math.prod(batch.shape[1:]))
    return max(1, min(max(len(batch) // 16, least // entries), most // entries))


def positions(flags: Array) -> Array:
    """The indices of the set flags in order, and then zeros. `jnp.nonzero` takes twice the work."""
    index = jnp.arange(len(flags), dtype=jnp.int32)
    place = jnp.where(flags, flags.cumsum(dtype=jnp.int32) - 1, len(flags))
    return jnp.zeros_like(index).at[place].set(index, mode="drop")


def redo(solve: Callable[[Array], Any], size: int, wanted: Array, results: Any) -> Any:
    """Replace the wanted items of `results` with `solve(indices)`, `size` indices at a time.

    The cost is in proportion to the number of wanted items.
    """
    count = len(wanted)
    if count == 0:
        return results
    size = min(size, count)

    def replace(results: Any) -> Any:
        total, order = wanted.sum(), positions(wanted)

        def one_tile(tile: Array, results: Any) -> Any:
            indices = order[jnp.minimum(tile * size + jnp.arange(size), total - 1)]
            return jax.tree.map(lambda old, new: old.at[indices].set(new), results, solve(indices))

        return lax.fori_loop(0, (total + size - 1) // size, one_tile, results)

    return lax.cond(wanted.any(), replace, lambda results: results, results)
