"""The figure of an `Optimum`, drawn from its Dataset so that a saved result has it too."""

from typing import TYPE_CHECKING

import numpy as np

from jaxou.base import drawing

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

_MOST_NAMED = 30


def optimum(result: "xarray.Dataset", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the objective along the longest axis of a front, or the parameters of one problem.

    Points that have not converged are grey crosses, at the bottom if they have no value.
    """
    ax, value = drawing.axes_or_new(ax), result[result.attrs["objective"]]
    if not value.ndim:
        return _parameters(result, ax)
    *others, dim = sorted(map(str, value.dims), key=value.sizes.__getitem__)
    result = result.sortby(dim) if dim in result.coords else result
    x = result[dim].values
    for index in np.ndindex(*(value.sizes[name] for name in others)):
        at = dict(zip(others, index, strict=True))
        y, good = (result[name].isel(at).values for name in (value.name, "converged"))
        label = ", ".join(f"{_label(k)} = {result[k].values[i]:g}" for k, i in at.items())
        colour = drawing.next_colour(ax)
        ax.plot(x, np.where(good, y, np.nan), "o-", ms=4, color=colour, label=label, gid="data")
        ax.plot(x[~good], y[~good], "x", color=drawing.MISSING)
        if (missing := x[np.isnan(y)]).size:
            bottom = ax.get_xaxis_transform()
            ax.plot(missing, 0.02 + 0 * missing, "x", color=drawing.MISSING, transform=bottom)
    if others:
        ax.legend()
    if x.min() > 0 and x.max() > 10 * np.median(x) - 9 * x.min():
        ax.set_xscale("log")
    ax.set(xlabel=_label(dim), ylabel=_label(str(value.name)))
    return ax


def _parameters(result: "xarray.Dataset", ax: "Axes") -> "Axes":
    entries = {
        _label(f"{name}{list(index) or ''}"): x
        for name in result.attrs["parameters"].split()
        for index, x in np.ndenumerate(result[name].values)
    }
    ax.bar(range(len(entries)), [*entries.values()], color=drawing.COLOURS[0])
    if len(entries) <= _MOST_NAMED:
        ax.set_xticks(range(len(entries)), entries, rotation=90 * (len(entries) > 5))
    ax.set(xlabel="parameter", ylabel="value")
    return ax


def _label(name: str) -> str:
    quantity, _, side = name.rpartition("_")
    if side in ("limit", "lower", "upper"):
        return f"{side} limit on {_label(quantity)}".removeprefix("limit ")
    if name in drawing.OBJECTIVES:
        return f"${drawing.OBJECTIVES[name]}$"
    return name.replace("_", " ").replace("$", r"\$")
