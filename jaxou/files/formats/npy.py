"""Read NumPy's .npy and .npz, and SciPy's sparse .npz. No pickle is ever loaded."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxou.files import limits
from jaxou.files.formats.variables import Variable, Variables
from jaxou.files.limits import RefusedError


def single(file: IO[bytes]) -> Variables:
    file.seek(0)
    return {"": Variable(_header(file)[0], partial(_load, file))}


def members(archive: zipfile.ZipFile, path: Path) -> Variables:
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]

    def load(name: str) -> np.ndarray:
        with archive.open(f"{name}.npy") as stream:
            return _load(stream)

    def describe(name: str) -> Variable:
        try:
            with archive.open(f"{name}.npy") as stream:
                shape, dtype = _header(stream)
        except ValueError:  # it recurs if this member is wanted
            return Variable((), partial(load, name))
        return Variable(shape, partial(load, name), dtype.kind in "SU")

    def sparse() -> Any:
        import scipy.sparse

        for name in names:
            load(name)
        limits.check_size(load("shape"))
        return scipy.sparse.load_npz(path)

    if {"format", "shape", "data"} <= {*names}:
        return {"": Variable((), sparse)}
    return {name: describe(name) for name in names}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _load(file: IO[bytes]) -> np.ndarray:
    file.seek(0)
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise RefusedError("it holds pickled Python objects, which are never loaded")
    limits.check_size(shape, dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
