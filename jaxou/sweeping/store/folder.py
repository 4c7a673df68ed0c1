"""A sweep's Zarr store, which survives being killed at any moment. docs/store.md has the format.

Every file is first written into a folder of this run. Only the process that holds the lock moves
it into place, so a task that outlives its run can do no harm. `status` comes last, so a chunk whose
status is there has all its values.
"""

import contextlib
import itertools
import json
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxou.base.status import Status
from jaxou.sweeping.execution.averages import CHECKPOINT, Checkpoints
from jaxou.sweeping.plan import identity, labels
from jaxou.sweeping.plan.chunks import Chunk, Plan
from jaxou.sweeping.store import damage, layout
from jaxou.sweeping.store.layout import METADATA, Metadata
from jaxou.sweeping.store.locking import locked

_RUN = ".jaxou-run-"
_UNFINISHED = ".jaxou-unfinished.json"
"""The group's metadata while its arrays are made or removed. It says which folders are jaxou's."""


@dataclass(frozen=True)
class Staging:
    """Where any thread or worker of one run leaves its files."""

    folder: Path
    arrays: Mapping[str, Metadata]

    def __call__(
        self, region: Sequence[slice], results: Mapping[str, np.ndarray]
    ) -> dict[str, str]:
        """Write a chunk's results into the run's folder, and return each variable's file name."""
        return {
            name: self.write(layout.encode(self.arrays[name], region, values)).name
            for name, values in results.items()
        }

    def write(self, content: bytes) -> Path:
        file = self.folder / uuid.uuid4().hex
        try:
            file.write_bytes(content)
        except FileNotFoundError:
            raise ValueError(
                f"cannot see {self.folder.parent}. Either it was removed during the run, or this "
                "is a worker on another file system; put the store on a shared one"
            ) from None
        return file


