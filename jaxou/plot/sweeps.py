"""A first look at a sweep: one panel for each variable."""

import re
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

_SYMBOLS = {"entropy_production": r"\Phi", "covariance": "S", "irreversibility": "Q"}
_AXES = {"site": "site $n$", "row": "$m$", "column": "$n$"}
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
_MISSING = "0.6"


def overview(dataset: xarray.Dataset) -> Figure:
    """Draw each variable over its two longest dimensions, with the others held at one value."""
    names = [str(name) for name in dataset.data_vars if name != "status"]
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(max(4.8 * columns, 6.4), 4.2 * rows), layout="constrained")
    figure.suptitle(dataset.attrs["model"])
    for position, name in enumerate(names, start=1):
        _panel(figure.add_subplot(rows, columns, position), dataset[name], dataset["status"])
    return figure


def _panel(axes: Axes, data: xarray.DataArray, status: xarray.DataArray) -> None:
    shown = _shown_dimensions(data, status)
    # The largest size has no padding; for the rest, the middle is more typical than an end.
    held = {
        dim: int(data[dim].argmax(...)[dim]) if dim == "N" else data.sizes[dim] // 2
        for dim in data.dims
        if dim not in shown
    }
    data = data.isel(held).transpose(*shown)
    data = data.sortby([dim for dim in shown if _is_numeric(data[dim])]) if shown else data
    fixed = [_setting(str(name), x.item()) for name, x in data.coords.items() if x.ndim == 0]
    axes.set_title(", ".join(fixed), fontsize="medium", wrap=True)
    label = _label(str(data.name))

    if not shown:
        axes.set_axis_off()
        axes.text(0.5, 0.5, f"{label} = {data.item():.10g}", ha="center", fontsize="x-large")
        return
    if len(shown) == 1 or data.shape[1] <= len(_COLOURS) or not _is_numeric(data[shown[1]]):
        _lines(axes, data, label)
    else:
        _heat_map(axes, data, label)
    axes.set_xlabel(_label(shown[0]))
    if _is_logarithmic(data[shown[0]]):
        axes.set_xscale("log")


def _shown_dimensions(data: xarray.DataArray, status: xarray.DataArray) -> list[str]:
    """A variable's own dimensions first, then profiles, then the longest; N is best held fixed."""

    def interest(dim: Any) -> tuple[bool, bool, bool, int]:
        return dim not in status.dims, dim == "profile", dim != "N", data.sizes[dim]

    chosen = sorted((d for d in data.dims if data.sizes[d] > 1), key=interest, reverse=True)[:2]
    if "profile" in chosen and "N" in data.dims and data.sizes["N"] > 1 and chosen[0] == "profile":
        chosen = ["N", "profile"]
    few = [d for d in chosen if data.sizes[d] <= len(_COLOURS) or not _is_numeric(data[d])]
    if few:  # the dimension with few values becomes the legend
        chosen.sort(key=lambda d: (_is_numeric(data[d]), data.sizes[d]), reverse=True)
    else:
        chosen.sort(key=data.dims.index)
    return [str(dim) for dim in chosen]


def _lines(axes: Axes, data: xarray.DataArray, label: str) -> None:
    x = data[data.dims[0]].values
    marker = "o" if len(x) <= 24 else None
    axes.set_prop_cycle(color=_COLOURS)
    lines = axes.plot(x, data.values, marker=marker, markersize=4)
    if data.ndim == 2 and len(lines) <= len(_COLOURS):
        dim = str(data.dims[1])
        axes.legend(lines, [_setting(dim, v) for v in data[dim].values], fontsize="x-small")
    if not _is_numeric(data[data.dims[0]]):
        axes.tick_params(axis="x", labelrotation=90, labelsize="x-small")
    finite = data.values[np.isfinite(data.values)]
    if finite.size and finite.min() > 0 and finite.max() > 1e3 * finite.min():
        axes.set_yscale("log")
    axes.set_ylabel(label)


def _heat_map(axes: Axes, data: xarray.DataArray, label: str) -> None:
    x, y = (data[dim] for dim in data.dims)
    finite = data.values[np.isfinite(data.values)]
    low, high = np.percentile(finite, [1, 99]) if finite.size else (0, 1)
    signed = low < 0 < high
    if signed:
        low, high = -max(-low, high), max(-low, high)
    colours = mpl.colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad=_MISSING)
    mesh = axes.pcolormesh(_edges(x), _edges(y), data.values.T, cmap=colours, vmin=low, vmax=high)
    axes.figure.colorbar(mesh, ax=axes, label=label, extend="both")
    axes.set_ylabel(_label(str(y.name)))
    if _is_logarithmic(y):
        axes.set_yscale("log")
    if finite.size < data.size:
        axes.legend(handles=[Patch(color=_MISSING, label="no value")], loc="upper right")


def _edges(coordinate: xarray.DataArray) -> np.ndarray:
    logarithmic = _is_logarithmic(coordinate)
    centres = np.log(coordinate.values) if logarithmic else coordinate.values.astype(float)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if logarithmic else edges


def _is_numeric(coordinate: xarray.DataArray) -> bool:
    return coordinate.dtype.kind in "iuf"


def _is_logarithmic(coordinate: xarray.DataArray) -> bool:
    """Whether the values are spaced more evenly in their logarithm, over more than a decade."""
    x = coordinate.values
    if not _is_numeric(coordinate) or len(x) < 3 or x.min() <= 0 or x.max() < 20 * x.min():
        return False
    return bool(np.median(x) < np.sqrt(np.sqrt(x.min() * x.max()) * (x.min() + x.max()) / 2))


def _symbol(name: str) -> str:
    family, _, detail = name.partition("_")
    return _SYMBOLS.get(name) or (rf"{family}_\mathrm{{{detail}}}" if detail else name)


def _label(name: str) -> str:
    if match := re.fullmatch(r"d_(.+)_d_(.+)", name):
        return rf"$\partial {_symbol(match[1])}/\partial {_symbol(match[2])}$"
    return _AXES.get(name) or (name if name == "profile" else f"${_symbol(name)}$")


def _setting(name: str, value: Any) -> str:
    return str(value) if isinstance(value, str) else f"{_label(name)} = {value:g}"
