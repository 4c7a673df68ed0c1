"""Save results and figures whole or not at all, and never over someone else's file."""

import contextlib
import errno
import itertools
import os
from collections.abc import Hashable, Iterator
from pathlib import Path

import xarray
from matplotlib.figure import Figure
from PIL import Image

from jaxou.sweeping.plan.identity import DifferentResultError
from jaxou.sweeping.plan.labels import FORMAT_VERSION
from jaxou.sweeping.store import damage, layout

_SIGNATURE = {"Software": "jaxou"}


def open_result(path: Path) -> xarray.Dataset:
    """Open a saved result without loading its arrays."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    damage.check(path)
    try:
        if path.is_dir():
            dataset = layout.open_dataset(path, chunks=None)
        else:
            dataset = xarray.open_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError):
        dataset = xarray.Dataset()
    version = dataset.attrs.get("jaxou_format")
    if version is None or version > FORMAT_VERSION:
        dataset.close()
        what = "is not a result of jaxou" if version is None else "comes from a newer jaxou"
        raise DifferentResultError(f"{path} exists and {what}")
    return dataset


def open_input(path: Path) -> xarray.Dataset:
    """Open a result that is only read, so that an error does not suggest `--force`."""
    try:
        return open_result(path)
    except DifferentResultError as error:
        raise ValueError(str(error)) from None


def blocks(dataset: xarray.Dataset) -> Iterator[dict[Hashable, slice]]:
    """Yield slices that cover a result's points: the chunks of a store, or else all at once."""
    status = dataset["status"]
    extents = status.encoding.get("chunks", status.shape)
    starts = (range(0, n, extent) for n, extent in zip(status.shape, extents, strict=True))
    for corner in itertools.product(*starts):
        cuts = zip(status.dims, corner, extents, status.shape, strict=True)
        yield {dim: slice(start, min(start + extent, n)) for dim, start, extent, n in cuts}


def figure_format(path: Path) -> str:
    kind = path.suffix[1:].lower()
    if kind not in ("png", "pdf", "svg"):
        raise ValueError(f"a figure's name must end in .png, .pdf or .svg, not {path}")
    return kind


def save_figure(figure: Figure, path: Path) -> None:
    """Save a figure. A PNG file is marked, so that `check_figure` recognises it."""
    kind = figure_format(path)
    with replacing(path) as temporary:
        figure.savefig(
            temporary, format=kind, dpi=130, metadata=_SIGNATURE if kind == "png" else None
        )


def check_figure(path: Path) -> None:
    """Raise `DifferentResultError` if the path holds anything but a figure from `save_figure`."""
    if path.exists():
        with contextlib.suppress(OSError), Image.open(path) as image:
            if _SIGNATURE.items() <= image.info.items():
                return
        raise DifferentResultError(f"{path} exists and is not a figure of jaxou")


def check_writable(path: Path) -> None:
    """Make the folder, and fail now rather than after a long computation."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give the name of a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write to the folder {path.parent}")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    temporary = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
