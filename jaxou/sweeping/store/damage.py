"""Find what a store has lost. zarr itself reads a missing file as NaN, 0 or an empty text."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray
import zarr

from jaxou.base.status import Status
from jaxou.sweeping.plan import identity, labels
from jaxou.sweeping.plan.moments import statistics
from jaxou.sweeping.store import layout

UNREADABLE = (ValueError, RuntimeError)
"""What zarr raises for a file that fails its checksum or cannot be unpacked."""


def wrong_coordinates(path: Path, expected: Mapping[str, Any]) -> dict[str, bool]:
    """The coordinates that differ in the store, each with whether its files are intact."""
    group, wrong = layout.open_group(path), {}
    for name, values in xarray.Dataset(coords=expected).coords.items():
        array = layout.array_of(group, str(name)) if str(name) in group else None
        if array is None or (stored := _read(array)) is None:
            wrong[str(name)] = False
        elif not _equal(stored, values.values):
            wrong[str(name)] = _has_all(path, array)
    return wrong


def check(path: Path) -> None:
    """Refuse a store that would show wrong coordinates, or NaN at points that were computed."""
    root = layout.read_metadata(path / layout.METADATA) or {}
    attributes = root.get("attributes", {})
    if attributes.get("jaxou_format") != labels.FORMAT_VERSION or "model_probe" not in attributes:
        return
    if "status" not in layout.members(root):
        return
    if lost := [*_lost(path, layout.open_group(path), json.loads(attributes["spec"]))]:
        raise ValueError(
            f"{path} is damaged: files of {', '.join(sorted(lost))} are missing or corrupt. Run "
            "its sweep again, which repairs it"
        )


def _lost(path: Path, group: zarr.Group, spec: Mapping[str, Any]) -> Iterator[str]:
    """The names of the arrays that have a missing or corrupt file."""
    status, observables = layout.array_of(group, "status"), spec["observables"]
    if "average" in spec:
        observables = [*observables, *(x for name in observables for x in statistics(name))]
    done = [position for position in np.ndindex(status.cdata_shape) if _has(path, status, position)]
    for name, array in group.arrays():
        dims = getattr(array.metadata, "dimension_names", None)
        if name in observables or name.rpartition("_d_")[0][2:] in observables:
            same_grid = array.chunks[: status.ndim] == status.chunks
            gaps = (position for position in done if same_grid and not _has(path, array, position))
            intact = not any(np.any(status.blocks[at or ...] == Status.OK) for at in gaps)
        elif dims != (name,) and name not in spec["grid"]:  # the status, or the user's own
            intact = True
        elif (values := _read(array)) is None or _has_all(path, array):
            intact = values is not None
        elif name in spec["grid"]:  # older stores have no file for a chunk of zeros
            intact = identity.digest(values)["sha256"] == spec["grid"][name]["sha256"]
        else:
            intact = values.size == 1 and values.dtype.kind in "iu"
        if not intact:
            yield name


def _has(path: Path, array: zarr.Array, position: tuple[int, ...]) -> bool:
    return (path / layout.chunk_file(array, position)).exists()


def _has_all(path: Path, array: zarr.Array) -> bool:
    return all(_has(path, array, position) for position in np.ndindex(array.cdata_shape))


def _equal(stored: np.ndarray, values: np.ndarray) -> bool:
    comparable = (stored.dtype.kind in "biuf") == (values.dtype.kind in "biuf")
    return comparable and np.array_equal(stored, values, equal_nan=values.dtype.kind == "f")


def _read(array: zarr.Array) -> np.ndarray | None:
    try:
        return np.asarray(array[...])
    except UNREADABLE:
        return None
