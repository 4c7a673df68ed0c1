"""Check the arguments of `Lattice`, and convert its stencils to arrays."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.arguments import as_arrays, as_operands, as_size, broadcast_batches
from jaxou.base.types import ArrayLike
from jaxou.transforms.promotion import standard_promotion

Offset = tuple[int, ...]
Stencil = Mapping[Any, ArrayLike] | ArrayLike

_SHORT = 8
"""Offsets up to this stay apart even if they reach one site, since their entries may cancel."""


class Geometry(NamedTuple):
    """What is fixed about a lattice when it is compiled."""

    shape: tuple[int, ...]
    block: tuple[int, ...]
    """(m, m), or () if the stencils were given as numbers."""
    B: tuple[Offset, ...]
    """The offsets of the entries of B. On a short axis, several may reach the same site."""
    D: tuple[Offset, ...]
    may_conserve: bool
    """False if D is one number at the offset 0, since then all modes have the same noise."""


def checked(
    shape: Any, B: Stencil, D: Stencil, parity: ArrayLike | None
) -> tuple[Geometry, dict[str, Array]]:
    """Return the layout, the parity, and each stencil as an array of shape (..., offsets, m, m)."""
    lengths = shape if isinstance(shape, tuple | list) or np.ndim(shape) else [shape]
    if not (shape := tuple(as_size("each length in shape", length) for length in lengths)):
        raise ValueError("shape must have the length of at least one axis, such as (8, 6)")
    given, offsets = {}, {}
    for name, stencil in ("B", B), ("D", D):
        entries = stencil if isinstance(stencil, Mapping) else {0: stencil}
        for key, entry in (entries or {0: 0}).items():
            label = f"{name}[{key}]" if entries is stencil else name
            given[label], offsets[label] = entry, _offset(name, key, shape)
    axes = {label: "nn" for label, x in given.items() if getattr(x, "ndim", 0) > 1}
    given |= {} if parity is None else {"parity": parity}
    operands = as_operands(given, real=True, axes=axes | {"parity": "n"})
    arrays = dict(zip(given, operands, strict=True))
    signs = {"parity": arrays.pop("parity")} if "parity" in arrays else {}
    m = _components(arrays, signs.get("parity"))
    broadcast_batches({k: x.shape[:-2] if x.ndim > 1 else x.shape for k, x in arrays.items()})

    stencils, places = {}, {}
    for name in "BD":
        terms = [(offsets[label], x) for label, x in arrays.items() if label[0] == name]
        places[name], stencils[f"{name}_stencil"] = _stacked(terms, m)
    block = (m, m) if m > 1 or any(x.ndim > 1 for x in arrays.values()) else ()
    uniform = all(x.ndim < 2 and not any(offsets[k]) for k, x in arrays.items() if k[0] == "D")
    stencils |= signs
    layout = Geometry(shape, block, places["B"], places["D"], may_conserve=not uniform)
    return layout, dict(zip(stencils, as_arrays(stencils), strict=True))


def nearest_image(offset: Any, shape: tuple[int, ...]) -> Offset:
    """The shortest offset that leads to the same site."""
    return tuple((x + n // 2) % n - n // 2 for x, n in zip(offset, shape, strict=True))


def _offset(name: str, key: Any, shape: tuple[int, ...]) -> Offset:
    try:
        offset = [*map(operator.index, key if isinstance(key, tuple) else (key,))]
        image = nearest_image([0] * len(shape) if offset == [0] else offset, shape)
        return tuple(offset) if 0 < max(map(abs, offset)) <= _SHORT else image
    except (TypeError, ValueError):
        example = (1, *[0] * (len(shape) - 1)) if len(shape) > 1 else 1
        raise ValueError(
            f"the keys of {name} must be offsets, with an integer for each axis of the shape "
            f"{shape}, such as {example}, not {key!r:.60}"
        ) from None


def _components(entries: Mapping[str, Array], parity: Array | None) -> int:
    """The number m of components, on which all blocks and the parity have to agree."""
    sizes = {}
    for label, x in entries.items():
        if x.ndim > 1 and not 0 < x.shape[-1] == x.shape[-2]:
            raise ValueError(
                f"{label} must be a number or a square block, of shape (..., m, m), not {x.shape}. "
                "For a batch of numbers with several axes, append [..., None, None]"
            )
        if x.ndim > 1 and x.shape[-1] > 1:
            sizes[x.shape[-1]] = label
    if len(sizes) > 1:
        listed = " and ".join(f"{label} is {m} × {m}" for m, label in sizes.items())
        raise ValueError(f"all blocks must have one size, but {listed}")
    if parity is None:
        return max(sizes, default=1)
    m = max(sizes, default=max(parity.shape[-1:], default=1) or 1)
    if parity.shape[-1:] != (m,):
        raise ValueError(
            f"parity must have shape (..., {m}), a sign for each component, not {parity.shape}"
        )
    if not isinstance(parity, jax.core.Tracer) and (abs(np.asarray(parity)) != 1).any():
        raise ValueError(f"parity must be +1 or −1 for each component, not {parity}")
    return m


@standard_promotion
def _stacked(terms: list[tuple[Offset, Array]], m: int) -> tuple[tuple[Offset, ...], Array]:
    """The distinct offsets in order, and their blocks. Entries at the same offset add up."""
    blocks: dict[Offset, Array] = {}
    for offset, x in terms:
        x = x if x.ndim > 1 else x[..., None, None]
        x = x if x.shape[-1] == m else x * np.eye(m, dtype=x.dtype)
        blocks[offset] = blocks[offset] + x if offset in blocks else x
    offsets = tuple(sorted(blocks))
    xp: Any = jnp if any(isinstance(x, Array) for x in blocks.values()) else np
    return offsets, xp.stack(xp.broadcast_arrays(*map(blocks.get, offsets)), axis=-3)
