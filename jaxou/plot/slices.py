"""Choose the part of a sweep's result that a figure shows, and find its failed points."""

import json
import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray

from jaxou.base.arguments import check_choice
from jaxou.base.drawing import COLOURS
from jaxou.base.status import Status

_MOST_VALUES = 1000  # along one axis; more than a figure can show
_OWN_DIMENSION = re.compile(r"row|column|mode|site|(other_)?(bath|component)|wave_\d+|.+_axis\d+")
_FAMILY = r"{0}(_error|_count|_failed)?|d_{0}_d_.+"
"""The variables that a sweep makes of one observable."""


class Slice(NamedTuple):
    """Arrays of one shape, over the dimensions that are shown: none, one or two."""

    data: xarray.DataArray
    error: np.ndarray | None
    """The standard error, if the variable is a mean."""
    lost: np.ndarray
    """Which points have no value."""
    cause: str
    """What the legend calls them."""


def shown_slices(
    result: xarray.Dataset,
    names: list[str],
    x: str | None,
    y: str | None,
    at: Mapping[str, float | str],
) -> list[Slice]:
    """Load the same slice of some variables. With two, it runs along a dimension of the last."""
    sizes = {dim: n for name in names for dim, n in result[name].sizes.items()}
    for dim in [*at, *filter(None, [x, y])]:
        check_choice(f"dimension of {names[0]}", dim, [str(name) for name in sizes])
    if len({x, y, *at} - {None}) < len(at) + bool(x) + bool(y):
        raise ValueError("x, y and the dimensions in `at` must all differ")
    free = [str(dim) for dim, n in sizes.items() if n > 1 and dim not in (x, y, *at)]
    free.sort(key=lambda dim: _interest(result, dim), reverse=True)
    if len(names) > 1 and (x := next((d for d in free if d in result[names[-1]].dims), None)):
        free.remove(x)
    shown = _shown_dimensions(result, free, x, y, [*sizes])
    cuts: dict[Hashable, int | slice] = {
        d: _position(result[d], at.get(str(d))) for d in sizes if d not in shown
    }
    cuts |= {dim: slice(None, None, -(-sizes[dim] // _MOST_VALUES)) for dim in shown}
    part = result.isel(cuts)
    part = part.sortby(numeric) if (numeric := [d for d in shown if is_numeric(part[d])]) else part
    return [_slice_of(part, name, shown) for name in names]


def is_numeric(coordinate: xarray.DataArray) -> bool:
    return coordinate.dtype.kind in "iuf"


def _is_swept(result: xarray.Dataset, dim: str) -> bool:
    """Whether a dimension is one of the grid, and not an index of a vector or a matrix."""
    return dim in result["status"].dims if "status" in result else not _OWN_DIMENSION.fullmatch(dim)


def _interest(result: xarray.Dataset, dim: str) -> tuple[int, ...]:
    """Rank the sites of a profile first, then the swept dimensions by length, with N last."""
    return dim == "site", _is_swept(result, dim), dim == "profile", dim != "N", result.sizes[dim]


def _shown_dimensions(
    result: xarray.Dataset, free: list[str], x: str | None, y: str | None, order: list[Hashable]
) -> list[str]:
    """Choose the one or two dimensions to draw, unless the caller has."""
    if x or y:
        return [str(dim) for dim in (x or (free and free.pop(0)), y or (free and free[0])) if dim]
    chosen, sizes = sorted(free[:2], key=order.index), result.sizes
    if any(sizes[dim] <= len(COLOURS) or not is_numeric(result[dim]) for dim in chosen):
        chosen.sort(
            key=lambda d: (is_numeric(result[d]), *_interest(result, d)[:2], sizes[d]), reverse=True
        )
    return chosen


def _position(coordinate: xarray.DataArray, value: float | str | None) -> int:
    values = coordinate.values
    if value is None:
        return int(values.argmax()) if coordinate.name == "N" else len(values) // 2
    if not is_numeric(coordinate):
        check_choice(str(coordinate.name), str(value), [*map(str, values)])
        return [*map(str, values)].index(str(value))
    try:
        return int(np.nanargmin(abs(values - float(value))))
    except ValueError:
        raise ValueError(f"{coordinate.name} must be held at a number, not {value!r}") from None


def _slice_of(part: xarray.Dataset, name: str, shown: list[str]) -> Slice:
    def spread(array: xarray.DataArray) -> np.ndarray:
        """A flag that has further dimensions counts where it holds along all of them."""
        hidden = [dim for dim in array.dims if dim not in shown]
        array = array.all(hidden) if hidden else array
        return array.variable.set_dims({dim: part.sizes[dim] for dim in shown}).values

    values = spread(part[name])
    lost, cause = np.isnan(values), "failed or missing"
    if "status" in part:
        status = part["status"].load()
        failed = spread(status != Status.OK)
        made = json.loads(part.attrs.get("spec", "{}")).get("observables")
        if made is None or re.fullmatch("|".join(_FAMILY.format(re.escape(x)) for x in made), name):
            lost &= failed  # the other NaNs are padding
        elif "average" in part.attrs:  # a mean outlives some failed draws
            for count in (f"{x}_count" for x in made if f"{x}_count" in part):
                lost |= spread(part[count] == 0)
        elif name not in part.coords:  # a derived variable may have lost its NaN, as a sum does
            lost = failed
        cause = "not run" if spread(status == Status.NOT_RUN)[lost].all() else "failed"
    coords = {k: x for k, x in part[name].coords.items() if not x.dims} | {
        d: part[d] for d in shown
    }
    data = xarray.DataArray(
        np.where(lost, np.nan, values) if lost.any() else values, coords, shown, name
    )
    error = spread(part[f"{name}_error"]) if f"{name}_error" in part else None
    return Slice(data, error, lost, cause)
