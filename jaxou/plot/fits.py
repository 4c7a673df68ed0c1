"""Pictures of a fit to a recording."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jaxou.base import drawing
from jaxou.fitting.correlations import measured
from jaxou.fitting.result import Fit
from jaxou.plot.style import plain

_SIZE = (13.0, 4.0)
_MOST_CURVES = 3
_DASHES = ("-", "--", "-.", ":")


def fit(result: Fit, *, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw measured and fitted correlations, and Φ against what equilibrium would give.

    There are three panels, so `ax` is three Axes. The second shows the pairs of variables whose
    correlation is least symmetric in time, and the first shows variables of those pairs.
    """
    if not isinstance(result, Fit):
        raise TypeError(f"result must come from jaxou.fit, not be {result!r:.40}")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 3, figsize=_SIZE, layout="constrained")[1]
    if np.shape(np.array(ax, object)) != (3,):
        raise ValueError("a fit has three panels, so ax must be three Axes")
    _correlations(result, ax[0], ax[1])
    _against_equilibrium(result, ax[2])
    return [*ax]


def overview(result: Fit) -> Figure:
    """The panels of `fit` on a new Figure, which the command line saves."""
    figure = Figure(figsize=_SIZE, layout="constrained")
    fit(result, ax=[*figure.subplots(1, 3)])
    return figure


def _correlations(result: Fit, own: Axes, cross: Axes) -> None:
    """Draw the autocorrelations on `own` and the cross-correlations on `cross`."""
    process, recording = result.process, result._recording
    rates = np.asarray(process.spectrum())
    # Three relaxation times, but no more turns of an oscillation than the points can trace.
    reach = 1 / np.maximum(rates.real / 3, np.abs(rates.imag) / (4 * np.pi)).min()
    M = np.eye(process.N) if result._observed is None else result._observed

    def fitted(lags: np.ndarray) -> np.ndarray:
        return M @ np.asarray(process.correlation(lags)) @ M.T

    C = fitted(np.linspace(0, reach, 200))
    deviations = np.sqrt(C[0].diagonal())
    scale = np.outer(deviations, deviations)
    C = C / scale
    asymmetry = np.abs(C - C.mT).max(axis=0)
    pairs = sorted(itertools.combinations(range(len(M)), 2), key=lambda pair: -asymmetry[pair])
    pairs = pairs[:_MOST_CURVES]
    shown = [*dict.fromkeys(itertools.chain(*pairs))] or [0]
    # The slowest mode may lie in other variables.
    alive = np.abs(C[:, shown][:, :, shown]).max(axis=(1, 2)) > 0.04
    reach *= (1 + np.flatnonzero(alive)[-1]) / len(C)

    lags, seen = measured(recording, result.mean, shown, reach)
    seen = seen / scale[np.ix_(shown, shown)]
    tau = np.linspace(0, lags[-1], 200)
    C = fitted(tau) / scale
    names = [plain(_short(name)) for name in recording.names]

    def draw(ax: Axes, label: str, points: np.ndarray, curve: np.ndarray) -> None:
        colour = drawing.next_colour(ax)
        dashes = _DASHES[len(ax.lines) // 2 % len(_DASHES)]  # curves often coincide
        ax.plot(*points, "o", ms=3.5, color=colour, gid="measured")
        # Matplotlib hides a label that starts with an underscore.
        ax.plot(*curve, dashes, color=colour, linewidth=1.2, label=f" {label}", gid="data")

    def both_ways(t: np.ndarray, c: np.ndarray, m: int, n: int) -> np.ndarray:
        return np.array([np.r_[-t[:0:-1], t], np.r_[c[:0:-1, n, m], c[:, m, n]]])

    for n in sorted(shown[: _MOST_CURVES + 1]):
        i = shown.index(n)
        draw(own, names[n], np.array([lags, seen[:, i, i]]), np.array([tau, C[:, n, n]]))
    for m, n in pairs:
        points = both_ways(lags, seen, shown.index(m), shown.index(n))
        draw(cross, f"{names[m]}, {names[n]}", points, both_ways(tau, C, m, n))
    unit = f" ({plain(recording.time_unit)})" if recording.time_unit else ""
    own.set(title="measured (dots) and fitted (lines)", ylabel=r"$C_{nn}(\tau) / S_{nn}$")
    cross.set(title="cross-correlations", ylabel=r"$C_{mn}(\tau) / \sqrt{S_{mm} S_{nn}}$")
    for ax in (own, cross) if pairs else (own,):
        ax.axhline(0, color=drawing.MISSING, linewidth=0.8, zorder=0)
        ax.set_xlabel(rf"lag $\tau${unit}")
        ax.legend(fontsize="small")
    if pairs:
        cross.axvline(0, color=drawing.MISSING, linewidth=0.8, zorder=0)
    else:
        _explain(cross, "one variable has no cross-correlation")


def _against_equilibrium(result: Fit, ax: Axes) -> None:
    """Draw the fitted Φ over a histogram of what recordings at equilibrium would give."""
    if np.isnan(result.entropy_production):
        return _explain(ax, r"the recording does not determine $\Phi$")
    null = np.asarray(result._scatter.null)
    null = null[np.isfinite(null)]
    if not null.any():
        return _explain(
            ax,
            r"at equilibrium this model shows no $\Phi$"
            if result._uncorrected
            else r"$\Phi = 0$ whatever the recording",
        )
    value, (low, high) = result._uncorrected, result.interval
    usual = np.quantile(null, 0.99)
    bins = np.linspace(0, 1.3 * usual, 31)
    if value > 30 * usual:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
        bins = np.geomspace(max(np.quantile(null, 0.02), 1e-3 * usual), 1.3 * usual, 21)
    weights = np.full(len(null), 1 / len(null))
    ax.hist(null, bins.tolist(), weights=weights, color="0.75", label="equilibrium, uncorrected")
    ax.axvline(value, color=drawing.COLOURS[1], label="this recording, uncorrected", gid="data")
    top = ax.get_ylim()[1]
    ends = [low, high if np.isfinite(high) else ax.get_xlim()[1]]
    label = f"corrected, with its {100 * result._level:g}% interval"
    ax.plot(ends, [top, top], color=drawing.COLOURS[0], linewidth=2, gid="interval")
    ax.plot(result.entropy_production, top, "o", color=drawing.COLOURS[0], label=label)
    unit = result._recording.time_unit
    relation = "≤" if result.p_value <= 1 / (1 + len(null)) else "="
    ax.set(
        title=rf"$\Phi$ = {result.entropy_production:.3g},  p {relation} {result.p_value:.2g}",
        xlabel=r"$\Phi$" + (f" (per {plain(unit)})" if unit else ""),
        ylabel="share of simulated recordings",
        ylim=(0, 1.5 * top),
    )
    ax.legend(fontsize="small", loc="upper left", framealpha=1)
    return None


def _short(name: str) -> str:
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= 20 else f"{name[:19]}…"


def _explain(ax: Axes, reason: str) -> None:
    ax.set_axis_off()
    ax.set_title("")
    ax.text(0.5, 0.5, reason, ha="center", va="center", transform=ax.transAxes)
