"""Turn the named arrays of a binary file into one array, or into a list of points."""

import math
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxou.base.arguments import suggest
from jaxou.files import limits
from jaxou.files.limits import RefusedError
from jaxou.files.source import LabelledArray, Source, Wanted
from jaxou.files.text.encoding import decode_label


class Variable(NamedTuple):
    """A variable is an array that has not been read yet. `load` checks its size first."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    is_text: bool = False
    dims: tuple[str, ...] = ()
    """In netCDF, these are the paths of its dimensions."""
    attributes: Mapping[str, str] = MappingProxyType({})
    """These are the netCDF attributes that tell what it is for, such as its units."""


Variables = Mapping[str, Variable]
"""Variables are listed by their paths, which have a slash after each group."""


def refused(reason: str) -> Variable:
    """Make a variable that raises an error only if it is loaded."""

    def load() -> None:
        raise RefusedError(reason)

    return Variable((), load)


def choose(
    names: Collection[str], likely: Collection[str], source: Source, usual: str, noun: str
) -> str:
    """Take the name that the user gave, or else the only likely one, or else the usual one."""
    name = source.variable or (next(iter(likely)) if len(likely) == 1 else usual)
    if name in names:
        return name
    shown = [*names][:50]
    if source.variable:
        raise RefusedError(f"there is no such {noun}. {suggest(source.variable, shown)}")
    raise RefusedError(f"choose a {noun}, as in {source.path.name}:NAME. {suggest('', shown)}")


def table(variables: Variables, source: Source, wanted: Wanted) -> LabelledArray:
    """Load one array, with the labels of its last two dimensions."""
    path = path_in(variables, source)
    if path not in variables:
        group = group_at(variables, path, source)
        numeric = [name for name, x in group.items() if not x.is_text]
        likely = [name for name in numeric if group[name].dims != (path + name,)] or numeric
        path += choose(group, likely, Source(source.path), wanted.usual, "variable")
    values = numbers(variables[path].load(), "it")
    return LabelledArray(
        values, *(labels_along(variables, dim) for dim in variables[path].dims[-2:])
    )


def columns(
    variables: Variables, source: Source, wanted: Wanted
) -> tuple[dict[str, np.ndarray], list[str] | None]:
    """Load the variables of a group, or the fields of a table, as columns with row labels."""
    path = path_in(variables, source)
    if not source.variable and wanted.usual in {name.partition("/")[0] for name in variables}:
        path = wanted.usual + "/" * (wanted.usual not in variables)
    if path in variables:
        return _fields(variables, path)
    group = {k: x for k, x in group_at(variables, path, source).items() if "/" not in k}
    if not group:
        raise RefusedError(
            f"choose a group, as in {source.path.name}:NAME. "
            + suggest("", sorted({name.rpartition("/")[0] for name in variables})[:50])
        )
    named = wanted.parameters or ()
    data = {k: x for k, x in group.items() if x.dims != (path + k,) or k in named} or group
    limits.check_size([sum(math.prod(x.shape) for x in data.values())], what="its total size")
    along = {x.dims[0] for x in data.values() if x.dims}
    if len(along) > 1:
        raise RefusedError(
            f"points must run along one dimension, not along {', '.join(sorted(along))}"
        )
    arrays = {name: x.load() for name, x in data.items()}
    if len(arrays) == 1:
        ((name, array),) = arrays.items()
        if array.dtype.names or (data[name].dims[1:] and name != "T" and name not in named):
            return _fields(variables, path + name)
    dim = next(iter(along), "")
    labels = labels_along({dim: variables[dim]}, dim) if dim in variables else None
    return _aligned(arrays, source.is_matlab), None if dim.removeprefix(path) in data else labels


def strings(array: np.ndarray) -> np.ndarray:
    """Convert text, however it is stored, to an array of `str` objects."""
    cells = array.ravel().tolist()
    limits.check_text(sum(map(len, cells)))
    words = [decode_label(x) if isinstance(x, bytes) else x for x in cells]
    return np.array([word.strip() for word in words], object).reshape(array.shape)


def path_in(variables: Variables, source: Source) -> str:
    """Return the path that the user named. That of a group ends in /, and the root's is empty."""
    if "" in variables:  # the file is one array, with no name
        return ""
    if source.variable and source.variable in variables:
        return source.variable
    path = (source.variable or "").strip("/")
    return f"{path}/" if path and path not in variables else path


def group_at(variables: Variables, path: str, source: Source) -> dict[str, Variable]:
    group = {k.removeprefix(path): x for k, x in variables.items() if k.startswith(path)}
    if not variables:
        raise RefusedError("it holds no variables")
    if not group:
        # What lies behind a link that is not followed has no entry, but the link has.
        for name in (name for name in variables if path.startswith(f"{name}/")):
            variables[name].load()
        choose(variables, (), source, "", "variable")
    return group


def numbers(stored: Any, name: str) -> np.ndarray:
    if hasattr(stored, "check_format"):  # SciPy trusts the indices of a sparse matrix
        stored.check_format(full_check=True)
    array = stored.toarray() if hasattr(stored, "toarray") else np.asarray(stored)
    if not array.size:
        raise RefusedError(f"{name} is empty")
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind not in "biuf":
        kind = "text" if array.dtype.kind in "OSU" else array.dtype
        raise RefusedError(f"{name} must hold real numbers, not {kind}")
    return array.astype(float, copy=False)


def labels_along(variables: Variables, dim: str) -> list[str] | None:
    """Label a dimension by its coordinate or another vector of text, preferring text."""
    along = [k for k, x in variables.items() if x.dims == (dim,) and (x.is_text or k == dim)]
    if not along:
        return None
    best = variables[max(along, key=lambda name: (variables[name].is_text, name == dim))]
    return [x if best.is_text else f"{x:.15g}" for x in best.load().tolist()]


def _fields(variables: Variables, path: str) -> tuple[dict[str, np.ndarray], list[str] | None]:
    """Read a record array, or a matrix whose columns have names, as a list of points."""
    array, dims = variables[path].load(), variables[path].dims
    if array.dtype.names:
        return _aligned({name: array[name] for name in array.dtype.names}, False), None
    names = labels_along(variables, dims[1]) if len(dims) == 2 else None
    if names is None or len({*names}) < array.shape[1]:
        raise RefusedError(
            "a list of points needs the names of the parameters; save one vector for each, under "
            "its name, and give the file or the group that holds them"
        )
    return _aligned(dict(zip(names, array.T, strict=True)), False), labels_along(variables, dims[0])


def _aligned(arrays: Mapping[str, Any], matlab: bool) -> dict[str, np.ndarray]:
    """Bring the columns to one length. A single value holds for every point."""
    found = {}
    for name, array in arrays.items():
        array = array.astype(str) if array.dtype.kind == "M" else array
        array = strings(array) if array.dtype.kind in "OSU" else numbers(array, name)
        if array.ndim == 2 and (array.shape[1] == 1 or (matlab and len(array) == 1)):
            array = array.ravel()
        found[name] = np.atleast_1d(array)
    lengths = {name: len(x) for name, x in found.items() if x.size != 1}
    if len({*lengths.values()}) > 1:
        raise RefusedError(f"points need variables of one length, not {lengths}")
    count = max(lengths.values(), default=1)
    limits.check_size([count, len(found)])
    return {name: x if name in lengths else np.repeat(x, count) for name, x in found.items()}
