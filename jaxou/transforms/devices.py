"""Spread a batch over devices. Its items are independent, so the devices never communicate."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

Result = TypeVar("Result")
Tree = TypeVar("Tree")


class Kind(NamedTuple):
    """Which axes of an operand belong to one item, and how the others relate to the batch."""

    rank: int
    """The number of last axes that belong to one item: 2 for a matrix, 0 for a number."""
    follows_batch: bool = False
    """Whether the other axes are appended to the batch's, as times are, or broadcast with them."""


def per_device(function: Callable[..., Result], kinds: tuple[Any, ...], *operands: Any) -> Result:
    """Call a function of independent items, under `jax.shard_map` if explicit mesh axes split them.

    So no formula has to say how its arrays are sharded, and XLA does not gather the batch for a
    kernel. The operands are pytrees, `kinds` has a `Kind` in place of each array, and every result
    has the batch's axes in front. Outside `jit`, this needs `jax.set_mesh`.
    """

    def local(*operands: Any) -> Result:
        return function(*varying_like(operands, operands))

    arrays, structure = jax.tree.flatten(operands)
    meshes = [s.mesh.abstract_mesh for s in map(_sharding, arrays) if any(s.spec)]
    if not meshes:
        return local(*operands)
    present = jax.tree.map(
        lambda x, kind: None if x is None else kind, operands, kinds, is_leaf=lambda x: x is None
    )
    try:
        batch, specs = _layout(arrays, jax.tree.leaves(present, lambda x: isinstance(x, Kind)))
    except ValueError:
        return function(*operands)  # which says whose shape is wrong

    with jax.sharding.use_abstract_mesh(meshes[0]):
        moved = jax.sharding.reshard(arrays, [NamedSharding(meshes[0], spec) for spec in specs])
        if names := {name for split in batch for name in _names(split)}:
            local = jax.shard_map(
                local,
                in_specs=jax.tree.unflatten(structure, specs),
                out_specs=PartitionSpec(*batch),
                axis_names=names,
            )
        return local(*jax.tree.unflatten(structure, moved))


def varying_like(tree: Tree, others: Any) -> Tree:
    """Mark arrays as varying over the same devices as `others`, under `jax.shard_map`.

    The values do not change. How an array varies is part of its type, which must be the same before
    and after a step of a loop, and for a value and its tangent.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    flags = [lax.full_like(x, False, bool, ()) for x in jax.tree.leaves(others)]
    flag = reduce(jnp.logical_or, flags)
    return jax.tree.map(lambda x: jnp.where(flag, x, x), tree)


def _sharding(x: Array) -> NamedSharding:
    """The sharding of an array over explicit mesh axes, which is the part that its type holds."""
    return jax.typeof(x).sharding


def _names(split: Any) -> tuple[Any, ...]:
    """The mesh axes in one entry of a `PartitionSpec`."""
    return () if split is None else split if isinstance(split, tuple) else (split,)


def _layout(arrays: list[Array], kinds: list[Kind]) -> tuple[list[Any], list[PartitionSpec]]:
    """The mesh axes that split each axis of the batch, and the partition of each array.

    The first array to split an axis of the batch decides how it is split.
    """
    shapes = [x.shape[: max(x.ndim - kind.rank, 0)] for x, kind in zip(arrays, kinds, strict=True)]
    pairs = list(zip(shapes, kinds, strict=True))
    front, back = (
        np.broadcast_shapes(*(shape for shape, kind in pairs if kind.follows_batch == follows))
        for follows in (False, True)
    )
    ends = [len(front) + len(back) * kind.follows_batch for kind in kinds]
    # For each array, map its axes to those of the batch, except where it is broadcast.
    places = [
        {own: end - len(shape) + own for own, length in enumerate(shape) if length == full[own]}
        for shape, end in zip(shapes, ends, strict=True)
        for full in [(front + back)[end - len(shape) : end]]
    ]
    batch: list[Any] = [None] * len(front + back)
    for x, place in zip(arrays, places, strict=True):
        for own, axis in place.items():
            split, taken = _sharding(x).spec[own], {n for s in batch for n in _names(s)}
            if batch[axis] is None and taken.isdisjoint(_names(split)):
                batch[axis] = split
    specs = [
        PartitionSpec(*(batch[place[own]] if own in place else None for own in range(x.ndim)))
        for x, place in zip(arrays, places, strict=True)
    ]
    return batch, specs
