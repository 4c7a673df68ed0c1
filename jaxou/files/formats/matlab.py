"""Read MATLAB's .mat files, through SciPy up to version 7 and as HDF5 in version 7.3."""

import contextlib
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxou.files import limits
from jaxou.files.formats.variables import Variable, Variables, refused
from jaxou.files.limits import RefusedError

_OPAQUE = "string, table, datetime or other object"
_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def classic(file: IO[bytes]) -> Variables:
    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        limits.check_size(shape)
        if kind == "cell":
            _check_cell(file, name)
        file.seek(0)
        array = scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
        if kind != "cell":
            return array
        if any(x.size and (x.dtype.kind != "U" or x.size > 1) for x in array.flat):
            raise RefusedError(_not_an_array(name, kind))
        return np.array(["".join(x.flat) for x in array.flat], object).reshape(array.shape)

    found = {}
    for name, shape, kind in _contents(file):
        found[name] = Variable(shape, partial(load, name, shape, kind), kind in ("char", "cell"))
        if kind in ("struct", "object", "function", _OPAQUE):
            found[name] = refused(_not_an_array(name, kind))._replace(is_text=kind == _OPAQUE)
    return {name: x for name, x in found.items() if name != "__function_workspace__"}


def _contents(file: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
    """List the name, the shape and the class of each variable."""

    def listed(part: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
        part.seek(0)
        with contextlib.suppress(TypeError):  # SciPy fails on a variable that has no shape
            return [*scipy.io.whosmat(part, chars_as_strings=False)]
        return []

    if whole := listed(file):
        return whole
    parts = scipy.io.matlab.varmats_from_mat(file)
    return [x for name, part in parts for x in listed(part) or [(name, (), _OPAQUE)]]


@contextlib.contextmanager
def hierarchical(path: Path) -> Iterator[Variables]:
    """Open a file of version 7.3, with the fields of a struct as the variables of a group."""
    import h5py

    from jaxou.files.formats import hdf5

    with h5py.File(path, "r", locking="best-effort") as file:
        items, variables = hdf5.walk(file), {}
        groups = {k: x for k, x in items.items() if isinstance(x, h5py.Group)}
        sparse = {name for name, group in groups.items() if "MATLAB_sparse" in group.attrs}
        for name, item in items.items():
            if isinstance(item, str):
                variables[name] = refused(item)
            elif name in sparse:
                parts = {part: items.get(f"{name}/{part}") for part in ("data", "ir", "jc")}
                variables[name] = Variable((), partial(_sparse, item, parts))
            elif name not in groups:
                shape, is_text = (item.shape or ())[::-1], _kind(item) in ("char", "cell")
                variables[name] = Variable(shape, partial(_dense, name, item), is_text)
        yield {k: x for k, x in variables.items() if k.rpartition("/")[0] not in sparse}


def _not_an_array(name: str, kind: str) -> str:
    return f"{name} is a {kind}; save the matrix as a variable of its own"


def _check_cell(file: IO[bytes], name: str) -> None:
    """Refuse a cell array that unpacks to too much, which its shape does not reveal."""
    file.seek(0)
    alone = dict(scipy.io.matlab.varmats_from_mat(file))[name].getvalue()
    body = alone[136:]  # this skips the file's header and the variable's tag
    if 15 in (alone[128], alone[131]):  # the type 15, in either byte order, is compressed
        body = zlib.decompressobj().decompress(body, limits.MOST_TEXT + 1)
    limits.check_text(len(body), "a cell array")


def _kind(dataset: Any) -> str:
    kind = dataset.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _stored(dataset: Any) -> np.ndarray:
    from jaxou.files.formats import hdf5

    if isinstance(dataset, str):
        raise RefusedError(dataset)
    if dataset.attrs.get("MATLAB_empty"):  # what is stored is the shape
        return np.empty((0, 0))
    array = hdf5.load(dataset).T
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _dense(name: str, dataset: Any) -> np.ndarray:
    kind = _kind(dataset)
    if kind == "char":
        return np.array(_lines(dataset), object)
    if kind == "cell":
        references, words, size = _stored(dataset), [], 0
        for item in map(dataset.file.__getitem__, references.flat):
            blank = item.attrs.get("MATLAB_empty")
            if not blank and (_kind(item) != "char" or item.shape[1:] != (1,)):
                raise RefusedError(_not_an_array(name, kind))
            words.append("".join(_lines(item)))
            limits.check_text(size := size + len(words[-1]) + 1, "a cell array")
        return np.array(words, object).reshape(references.shape)
    if kind not in _NUMERIC or dataset.dtype.hasobject:
        raise RefusedError(_not_an_array(name, kind if kind not in _NUMERIC else "struct array"))
    return _stored(dataset)


def _lines(dataset: Any) -> list[str]:
    codes = np.atleast_2d(_stored(dataset)).astype("<u2")
    return [row.tobytes().decode("utf-16-le", errors="replace") for row in codes]


def _sparse(group: Any, parts: dict[str, Any]) -> Any:
    starts = _stored(parts["jc"]).ravel().astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    limits.check_size(shape)
    if not starts.any():  # then MATLAB leaves the other parts out
        return np.zeros(shape)
    data, rows = (_stored(parts[name]).ravel() for name in ("data", "ir"))
    return scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shape)
