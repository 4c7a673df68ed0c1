"""The arguments that pick some of the variables: `part` and `observed`.

They are checked on the host and become positions, which mean the same at every N. A list is made
longer by repeating its first member, so lists of different lengths share one compiled program.
`observed` is a matrix with N columns, or else a single column of positions.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxou.base.arguments import as_numeric, suggest
from jaxou.base.labels import Labels


def is_selection(name: str, rank: int) -> bool:
    """Whether an argument picks variables. In a user's formula these names are plain numbers."""
    return (name, rank) in (("part", 1), ("observed", 2))


def for_call(name: str, value: Any, N: int, labels: Labels | None) -> Any:
    """The array that stands for `part` or `observed` in a call of an observable."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):
        x = as_numeric(name, value, real=True)
        if x.dtype == bool and (name == "part" or x.ndim < 2):
            raise TypeError(f"{name} must hold positions if it is traced, and not truth values")
        return x if x.ndim > 1 else x.reshape((-1,) if name == "part" else (-1, 1))
    if not _is_nested(value, labels):
        return _stacked(name, [value], N, labels, N)[0]
    if name == "part":
        return _stacked(name, _members(value), N, labels, N)
    shape = as_numeric(name, value, real=True).shape
    if shape[-1] != N or not shape[-2]:
        raise ValueError(
            f"observed must be a list of variables, or a matrix of shape (..., k, {N}) with k ≥ 1, "
            f"not of shape {shape}"
        )
    return value


def for_grid(
    name: str,
    rank: int,
    value: Any,
    sizes: Collection[int],
    labels: Labels | None,
    *,
    several: bool = False,
) -> Any:
    """The array that stands for an argument in a sweep over processes of these sizes.

    A list of lists is swept, unless it is `observed` and a matrix of numbers with N columns.
    `several` says that the value has one entry for each point.
    """
    if not is_selection(name, rank):
        return value
    if not (several or _is_nested(value, labels)):
        return _stacked(name, [value], min(sizes), labels)[0]
    if name == "observed" and _is_matrix(value, {*sizes}, 2 + several):
        return value
    return _stacked(name, _members(value), min(sizes), labels)


def _is_matrix(value: Any, sizes: set[int], axes: int) -> bool:
    try:
        shape = as_numeric("observed", value).shape
    except (TypeError, ValueError):
        return False
    return len(shape) >= axes and sizes == {shape[-1]}


def _is_list(value: Any) -> bool:
    is_one = isinstance(value, str) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not is_one


def _members(value: Any) -> list[Any]:
    if hasattr(value, "iloc") and value.ndim == 1 and value.dtype == bool:
        value = value.index[value]  # a Series of truth values may have the labels in any order
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    return [*value] if _is_list(value) else [value]


def _is_nested(value: Any, labels: Labels | None) -> bool:
    """Whether it is a list of lists. The label of a pandas MultiIndex is a tuple, and no list."""
    lists = [x for x in _members(value) if _is_list(x)]
    return any(not (isinstance(x, tuple) and x in (labels or ())) for x in lists)


def _stacked(
    name: str, lists: list[Any], N: int, labels: Labels | None, length: int = 0
) -> np.ndarray:
    """The positions in each list, as one array."""
    found = [_positions(name, _members(members), N, labels) for members in lists or [[]]]
    length = max(length, *map(len, found))
    table = np.array([row + row[:1] * (length - len(row)) for row in found])
    return table if name == "part" else table[..., None]


def _positions(name: str, members: list[Any], N: int, labels: Labels | None) -> list[int]:
    """Check one list of positions, labels or truth values, and return the positions."""
    members = [x.item() if getattr(x, "ndim", 1) == 0 else x for x in members]
    if members and all(isinstance(x, bool) for x in members):
        if len(members) != N:
            raise ValueError(f"{name} has {len(members)} truth values for {N} variables")
        found = [n for n, chosen in enumerate(members) if chosen]
    else:
        found = [_position(name, member, N, labels) for member in members]
    if not found:
        raise ValueError(f"{name} has no members; list at least one variable")
    place, count = Counter(n % N for n in found).most_common(1)[0]
    if count > 1:
        shown = repr(labels[place]) if labels else place
        raise ValueError(f"{name} has the variable {shown} more than once")
    return found


def _position(name: str, member: Any, N: int, labels: Labels | None) -> int:
    """The position of one variable. If the labels are numbers, a number is a label."""
    names = () if isinstance(labels, range) else (*(labels or ()),)
    if names.count(member) > 1:
        raise ValueError(f"{name} has {member!r:.40}, which is the label of several variables")
    if member in names:
        return names.index(member)
    if isinstance(member, Real) and not any(isinstance(x, Real) for x in names):
        if member in range(-N, N):
            return int(float(member))
        raise ValueError(
            f"{name} has {member}, but the positions of {N} variables are the integers 0 to {N - 1}"
        )
    advice = (
        suggest(str(member), [*map(str, names)])
        if names
        else "The process has no labels (none pass through jit, grad or vmap), so give positions"
    )
    raise ValueError(f"{name} has the unknown label {member!r:.40}. {advice}")
