"""A sweep's Zarr store, which survives being killed at any moment. docs/store.md has the format.

A store appears whole, by renaming a finished folder. Each file of a chunk is written under another
name and renamed, and `status` comes last, so a chunk whose status is there has all its values.
"""

import contextlib
import json
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from jaxou.linalg.status import Status
from jaxou.sweeping import identity, labels
from jaxou.sweeping.plan import Chunk, Plan


class Store:
    """An existing store, open for the chunks of one plan."""

    def __init__(self, path: Path, plan: Plan) -> None:
        self.path, self.plan = path, plan
        self._arrays = {name: zarr.open_array(path / name, mode="r+") for name in plan.own_dims}
        extents = dict(zip(plan.grid.axes, self._arrays["status"].chunks, strict=True))
        plan.block_shape = {dim: extents[dim] for dim in plan.grid.shape}

    def write(self, chunk: Chunk, results: Mapping[str, np.ndarray]) -> None:
        region = self.plan.region(chunk)
        for name in sorted(results, key=lambda name: name == "status"):
            array = self._arrays[name].with_config({"write_empty_chunks": True})
            array[region or ...] = results[name]

    def finished(self, chunk: Chunk) -> np.ndarray | None:
        """The chunk's statuses if all its files are there and intact. Otherwise it is cleared."""
        region = self.plan.region(chunk)
        where = [
            cut.start // n for cut, n in zip(region, self.plan.chunk_shape.values(), strict=True)
        ]
        files = [
            self.path.joinpath(name, "c", *map(str, where + [0] * len(dims)))
            for name, dims in reversed(self.plan.own_dims.items())  # status first
        ]
        if all(file.exists() for file in files):
            with contextlib.suppress(ValueError, RuntimeError):  # a checksum fails
                values = {name: array[region or ...] for name, array in self._arrays.items()}
                if not np.any(values["status"] == Status.NOT_RUN):
                    return np.asarray(values["status"])
        for file in files:
            file.unlink(missing_ok=True)
        return None


@contextlib.contextmanager
def opened(path: Path, plan: Plan, attributes: Mapping[str, Any], replace: bool) -> Iterator[Store]:
    """Create the store or check that it holds the same sweep, and keep other runs out."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"{path} is in use by another run; wait for it to end") from None
    try:
        made = labels.attributes(plan) | dict(attributes)
        made["model_probe"] = json.dumps(identity.probe(plan))
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            stored = _attributes(path)
            if replace:
                _create(path, plan, made)
            else:
                _check_same(path, stored, made)
        else:
            _create(path, plan, made)
        for leftover in path.rglob("*.partial"):
            leftover.unlink()
        yield Store(path, plan)
    finally:
        lock.release()


def _attributes(path: Path) -> dict[str, Any]:
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version = attributes["jaxou_format"]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"{path} exists and is not a store of jaxou; choose another path"
        ) from None
    if version > labels.FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, from a newer jaxou; upgrade to use it")
    return attributes


def _check_same(path: Path, stored: Mapping[str, Any], made: Mapping[str, Any]) -> None:
    change = identity.difference(json.loads(stored["spec"]), json.loads(made["spec"]))
    probes = (json.loads(attributes["model_probe"]) for attributes in (stored, made))
    if not change and not identity.same_model(next(probes), next(probes), made["precision"]):
        change = "the model builds other processes than it did"
    if change:
        raise identity.DifferentResultError(f"{path} holds a different sweep: {change}")


def _create(path: Path, plan: Plan, attributes: Mapping[str, Any]) -> None:
    draft, old = (path.with_name(f".{path.name}.{word}") for word in ("new", "old"))
    for leftover in (draft, old):
        shutil.rmtree(leftover, ignore_errors=True)
    skeleton = xarray.Dataset(coords=labels.coordinates(plan), attrs=attributes)
    extra = " ".join(str(name) for name in skeleton.coords if name not in skeleton.dims)
    text = {k: x.astype(object) for k, x in skeleton.coords.items() if x.dtype.kind == "U"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray expects it
        skeleton.assign_coords(text).to_zarr(draft, zarr_format=3, consolidated=False)
        group = zarr.open_group(draft, mode="r+")
        for name, dims in plan.dimensions.items():
            notes = labels.status_attributes() if name == "status" else {}
            group.create_array(
                name,
                shape=tuple(dims.values()),
                chunks=tuple((dims | plan.chunk_shape).values()),
                dtype=plan.dtypes[name],
                fill_value=int(Status.NOT_RUN) if name == "status" else np.nan,
                compressors=[ZstdCodec(level=1), Crc32cCodec()],
                dimension_names=[*dims],
                attributes={k: np.asarray(v).tolist() for k, v in notes.items()}
                | ({"coordinates": extra} if extra else {}),
            )
        zarr.consolidate_metadata(draft)
    if path.exists():
        path.rename(old)
    draft.rename(path)
    shutil.rmtree(old, ignore_errors=True)