class Store:
    """An existing store, open for the chunks of one plan."""

    def __init__(self, path: Path, plan: Plan, staging: Staging) -> None:
        self.path, self.plan, self.staging = path, plan, staging
        group = layout.open_group(path)
        names = sorted(plan.own_dims, key=lambda name: name == "status")
        self._arrays = {name: layout.array_of(group, name) for name in names}
        extents = dict(zip(plan.axes, self._arrays["status"].chunks, strict=True))
        plan.use_chunks(extents | json.loads(str(group.attrs.get("draws_per_chunk", "{}"))))
        self.checkpoints = Checkpoints(path, staging.write)

    def accept(self, chunk: Chunk, staged: Mapping[str, str]) -> None:
        """Move a chunk's files from the run's folder into the store."""
        for name, file in self._files(chunk).items():
            _move(self.staging.folder / staged[name], file)
        if self.plan.average:
            self.checkpoints.file(chunk.number).unlink(missing_ok=True)

    def finished(self, chunk: Chunk) -> np.ndarray | None:
        """The chunk's statuses if its files are intact. If not, delete them and return None."""
        region, files = self.plan.region(chunk), self._files(chunk).values()
        if all(file.exists() for file in files):
            with contextlib.suppress(*damage.UNREADABLE):
                values = {name: array[region or ...] for name, array in self._arrays.items()}
                if not np.any(values["status"] == Status.NOT_RUN):
                    return np.asarray(values["status"])
        for file in reversed(files):
            file.unlink(missing_ok=True)
        self.staging.folder.mkdir(exist_ok=True)  # only now, as a whole store may be read-only
        return None

    def _files(self, chunk: Chunk) -> dict[str, Path]:
        cuts = zip(self.plan.region(chunk), self.plan.chunk_shape.values(), strict=True)
        position = [cut.start // extent for cut, extent in cuts]
        return {k: self.path / layout.chunk_file(x, position) for k, x in self._arrays.items()}


@contextlib.contextmanager
def opened(path: Path, plan: Plan, attributes: Mapping[str, Any], replace: bool) -> Iterator[Store]:
    """Create the store or check that it holds the same sweep, and keep other runs out."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with locked(path):
        made = labels.attributes(plan) | dict(attributes) | identity.fingerprints(plan)
        if plan.average:
            made["draws_per_chunk"] = json.dumps({dim: plan.extents[dim] for dim in plan.average})
        root = _stored(path)
        if root and not replace:
            _check_same(path, root["attributes"], made, plan)
        staging = Staging(path / (_RUN + uuid.uuid4().hex), {})
        try:
            if root and not replace:
                _repair(path, plan, root, staging)
            else:
                root = _create(path, plan, made, staging)
            yield Store(path, plan, Staging(staging.folder, layout.members(root)))
        finally:
            for folder in path.glob(_RUN + "*"):
                shutil.rmtree(folder, ignore_errors=True)


def _stored(path: Path) -> Metadata | None:
    """The metadata of the store that is there, or None if there is room for a new one."""
    if not path.exists() or (path / _UNFINISHED).exists():
        return None
    if path.is_dir() and all(entry.name.startswith(_RUN) for entry in path.iterdir()):
        return None
    root = layout.read_metadata(path / METADATA) or {}
    try:
        version = root["attributes"]["jaxou_format"]
    except (KeyError, TypeError):
        raise ValueError(
            f"{path} exists and is not a store of jaxou; choose another path"
        ) from None
    if version > labels.FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, from a newer jaxou; upgrade to use it")
    return root


def _check_same(path: Path, stored: Mapping[str, Any], made: Mapping[str, Any], plan: Plan) -> None:
    change = identity.difference(json.loads(stored["spec"]), json.loads(made["spec"]))
    if change := change or identity.changed_code(stored, made, plan):
        raise identity.DifferentResultError(f"{path} holds a different sweep: {change}")


def _create(path: Path, plan: Plan, attributes: Mapping[str, Any], staging: Staging) -> Metadata:
    """Make an empty store in the folder, which keeps its permissions and any files of the user."""
    files, unfinished = layout.skeleton(plan, attributes), path / _UNFINISHED
    root = json.loads(files[METADATA])
    listed = layout.members(
        layout.read_metadata(path / METADATA) or layout.read_metadata(unfinished) or {}
    )
    old = [entry for entry in path.glob("*") if entry.name in listed or _is_array(entry)]
    for entry in (path / name for name in layout.members(root)):
        if entry.exists() and not any(map(entry.samefile, old)):
            raise ValueError(f"{entry} is in the way, and is no part of the store; move it")
    staging.folder.mkdir(parents=True)
    if (path / METADATA).exists():
        (path / METADATA).replace(unfinished)
    for entry in [*old, *path.glob(CHECKPOINT + "*")]:
        entry.replace(staging.folder / entry.name)
    _move(staging.write(files.pop(METADATA)), unfinished)
    for name, content in files.items():
        _move(staging.write(content), path / name)
    _check_case(path, root)
    unfinished.replace(path / METADATA)
    return root


def _is_array(folder: Path) -> bool:
    return (layout.read_metadata(folder / METADATA) or {}).get("node_type") == "array"


def _repair(path: Path, plan: Plan, root: Metadata, staging: Staging) -> None:
    """Write again the metadata and the coordinates that are damaged."""

    def write(name: str, content: bytes) -> None:
        staging.folder.mkdir(exist_ok=True)
        _move(staging.write(content), path / name)

    def consolidate(changed: Mapping[str, Metadata]) -> None:
        listed = {"metadata": layout.members(root) | dict(changed)}
        root["consolidated_metadata"] = {"kind": "inline", "must_understand": False} | listed
        write(METADATA, json.dumps(root).encode())

    coordinates = labels.coordinates(plan)
    for name in [*plan.own_dims, *coordinates]:  # each has its metadata twice
        own, listed = layout.read_metadata(path / name / METADATA), layout.members(root).get(name)
        if own and not listed:
            consolidate({name: own})
        elif listed and not own:
            write(f"{name}/{METADATA}", json.dumps(listed).encode())
        elif not own and name in plan.own_dims:
            raise identity.DifferentResultError(f"{path} has lost its variable {name}")
    _check_case(path, root)
    wrong = damage.wrong_coordinates(path, coordinates)
    # The labels of a list of points are the caller's to change. The rest says where the values are.
    moved = [name for name, is_whole in wrong.items() if is_whole and name != "point"]
    for name in [*moved, *_rearranged(plan, layout.members(root))]:
        raise identity.DifferentResultError(f"{path} was rewritten, and its {name} has changed")
    if wrong:
        fresh = layout.skeleton(plan, {})
        for key in (key for key in fresh if key.partition("/")[0] in wrong):
            write(key, fresh[key])
        consolidate({name: json.loads(fresh[f"{name}/{METADATA}"]) for name in wrong})


def _rearranged(plan: Plan, arrays: Mapping[str, Metadata]) -> Iterator[str]:
    """The variables whose axes or chunks are not as jaxou lays them out."""

    def chunk(name: str) -> list[int]:
        return arrays[name]["chunk_grid"]["configuration"]["chunk_shape"]

    along_grid = dict(zip(plan.axes, chunk("status"), strict=False))
    if along_grid.get("N", 1) != 1:  # any sweep can go on one size at a time
        along_grid["N"] = plan.chunk_shape["N"]
    for name, dims in plan.dimensions.items():
        found = arrays[name].get("dimension_names") or [], arrays[name]["shape"], chunk(name)
        if found != ([*dims], [*dims.values()], [*(dims | along_grid).values()]):
            yield name


def _check_case(path: Path, root: Metadata) -> None:
    """Refuse names such as T and t if the file system would mix up their files."""
    keys = {name: x.get("chunk_key_encoding") for name, x in layout.members(root).items()}
    for one, other in itertools.combinations(keys, 2):
        alike = one.casefold() == other.casefold() and keys[one] == keys[other]
        if alike and (path / one).exists() and (path / one).samefile(path / other):
            raise ValueError(
                f"{path} cannot keep {one} and {other} apart, as its file system ignores case. "
                "Choose another path, or rename a parameter"
            )


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)
