"""The files of a Zarr store: their names and their bytes. docs/store.md has the format.

zarr encodes in memory, and is never given a path as text, which it would parse as a URL.
"""

import json
import uuid
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import LocalStore, MemoryStore, StorePath

from jaxou.base.status import Status
from jaxou.sweeping.plan import labels
from jaxou.sweeping.plan.chunks import Plan

METADATA = "zarr.json"
Files = dict[str, bytes]
Metadata = dict[str, Any]

# Where case is ignored, T and t share a folder. Their chunks then keep apart by their names.
_KEYS: list[Any] = [{"name": "default", "separator": "/"}, {"name": "v2", "separator": "."}]
_FILL = {"int8": int(Status.NOT_RUN), "int64": 0}  # the status, and the counts of an average


class _Folder(LocalStore):
    def __dask_tokenize__(self) -> str:
        """Dask must not answer from what it holds of an earlier store at this path."""
        return uuid.uuid4().hex


def open_dataset(path: Path, **options: Any) -> xarray.Dataset:
    dataset = xarray.open_zarr(
        _Folder(path.resolve(), read_only=True), consolidated=True, **options
    )
    dataset.encoding["source"] = str(path)
    return dataset


def open_group(path: Path) -> zarr.Group:
    return zarr.open_consolidated(LocalStore(path, read_only=True), mode="r")


def array_of(group: zarr.Group, name: str) -> zarr.Array:
    array = group[name]
    assert isinstance(array, zarr.Array)
    return array


def members(root: Metadata) -> dict[str, Metadata]:
    """The metadata of each array, read from the group's consolidated metadata."""
    return (root.get("consolidated_metadata") or {}).get("metadata", {})


def skeleton(plan: Plan, attributes: Mapping[str, Any]) -> Files:
    """The files of a store that has its coordinates, and no point computed yet."""
    dataset = xarray.Dataset(coords=labels.coordinates(plan), attrs=attributes)
    extra = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    text = {k: x.astype(object) for k, x in dataset.coords.items() if x.dtype.kind == "U"}
    names = [*plan.dimensions, *map(str, dataset.coords)]
    folded = [name.casefold() for name in names]
    keys = {name: _KEYS[folded[:i].count(folded[i]) % 2] for i, name in enumerate(names)}
    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray expects it
        dataset.assign_coords(text).to_zarr(
            MemoryStore(files),
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,
            encoding={name: {"chunk_key_encoding": keys[str(name)]} for name in dataset.coords},
        )
        group = zarr.open_group(MemoryStore(files), mode="r+")
        for name, dims in plan.dimensions.items():
            notes = labels.status_attributes() if name == "status" else {}
            group.create_array(
                name,
                shape=tuple(dims.values()),
                chunks=tuple((dims | plan.chunk_shape).values()),
                dtype=plan.dtypes[name],
                fill_value=_FILL.get(plan.dtypes[name].name, np.nan),
                compressors=[ZstdCodec(level=1), Crc32cCodec()],
                chunk_key_encoding=keys[name],
                dimension_names=[*dims],
                attributes={k: np.asarray(v).tolist() for k, v in notes.items()}
                | ({"coordinates": extra} if extra else {}),
            )
        zarr.consolidate_metadata(MemoryStore(files))
    return {key: buffer.to_bytes() for key, buffer in files.items()}


def encode(array: Metadata, region: Sequence[slice], values: np.ndarray) -> bytes:
    """The bytes of the file that holds one chunk of an array."""
    files: dict[str, Any] = {}
    target = zarr.Array.from_dict(StorePath(MemoryStore(files)), array)
    target.with_config({"write_empty_chunks": True})[tuple(region) or ...] = values
    (buffer,) = files.values()
    return buffer.to_bytes()


def chunk_file(array: zarr.Array, position: Sequence[int]) -> str:
    """The path within the store of the chunk at this position in the grid of chunks."""
    whole = (*position, *[0] * (array.ndim - len(position)))
    return f"{array.path}/{array.metadata.encode_chunk_key(whole)}"


def read_metadata(file: Path) -> Metadata | None:
    try:
        metadata = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return None
    return metadata if isinstance(metadata, dict) else None
