"""Drawing code that `jaxou.plot` shares with results' own plots. Matplotlib loads on first use."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
MISSING = "0.6"
"""The grey of guide lines, and of points that have no value."""

OBJECTIVES = {
    "entropy_production": r"\Phi",
    "bath_entropy_production": r"\Phi_\mathrm{baths}",
    "typical_fdr": r"X_\mathrm{typ}",
    "asymmetry_index": r"\tilde H_\mathrm{max}",
    "spectral_gap": r"\tilde B_\mathrm{min}",
    "relaxation_time": r"\tau_\mathrm{relax}",
    "objective": r"\mathrm{objective}",
}
"""The LaTeX symbol of each quantity that a search can optimise."""


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def next_colour(ax: "Axes") -> str:
    """The first colour that these Axes do not use yet, so that successive curves differ."""
    drawn = [line for line in ax.lines if line.get_gid() == "data"]
    return COLOURS[len(drawn) % len(COLOURS)]


def temperatures(
    T: np.ndarray,
    gradient: np.ndarray | None = None,
    held: np.ndarray | None = None,
    objective: str = "entropy_production",
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a temperature profile, with the objective's gradient as bars on a second axis.

    Squares mark the sites that are `held` by a constraint.
    """
    from matplotlib.ticker import MaxNLocator

    ax, site = axes_or_new(ax), np.arange(len(T))
    colour = next_colour(ax)
    ax.plot(
        site, T, marker="o" if len(T) <= 40 else None, ms=4, color=colour, label=label, gid="data"
    )
    if held is not None and held.any():
        ax.plot(site[held], T[held], "s", ms=7, mfc="none", color=colour)
    if gradient is not None:
        side = ax.twinx()
        side.bar(site, gradient, color=COLOURS[4], alpha=0.5)
        reach = 1.1 * abs(gradient).max() or 1
        symbol = OBJECTIVES.get(objective, OBJECTIVES["objective"])
        slope = rf"$\partial{{{symbol}}}/\partial T_n$"
        side.set(ylabel=f"{slope} (bars)", ylim=(-reach, reach))
        ax.set(zorder=side.get_zorder() + 1, facecolor="none")
    if T.min() > 0 and T.max() > 100 * T.min():
        ax.set_yscale("log")
    ax.set(xlabel="site $n$", ylabel="$T_n$")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax
