"""Lines or a heat map from a sweep."""

import re
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxou.base.arguments import check_choice
from jaxou.base.drawing import COLOURS, MISSING, axes_or_new, next_colour
from jaxou.plot import style
from jaxou.plot.slices import Slice, is_numeric, shown_slices

_UNORDERED = re.compile(r"point|profile|.*(key|seed|_index)")


def sweep(
    result: xarray.Dataset | xarray.DataArray,
    variable: str | xarray.DataArray | None = None,
    x: str | xarray.DataArray | None = None,
    y: str | None = None,
    at: Mapping[str, float | str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one variable of a sweep: lines if `y` has few values, and otherwise a heat map.

    Args:
        result: the Dataset of a sweep, or one DataArray from it.
        variable: by default, the first observable. It may be a DataArray derived from the result.
            A complex one is drawn as its modulus.
        x, y: the dimensions to show. By default, the longest swept ones. If x is a variable
            instead, the one is drawn against the other, with a curve for each value of y.
        at: values at which to hold other dimensions; the nearest is taken. By default N is at
            its largest, and the rest are in the middle.

    A mean has a band of one standard error. Failed points are grey, or crosses along the bottom.
    Only the slice that is shown is loaded.
    """
    if isinstance(result, xarray.DataArray):
        return sweep(xarray.Dataset(), result, variable if x is None else x, y, at, ax=ax)
    variables(result)
    if isinstance(variable, xarray.DataArray):
        result, variable = _with(result, variable, "value")
    if isinstance(x, xarray.DataArray):
        result, x = (result, str(x.name)) if x.name in result.dims else _with(result, x, "x")
    variable = variable or variables(result)[0]
    check_choice("variable", variable, [*map(str, result.data_vars)])
    names = [variable, str(x)] if x in result.variables and x not in result.dims else [variable]
    for name in (name for name in names if result[name].dtype.kind not in "biufc"):
        raise TypeError(f"{name} must hold numbers to be drawn")
    values, *against = shown_slices(result, names, None if names[1:] else x, y, at or {})
    data, ax = values.data, axes_or_new(ax)
    fixed = [style.setting(str(k), c.item()) for k, c in data.coords.items() if c.ndim == 0]
    ax.set_title(", ".join(fixed), fontsize="medium", wrap=True)
    if not data.ndim:
        error = "" if values.error is None else f" ± {values.error:.2g}"
        text = f"{_title(data)} = {_real(data).item():.{6 if error else 10}g}{error}"
        ax.set_axis_off()
        ax.text(0.5, 0.5, text, ha="center", fontsize="x-large")
        return ax
    if against or data.ndim == 1 or data.shape[1] <= len(COLOURS):
        _lines(ax, values, *against)
    else:
        _heat_map(ax, data.copy(data=_real(data)), _title(data), values.lost, values.cause)
    along = against[0].data if against else data[data.dims[0]]
    ax.set_xlabel(_title(along))
    if _is_logarithmic(along):
        ax.set_xscale("log")
    elif along.dtype.kind == "i":
        ax.xaxis.set_major_locator(mpl.ticker.MaxNLocator("auto", integer=True))
    return ax


def variables(result: xarray.Dataset) -> list[str]:
    """The names of the variables to draw, with the observables before the gradients."""
    if not isinstance(result, xarray.Dataset):
        raise TypeError("result must be the Dataset that a sweep returns, or a DataArray from it")
    skipped = {"status", *(f"{name}_error" for name in result)}
    names = [
        str(k) for k, x in result.data_vars.items() if x.dtype.kind in "fc" and k not in skipped
    ]
    first = style.objective(result)
    return sorted(names, key=lambda name: (name.startswith("d_"), name != first, name))


def _with(result: xarray.Dataset, array: xarray.DataArray, name: str) -> tuple[xarray.Dataset, str]:
    """Add an array as a variable. Arithmetic keeps a name, which may then be another's."""
    name = str(array.name or name)
    result = result.sel({k: x for k, x in array.coords.items() if k in result.indexes})
    if name in result and array.variable.equals(result[name].variable):
        return result, name
    name += "′" * (name in result.variables or name in array.coords)
    return result.assign({name: array}), name


def _real(data: xarray.DataArray) -> np.ndarray:
    return abs(data.values) if data.dtype.kind == "c" else data.values.astype(float)


def _title(data: xarray.DataArray) -> str:
    label = style.label(str(data.name))
    return f"|{label}|" if data.dtype.kind == "c" else label


def _lines(ax: Axes, shown: Slice, against: Slice | None = None) -> None:
    """Draw a curve for each value of the second dimension, against the first or a variable."""
    data, (first, *others) = shown.data, map(str, shown.data.dims)

    def curves(array: np.ndarray) -> np.ndarray:
        return array.reshape(len(data), -1).T

    values, lost = curves(_real(data)), curves(shown.lost)
    x = np.broadcast_to(curves(_real(against.data) if against else _ticks(data[first])), lost.shape)
    scattered = against and (_UNORDERED.fullmatch(first) or not is_numeric(data[first]))
    look: Any = {"marker": "o" if len(data) <= 24 or scattered else None, "ms": 4, "gid": "data"}
    scale = _colour_scale(ax, data[others[0]]) if len(values) > len(COLOURS) else None
    for i, curve in enumerate(values):
        text = style.setting(others[0], data[others[0]].values[i]) if others and not scale else None
        colour = scale[i] if scale else next_colour(ax)
        ax.plot(x[i], curve, ls="" if scattered else "-", color=colour, label=text, **look)
        dy = None if shown.error is None else curves(shown.error)[i]
        if against and against.error is not None:
            ax.errorbar(x[i], curve, dy, curves(against.error)[i], "none", ecolor=colour, alpha=0.5)
        elif dy is not None and (scattered or x.dtype.kind == "U"):
            ax.errorbar(x[i], curve, dy, fmt="none", ecolor=colour, alpha=0.5)
        elif dy is not None:
            ax.fill_between(x[i], curve - dy, curve + dy, color=colour, alpha=0.25, lw=0)
    where = np.array([*dict.fromkeys(x[lost & (x == x)])])  # a point with no x has no place
    if where.size:
        height, bottom = np.full(len(where), 0.02), ax.get_xaxis_transform()
        ax.plot(
            where, height, "x", color=MISSING, label=shown.cause, transform=bottom, clip_on=False
        )
        ends = [(where.min(), 0), (where.max(), 0)] if x.dtype.kind != "U" else []
        ax.update_datalim(ends, updatey=False)
    elif lost.any():
        ax.plot([], [], "x", color=MISSING, label=f"{lost.sum():,} {shown.cause}")
    if entries := ax.get_legend_handles_labels()[1]:
        below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "frameon": False}
        wide = max(map(len, entries)) > 25  # it would hide the lines
        ax.legend(fontsize="x-small", **below if wide else {})
    if x.dtype.kind == "U":
        ax.tick_params(axis="x", labelrotation=90, labelsize="x-small")
    positive = values[np.isfinite(values) & (values > 0)]
    if positive.size and not (values < 0).any() and np.median(positive) < positive.max() / 50:
        ax.set_yscale("log", nonpositive="mask")
    ax.set_ylabel(_title(data))


def _colour_scale(ax: Axes, coordinate: xarray.DataArray) -> list[Any]:
    """A colour for each of many curves, with a bar that explains them."""
    levels = coordinate.values if is_numeric(coordinate) else np.arange(len(coordinate))
    scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(*np.percentile(levels, [0, 100])), "viridis")
    ax.figure.colorbar(scale, ax=ax, label=_title(coordinate))
    return [*scale.to_rgba(levels)]


def _heat_map(ax: Axes, data: xarray.DataArray, title: str, lost: np.ndarray, name: str) -> None:
    x, y = (data[dim] for dim in data.dims)
    finite = data.values[np.isfinite(data.values)]
    # A few huge values, near a critical point, must not flatten all the others.
    low, high = np.percentile(finite, [1, 99]) if finite.size else (0, 1)
    signed = low < 0 < high
    if signed:
        low, high = -max(-low, high), max(-low, high)
    ends = ["neither", "min", "max", "both"][(finite < low).any() + 2 * (finite > high).any()]
    colours = "RdBu_r" if signed else "viridis"
    edges = _edges(x), _edges(y)
    mesh = ax.pcolormesh(*edges, data.values.T, cmap=colours, vmin=low, vmax=high, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=title, extend=ends)
    ax.set_ylabel(style.label(str(y.name)))
    if _is_logarithmic(y):
        ax.set_yscale("log")
    if lost.any():
        grey = mpl.colors.ListedColormap([MISSING])
        ax.pcolormesh(*edges, np.where(lost.T, 1, np.nan), cmap=grey, rasterized=True)
        ax.legend(handles=[Patch(color=MISSING, label=name)], loc="upper right")


def _ticks(coordinate: xarray.DataArray) -> np.ndarray:
    numeric = is_numeric(coordinate)
    return coordinate.values if numeric else np.array([*map(style.plain, coordinate.values)])


def _edges(coordinate: xarray.DataArray) -> np.ndarray:
    if not is_numeric(coordinate):
        return np.arange(len(coordinate) + 1) - 0.5
    logarithmic = _is_logarithmic(coordinate)
    centres = np.log(coordinate.values) if logarithmic else coordinate.values.astype(float)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if logarithmic else edges


def _is_logarithmic(coordinate: xarray.DataArray) -> bool:
    """Whether the values are spaced more evenly in their logarithm, over more than a decade."""
    x = coordinate.values[coordinate.notnull().values]
    if not is_numeric(coordinate) or len(x) < 3 or x.min() <= 0 or x.max() < 20 * x.min():
        return False
    low, high = float(x.min()), float(x.max())
    return bool(np.median(x) < np.sqrt(np.sqrt(low * high) * (low + high) / 2))
