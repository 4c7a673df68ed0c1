"""Saving results and figures, whole or not at all, and never over someone else's file."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray
from matplotlib.figure import Figure
from PIL import Image

_SIGNATURE = {"Software": "jaxou"}


def save_dataset(dataset: xarray.Dataset, path: Path) -> None:
    """Write a netCDF-4 file."""
    with _replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="h5netcdf")


def load_matching(path: Path, attributes: Mapping[str, Any]) -> xarray.Dataset:
    """The result in a file, if it has these attributes. Otherwise a `FileExistsError`."""
    try:
        with xarray.open_dataset(path, engine="h5netcdf") as dataset:
            differing = [k for k, value in attributes.items() if dataset.attrs.get(k) != value]
            if not differing:
                return dataset.load()
            ours = "jaxou_format" in dataset.attrs
    except (OSError, ValueError):
        ours = False
    if not ours:
        raise FileExistsError(f"{path} exists and is not a result of jaxou")
    raise FileExistsError(f"{path} holds a result with a different {differing[0]}")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG file, marked so that `check_figure` knows it again."""
    with _replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=130, metadata=_SIGNATURE)


def check_figure(path: Path) -> None:
    """Raise `FileExistsError` if the path holds anything but a figure from `save_figure`."""
    if path.exists():
        with contextlib.suppress(OSError), Image.open(path) as image:
            if _SIGNATURE.items() <= image.info.items():
                return
        raise FileExistsError(f"{path} exists and is not a figure of jaxou")


def check_writable(path: Path) -> None:
    """Make the folder, and fail now rather than after a long computation."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give the name of a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write to the folder {path.parent}")


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    temporary = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
