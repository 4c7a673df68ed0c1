"""Lines or a heat map from a sweep."""

from collections.abc import Hashable, Mapping

import matplotlib as mpl
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxou.base.arguments import check_choice
from jaxou.base.drawing import COLOURS, MISSING, axes_or_new, next_colour
from jaxou.base.status import Status
from jaxou.plot import style

_MOST_VALUES = 1000  # along one axis; more than a figure can show


def sweep(
    result: xarray.Dataset,
    variable: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, float | str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one variable of a sweep: lines if `y` has few values, and otherwise a heat map.

    Args:
        variable: by default, the first observable. A complex one is drawn as its modulus.
        x, y: the dimensions to show. By default, the longest.
        at: values at which to hold other dimensions; the nearest is taken. By default N is at
            its largest, and the rest are in the middle.

    Failed points are grey, or crosses along the bottom. Only the slice that is shown is loaded.
    """
    variable = variable or variables(result)[0]
    check_choice("variable", variable, variables(result))
    data, at = result[variable], dict(at or {})
    for dim in [*at, *filter(None, [x, y])]:
        check_choice(f"dimension of {variable}", dim, [str(name) for name in data.dims])
    if len({x, y, *at} - {None}) < len(at) + bool(x) + bool(y):
        raise ValueError("x, y and the dimensions in `at` must all differ")
    shown = _shown_dimensions(data, result["status"], x, y, at)
    cuts: dict[Hashable, int | slice] = {
        d: _position(data[d], at.get(str(d))) for d in data.dims if d not in shown
    }
    cuts |= {dim: slice(None, None, -(-data.sizes[dim] // _MOST_VALUES)) for dim in shown}
    part = result[[variable, "status"]].isel(cuts).load()
    part = part.sortby(numeric) if (numeric := [d for d in shown if _is_numeric(part[d])]) else part
    data = part[variable].transpose(*shown)
    status = part["status"].broadcast_like(data).transpose(*shown)
    lost = (data.isnull() & (status != Status.OK)).values
    name = "not run" if (status.values[lost] == Status.NOT_RUN).all() else "failed"
    title = style.label(variable)
    data, title = (abs(data), f"|{title}|") if data.dtype.kind == "c" else (data, title)

    ax = axes_or_new(ax)
    fixed = [style.setting(str(k), c.item()) for k, c in data.coords.items() if c.ndim == 0]
    ax.set_title(", ".join(fixed), fontsize="medium", wrap=True)
    if not shown:
        ax.set_axis_off()
        ax.text(0.5, 0.5, f"{title} = {data.item():.10g}", ha="center", fontsize="x-large")
        return ax
    if len(shown) == 1 or data.shape[1] <= len(COLOURS):
        _lines(ax, data, title, lost, name)
    else:
        _heat_map(ax, data, title, lost, name)
    ax.set_xlabel(style.label(shown[0]))
    if _is_logarithmic(data[shown[0]]):
        ax.set_xscale("log")
    elif data[shown[0]].dtype.kind == "i":
        ax.xaxis.set_major_locator(mpl.ticker.MaxNLocator("auto", integer=True))
    return ax


def variables(result: xarray.Dataset) -> list[str]:
    """The names of the variables that can be drawn, with the observables before the gradients."""
    if not isinstance(result, xarray.Dataset) or "status" not in result:
        raise TypeError("result must be the Dataset that a sweep returns, with its `status`")
    names = [str(name) for name, data in result.data_vars.items() if data.dtype.kind in "fc"]
    first = style.objective(result)
    return sorted(names, key=lambda name: (name.startswith("d_"), name != first, name))


def _position(coordinate: xarray.DataArray, value: float | str | None) -> int:
    values = coordinate.values
    if value is None:
        return int(values.argmax()) if coordinate.name == "N" else len(values) // 2
    if not _is_numeric(coordinate):
        check_choice(str(coordinate.name), value, values.tolist())
        return values.tolist().index(value)
    try:
        return int(np.nanargmin(abs(values - float(value))))
    except ValueError:
        raise ValueError(f"{coordinate.name} must be held at a number, not {value!r}") from None


def _shown_dimensions(
    data: xarray.DataArray,
    status: xarray.DataArray,
    x: str | None,
    y: str | None,
    at: Mapping[str, float | str],
) -> list[str]:
    """Choose the one or two dimensions to draw, unless the caller has."""

    def interest(dim: Hashable) -> tuple[bool, bool, bool, int]:
        """Rank a variable's own dimensions first, then profiles, then the longest, and N last."""
        return dim not in status.dims, dim == "profile", dim != "N", data.sizes[dim]

    free = [dim for dim in data.dims if data.sizes[dim] > 1 and dim not in (x, y, *at)]
    free.sort(key=interest, reverse=True)
    if x or y:
        return [str(dim) for dim in (x or (free and free.pop(0)), y or (free and free[0])) if dim]
    chosen = sorted(free[:2], key=data.dims.index)
    if any(data.sizes[dim] <= len(COLOURS) or not _is_numeric(data[dim]) for dim in chosen):
        chosen.sort(key=lambda d: (_is_numeric(data[d]), data.sizes[d]), reverse=True)
    return [str(dim) for dim in chosen]


def _lines(ax: Axes, data: xarray.DataArray, title: str, lost: np.ndarray, name: str) -> None:
    x, values = _ticks(data[data.dims[0]]), data.values.reshape(len(data), -1)
    marker, last = "o" if len(x) <= 24 else None, str(data.dims[-1])
    for i, curve in enumerate(values.T):
        text = style.setting(last, data[last].values[i]) if data.ndim > 1 else None
        ax.plot(x, curve, color=next_colour(ax), marker=marker, ms=4, label=text, gid="data")
    if lost.any():
        where = x[lost.reshape(len(x), -1).any(axis=1)]
        height, bottom = np.full(len(where), 0.02), ax.get_xaxis_transform()
        ax.plot(where, height, "x", color=MISSING, label=name, transform=bottom, clip_on=False)
        ax.update_datalim(
            [(where[0], 0), (where[-1], 0)] if x.dtype.kind != "U" else [], updatey=False
        )
    if data.ndim > 1 or lost.any():
        wide = max(map(len, ax.get_legend_handles_labels()[1])) > 25  # it would hide the lines
        if wide:
            ax.legend(
                fontsize="x-small", loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False
            )
        else:
            ax.legend(fontsize="x-small")
    if x.dtype.kind == "U":
        ax.tick_params(axis="x", labelrotation=90, labelsize="x-small")
    positive = values[np.isfinite(values) & (values > 0)]
    if positive.size and not (values < 0).any() and np.median(positive) < positive.max() / 50:
        ax.set_yscale("log", nonpositive="mask")
    ax.set_ylabel(title)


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
    numeric = _is_numeric(coordinate)
    return coordinate.values if numeric else np.array([*map(style.plain, coordinate.values)])


def _edges(coordinate: xarray.DataArray) -> np.ndarray:
    if not _is_numeric(coordinate):
        return np.arange(len(coordinate) + 1) - 0.5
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
    low, high = float(x.min()), float(x.max())
    return bool(np.median(x) < np.sqrt(np.sqrt(low * high) * (low + high) / 2))
