"""The picture of a current's large deviations."""

import numpy as np
from matplotlib.axes import Axes

from jaxou.base import drawing
from jaxou.base.arguments import as_numeric
from jaxou.base.types import ArrayLike
from jaxou.plot.processes import one_process
from jaxou.process.core import OUProcess


def rate_function(
    process: OUProcess,
    j: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rate function I(j) of a current, by default the entropy produced.

    The dashed parabola is the Gaussian with the same mean and variance, and the dot is the mean.
    By default j runs from −1.5 to 3 times the mean. If the mean is 0, it covers the fluctuations
    over a relaxation time. Where I is infinite, nothing is drawn.
    """
    mean = np.asarray(one_process(process).current_mean(weights))
    if mean.ndim:
        raise ValueError("weights must be one matrix; draw the currents of a batch one at a time")
    variance = float(process.current_variance(weights))
    if j is None:
        spread = np.sqrt(variance / float(process.relaxation_time()))
        has_mean = abs(mean) > 1e-12 * spread
        j = mean * np.linspace(-1.5, 3, 91) if has_mean else spread * np.linspace(-2, 2, 91)
    rates = np.sort(np.ravel(as_numeric("j", j, real=True)))
    values = np.asarray(process.rate_function(rates, weights))
    ax = drawing.axes_or_new(ax)
    colour = drawing.next_colour(ax)
    ax.plot(rates, values, color=colour, label=label, gid="data")
    if variance > 0:
        gaussian = (rates - mean) ** 2 / (2 * variance)
        highest = values.max(initial=0, where=np.isfinite(values))
        ax.plot(rates, np.where(gaussian <= highest, gaussian, np.nan), "--", color=colour, lw=1)
    ax.plot(mean, 0, "o", ms=4, color=colour)
    name = "entropy production rate" if weights is None else "current"
    ax.set(xlabel=f"{name} $j$", ylabel="$I(j)$")
    return ax
