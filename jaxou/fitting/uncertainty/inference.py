"""From the scatter of the uncorrected Φ to a corrected Φ, an interval and a p-value.

The uncorrected Φ is a sum of squared currents, each with an error. So it is close to a multiple of
a noncentral χ², whose central part is the bias.
"""

import math
from typing import NamedTuple

import numpy as np


class Scatter(NamedTuple):
    """How the uncorrected Φ varies between recordings like the one at hand."""

    null: np.ndarray
    """A sample of the uncorrected Φ at equilibrium."""
    bias: float
    """The mean of the uncorrected Φ at equilibrium."""
    anchor: float
    """The true Φ, near the estimate, at which `gain` and `variance` were found."""
    gain: float
    """The mean of the uncorrected Φ is bias + gain · Φ."""
    variance: float

    def per(self, step: float) -> "Scatter":
        """Convert rates per step to rates per unit of time."""
        null, bias, anchor, gain, variance = self
        return Scatter(null / step, bias / step, anchor / step, gain, variance / step**2)

    @staticmethod
    def none(phi: float) -> "Scatter":
        """The scatter of a Φ that does not depend on the data, which is zero."""
        return Scatter(np.zeros(9999), 0.0, phi, 1.0, 0.0)


def corrected(observed: float, scatter: Scatter) -> float:
    """Φ with its bias removed. It may be negative, since a cut at 0 would bring a bias back."""
    return (observed - scatter.bias) / scatter.gain


def p_value(observed: float, scatter: Scatter) -> float:
    """The share of recordings at equilibrium that would show at least the observed Φ."""
    return (1 + np.count_nonzero(scatter.null >= observed)) / (1 + len(scatter.null))


def interval(observed: float, scatter: Scatter, level: float) -> tuple[float, float]:
    """The confidence interval: each true Φ for which the observed one lies in neither tail."""
    if not scatter.bias:
        return observed, observed
    tail = (1 - level) / 2
    # A value that is small even for equilibrium is luck, and must not close the interval.
    typical = max(observed, float(np.median(scatter.null)))
    # Refits with heavy tails have a large mean, which can put the corrected Φ below this limit.
    low = min(_limit(observed, scatter, 1 - tail), max(corrected(observed, scatter), 0.0))
    return low, _limit(typical, scatter, tail)


def _limit(observed: float, scatter: Scatter, share: float) -> float:
    """The true Φ under which this share of recordings gives less than the observed value."""
    from scipy.optimize import brentq
    from scipy.special import chndtr, ndtr

    null, bias, anchor, gain, variance = scatter
    # c χ²(k, λ) has the mean c (k + λ) and the variance c² (2k + 4λ).
    at_zero, at_anchor = null.var() / (2 * bias), variance / (2 * bias + 4 * gain * anchor)

    def excess(multiple: float) -> float:
        phi = multiple * unit
        c = at_zero + (at_anchor - at_zero) * phi / anchor
        c = max(c, min(at_zero, at_anchor))
        if bias + gain * phi > 1e6 * c:
            spread = math.sqrt(c * (2 * bias + 4 * gain * phi))
            return ndtr((observed - bias - gain * phi) / spread) - share
        return chndtr(observed / c, bias / c, gain * phi / c) - share

    unit = observed + bias
    if excess(0) <= 0:
        return 0.0
    beyond = next((x for x in 2.0 ** np.arange(12) if excess(x) < 0), None)
    return math.inf if beyond is None else unit * brentq(excess, 0, beyond, xtol=1e-14)
