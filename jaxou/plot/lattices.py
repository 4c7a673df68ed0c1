"""Maps over the wave vectors of a lattice."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxou.base import drawing
from jaxou.base.arguments import as_numeric, check_choice
from jaxou.base.types import ArrayLike
from jaxou.models.periodic import Lattice
from jaxou.plot.processes import one_process
from jaxou.plot.style import plain

_SYMBOLS = {"entropy_production_by_mode": r"$\Phi(k)$", "structure_factor": "$S(k)$"}
_TICKS = np.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"]


def brillouin_zone(
    lattice: Lattice,
    quantity: str | ArrayLike = "entropy_production_by_mode",
    *,
    log: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a quantity against the wave vector, with k = 0 in the middle.

    A ring gives a curve and a plane gives a map. Beyond two dimensions, the other components of k
    are 0.

    Args:
        lattice: one lattice.
        quantity: "entropy_production_by_mode", "structure_factor" (its trace, if there are several
            components), or your own real array of the lattice's shape, in the order of an FFT.
        log: whether the scale is logarithmic. On a map, values of 0 or less are then grey.
        label: the name of the curve, or of the colour bar.
    """
    if not isinstance(one_process(lattice), Lattice):
        raise TypeError(f"a Brillouin zone needs a Lattice, not a {type(lattice).__name__}")
    symbol, shape = "", lattice.shape
    if isinstance(quantity, str):
        check_choice("quantity", quantity, _SYMBOLS)
        symbol, values = _SYMBOLS[quantity], np.asarray(getattr(lattice, quantity)())
        if values.ndim > len(shape):
            symbol, values = f"tr {symbol}", values.trace(axis1=-2, axis2=-1).real
    elif (values := np.asarray(as_numeric("quantity", quantity, real=True))).shape != shape:
        raise ValueError(f"quantity must have the lattice's shape {shape}, not {values.shape}")
    values = np.fft.fftshift(values.reshape(*shape[:2], -1)[..., 0])
    if log and not (values > 0).any():
        raise ValueError("log=True needs a positive value, and there is none")
    k = [2 * np.pi * (np.arange(length) - length // 2) / length for length in values.shape]
    ax, name = drawing.axes_or_new(ax), label and plain(label)
    ax.set_xticks(*_TICKS)
    if len(shape) == 1:
        marker, colour = "o" if len(values) <= 40 else None, drawing.next_colour(ax)
        values = np.where(log & (values <= 0), np.nan, values)
        ax.plot(*k, values, marker=marker, ms=4, color=colour, label=name, gid="data")
        ax.set(xlabel="$k$", ylabel=symbol, yscale="log" if log else "linear")
    else:
        left, right, bottom, top = (
            x[end] + side * np.pi / len(x) for x in k for end, side in [(0, -1), (-1, 1)]
        )
        image = ax.imshow(
            values.T,
            colormaps["viridis"].with_extremes(bad=drawing.MISSING),
            "log" if log else "linear",
            origin="lower",
            extent=(left, right, bottom, top),
        )
        ax.figure.colorbar(image, ax=ax, label=name or symbol)
        ax.set_yticks(*_TICKS)
        ax.set(xlabel="$k_1$", ylabel="$k_2$", xlim=(left, right), ylim=(bottom, top))
    return ax
