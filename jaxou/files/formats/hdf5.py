"""Read the datasets of an HDF5 file, never from another file and never without a size limit."""

import contextlib
import math
import posixpath
import zlib
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from jaxou.files import limits
from jaxou.files.limits import RefusedError

_MOST_CHUNKS = 2**20
_CHUNKS_AT_ONCE = 2**12  # HDF5 takes kilobytes of memory for each chunk of one read
_ELSEWHERE = "and other files are never read; name the file that holds the numbers"


def walk(file: h5py.File) -> dict[str, Any]:
    """Map each path to its dataset or group, or to the reason why it is not read."""
    found: dict[str, Any] = {}
    aliases, seen, waiting = {}, {file["/"].id}, [("", file["/"])]
    while waiting:
        prefix, group = waiting.pop()
        for name in group:
            link, path = group.get(name, getlink=True), prefix + name
            if path in ("#refs#", "#subsystem#"):  # these hold MATLAB's own bookkeeping
                continue
            if isinstance(link, h5py.SoftLink):  # h5py could follow it out of the file
                aliases[path] = posixpath.normpath(posixpath.join("/", prefix, link.path))[1:]
            elif not isinstance(link, h5py.HardLink):
                found[path] = f"{path} is an external link, {_ELSEWHERE}"
            elif isinstance(item := group[name], h5py.Dataset):
                found[path] = _obstacle(item) or item
            elif isinstance(item, h5py.Group):
                found[path] = item
                if item.id not in seen:
                    seen.add(item.id)
                    waiting.append((f"{path}/", item))
    for path, target in aliases.items():
        item = found.get(target)
        followed = item is not None and not isinstance(item, h5py.Group)
        found[path] = item if followed else f"{path} is only a link; name its target, /{target}"
    return found


def load(dataset: h5py.Dataset) -> np.ndarray:
    if reason := _obstacle(dataset):
        raise RefusedError(reason)
    if not dataset.size:
        return np.empty(0)
    limits.check_size(dataset.shape, dataset.dtype.itemsize)
    if dataset.chunks is None:
        return np.asarray(dataset[...])
    counts = [-(-n // extent) for n, extent in zip(dataset.shape, dataset.chunks, strict=True)]
    _check_chunks(dataset, math.prod(counts))
    axis = int(np.argmax(counts))
    step = dataset.chunks[axis] * max(1, _CHUNKS_AT_ONCE * counts[axis] // math.prod(counts))
    array = np.empty(dataset.shape, dataset.dtype)
    for start in range(0, dataset.shape[axis], step):
        cut = (slice(None),) * axis + (slice(start, start + step),)
        array[cut] = dataset[cut]
    return array


def is_text(dataset: h5py.Dataset) -> bool:
    return h5py.check_string_dtype(dataset.dtype) is not None


def _obstacle(dataset: h5py.Dataset) -> str | None:
    if dataset.is_virtual:
        return f"{dataset.name} is a virtual dataset, {_ELSEWHERE}"
    return f"{dataset.name} has external storage, {_ELSEWHERE}" if dataset.external else None


def _check_chunks(dataset: h5py.Dataset, count: int) -> None:
    """Refuse huge chunks, since one is unpacked whole however little of it is used."""
    limits.check_size(dataset.chunks, dataset.dtype.itemsize, "the shape of its chunks")
    numbers = math.prod(dataset.chunks)
    if count > _MOST_CHUNKS or count * numbers > 8 * limits.most_numbers():
        raise RefusedError(
            f"its {count:,} chunks of shape {dataset.chunks} are over the limit; save it with "
            "other chunks, or none"
        )
    filters = [*_filters(dataset)]
    if h5py.h5z.FILTER_DEFLATE not in filters:
        return
    if {*filters[filters.index(h5py.h5z.FILTER_DEFLATE) + 1 :]} - {h5py.h5z.FILTER_FLETCHER32}:
        raise RefusedError("it is packed twice over; save it with gzip compression alone")
    # HDF5 inflates for as long as a stream lasts. A string of any length takes 16 bytes here.
    room = numbers * dataset.dtype.itemsize * (2 if dataset.dtype.hasobject else 1) + 1024
    corners: list[tuple[int, ...]] = []
    dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    for corner in corners:
        _, packed = dataset.id.read_direct_chunk(corner)
        with contextlib.suppress(zlib.error):  # stored as it is, or damaged, which HDF5 reports
            if len(zlib.decompressobj().decompress(packed, room + 1)) > room:
                raise RefusedError("the file is damaged (a chunk unpacks to more than its shape)")


def _filters(dataset: h5py.Dataset) -> Iterator[int]:
    properties = dataset.id.get_create_plist()
    for i in range(properties.get_nfilters()):
        code, *_ = properties.get_filter(i)
        if not h5py.h5z.filter_avail(code):
            raise RefusedError(
                f"it is packed with the HDF5 filter {code}, which is not installed; save it with "
                "gzip compression"
            )
        yield code
