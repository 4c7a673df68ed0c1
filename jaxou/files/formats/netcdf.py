"""Read netCDF 3, and HDF5 files with or without the conventions of netCDF 4.

xarray is not used: it loads every coordinate, of any size, and follows links to other files.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxou.files import limits
from jaxou.files.formats.variables import Variable, Variables, refused, strings
from jaxou.files.text.encoding import decode_label

# netCDF leaves these where nothing was written, unless the variable has its own _FillValue.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_ONLY_A_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


@contextlib.contextmanager
def classic(file: IO[bytes]) -> Iterator[Variables]:
    import scipy.io

    def copy(data: np.ndarray) -> np.ndarray:
        limits.check_size(data.shape)
        return data.copy()

    with scipy.io.netcdf_file(file, mmap=True) as opened:
        yield {
            name.encode("latin1").decode(errors="replace"): _variable(
                partial(copy, x.data), x.data.shape, x.data.dtype, x.dimensions, vars(x)
            )
            for name, x in opened.variables.items()
        }


@contextlib.contextmanager
def hierarchical(path: Path) -> Iterator[Variables]:
    import h5py

    from jaxou.files.formats import hdf5

    with h5py.File(path, "r", locking="best-effort") as file:
        items, variables = hdf5.walk(file), {}
        paths = {x.id: name for name, x in reversed(items.items()) if isinstance(x, h5py.Dataset)}
        dimensions, lengths = {}, collections.Counter[str]()
        for name, item in items.items():
            if isinstance(item, h5py.Dataset) and _ONLY_A_DIMENSION not in _bytes(item, "NAME"):
                scales = item.attrs.get("DIMENSION_LIST", ())
                dims = tuple(paths.get(file[x[0]].id, "") if len(x) else "" for x in scales)
                dimensions[name] = dims = (paths[item.id],) if item.is_scale else dims
                for dim, n, most in zip(dims, item.shape or (), item.maxshape or (), strict=False):
                    lengths[dim] = max(lengths[dim], n * (bool(dim) and most is None))
        for name, item in items.items():
            if isinstance(item, str):
                variables[name] = refused(item)
            if name not in dimensions:
                continue
            dtype = np.dtype(object) if hdf5.is_text(item) and item.dtype != "S1" else item.dtype
            load = partial(hdf5.load, item)
            x = _variable(load, item.shape or (), dtype, dimensions[name], item.attrs)
            variables[name] = _with_every_record(x, lengths)
        yield variables


def _with_every_record(x: Variable, lengths: Mapping[str, int]) -> Variable:
    """Add the missing values where a variable ends before the others on an unlimited dimension."""
    if len(x.dims) != len(x.shape):
        return x
    shape = tuple(max(n, lengths[dim]) for dim, n in zip(x.dims, x.shape, strict=True))

    def load() -> np.ndarray:
        limits.check_size(shape)
        array = np.full(shape, "", object) if x.is_text else np.full(shape, np.nan)
        array[tuple(map(slice, x.shape))] = x.load().reshape(x.shape)
        return array

    return x if shape == x.shape else x._replace(shape=shape, load=load)


def _bytes(item: Any, attribute: str) -> bytes:
    value = item.attrs.get(attribute, b"")
    return value if isinstance(value, bytes) else str(value).encode()


def _variable(
    load: Callable[[], np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    dims: tuple[str, ...],
    attributes: Mapping[str, Any],
) -> Variable:
    if dtype == "S1" and dims and shape:  # the characters run along the last dimension

        def words() -> np.ndarray:
            return strings(np.ascontiguousarray(load()).view(f"S{shape[-1]}")[..., 0])

        return Variable(shape[:-1], words, True, dims[: len(shape) - 1])
    if dtype.kind in "OS":
        return Variable(shape, lambda: strings(load()), True, dims)
    told = {name: attributes.get(name) for name in ("units", "coordinates", "bounds")}
    told = {k: decode_label(x) if isinstance(x, bytes) else x for k, x in told.items()}
    roles = {name: value for name, value in told.items() if isinstance(value, str)}
    return Variable(shape, lambda: _unpacked(load(), attributes, bool(dims)), False, dims, roles)


def _unpacked(stored: np.ndarray, attributes: Mapping[str, Any], is_netcdf: bool) -> np.ndarray:
    """Compute stored × scale_factor + add_offset, with NaN for missing values, as CF defines."""
    if stored.dtype.kind not in "iuf":
        return stored
    default: Any = _DEFAULT_FILLS.get(stored.dtype.str[1:], []) if is_netcdf else []
    missing = np.zeros(stored.shape, bool)
    for marks in (attributes.get("_FillValue", default), attributes.get("missing_value", [])):
        marks = np.asarray(marks, stored.dtype if stored.dtype.kind == "f" else None)
        missing |= np.isin(stored, marks)
    low, high = attributes.get("valid_range", (None, None))
    low, high = attributes.get("valid_min", low), attributes.get("valid_max", high)
    packing = {
        name: np.ravel(attributes[name])[0]
        for name in ("scale_factor", "add_offset")
        if name in attributes
    }
    bounds = [None if x is None else np.ravel(x)[0] for x in (low, high)]
    kinds = {x.dtype.str[1:] for x in bounds if x is not None}
    fits_stored = kinds <= {stored.dtype.str[1:]}
    fits_scale = kinds <= {x.dtype.str[1:] for x in packing.values()}
    if stored.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"):
        unsigned = stored.dtype.str.replace("i", "u")
        stored = stored.view(unsigned)
        bounds = [x.astype(unsigned) if x and x.dtype.kind == "i" else x for x in bounds]
    invalid = _outside(stored, bounds, 0)
    values = stored.astype(float, copy=False)
    for name, apply in [("scale_factor", np.multiply), ("add_offset", np.add)]:
        if name in packing:
            apply(values, float(packing[name]), out=values)
    if packing and (fits_scale or not fits_stored):
        # A range of the scale factor's type is in unpacked units, unless that leaves no value. If
        # the types do not tell, the reading that keeps more values is taken.
        slack = abs(float(packing.get("scale_factor", 1))) / 2 * (stored.dtype.kind != "f")
        unpacked = _outside(values, bounds, slack)
        to_beat = 0 if fits_scale and not fits_stored else (~invalid & ~missing).sum()
        invalid = unpacked if (~unpacked & ~missing).sum() > to_beat else invalid
    values[missing | invalid] = np.nan
    return values


def _outside(values: np.ndarray, bounds: list[Any], slack: float) -> np.ndarray:
    low, high = (np.nan if x is None else np.float64(x) for x in bounds)
    return (values < low - slack) | (values > high + slack)
