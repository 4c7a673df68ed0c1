"""Temperature profiles, and the searches that found them."""

from typing import Any

import jax
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxou.extremal.result import ExtremalProfile
from jaxou.models.networks import Network
from jaxou.plot import style


def profile(source: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw temperatures as a line, and the gradient ∂Φ/∂T as bars on a second axis.

    `source` is an `ExtremalProfile`, its Dataset, or one network. Plain temperatures give the
    line alone. Sites that a constraint holds are marked with squares.
    """
    source = source.to_dataset() if isinstance(source, ExtremalProfile) else source
    gradient: Any = None
    held: Any = None
    if isinstance(source, xarray.Dataset):
        T, gradient = source["T"].values, source["d_entropy_production_d_T"].values
        held = (source["pinned"] | source["at_lower"] | source["at_upper"]).values
    elif isinstance(source, Network):
        T = np.asarray(source.T)
        if not source.batch_shape:
            source.entropy_production()  # raises if there is none
            gradient = np.asarray(jax.grad(Network.entropy_production)(source).T)
    else:
        T = np.asarray(source, float)
    if T.ndim != 1:
        raise ValueError(f"a plot shows one profile, not temperatures of shape {T.shape}")

    ax, site = style.axes_or_new(ax), np.arange(len(T))
    colour = style.next_colour(ax)
    ax.plot(
        site, T, marker="o" if len(T) <= 40 else None, ms=4, color=colour, label=label, gid="data"
    )
    if held is not None and held.any():
        ax.plot(site[held], T[held], "s", ms=7, mfc="none", color=colour)
    if gradient is not None:
        side = ax.twinx()
        side.bar(site, gradient, color=style.COLOURS[4], alpha=0.5)
        reach = 1.1 * abs(gradient).max() or 1
        side.set(ylabel=r"$\partial\Phi/\partial T_n$ (bars)", ylim=(-reach, reach))
        ax.set(zorder=side.get_zorder() + 1, facecolor="none")
    if T.min() > 0 and T.max() > 100 * T.min():
        ax.set_yscale("log")
    ax.set(xlabel="site $n$", ylabel="$T_n$")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax


def history(result: ExtremalProfile | xarray.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw Φ after each step of the search that won."""
    values = result.history if isinstance(result, ExtremalProfile) else result["history"].values
    ax = style.axes_or_new(ax)
    ax.plot(
        values,
        marker="o" if len(values) <= 60 else None,
        ms=4,
        color=style.next_colour(ax),
        gid="data",
    )
    if values.min() > 0 and values.max() > 20 * values.min():
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel=r"$\Phi$")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax
