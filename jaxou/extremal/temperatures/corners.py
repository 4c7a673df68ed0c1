"""Jumps between the many local maxima at the corners of a box, which no gradient step can make.

A network's Φ and its baths' entropy production are convex in each single temperature, so their
maxima in a box are at corners.
"""

from collections.abc import Iterator

import numpy as np

from jaxou.extremal.temperatures.landscape import Landscape

ENUMERATE_UP_TO = 16
"""With at most this many free sites, every corner is tried."""

_ALL_PAIRS_UP_TO = 40
_REAL_GAIN = 1e-12


def best_corner(landscape: Landscape) -> np.ndarray | None:
    """The best profile with every site at a bound, or None if there are too many to try."""
    lower, upper = landscape.constraints.walls()
    (sites,) = np.nonzero(lower < upper)
    if len(sites) > ENUMERATE_UP_TO:
        return None
    hot = np.zeros((2 ** len(sites), len(lower)), bool)
    hot[:, sites] = np.arange(len(hot))[:, None] >> np.arange(len(sites)) & 1
    corners = np.where(hot, upper, lower)
    return corners[landscape.losses(corners).argmin()]


def climb(
    landscape: Landscape, T: np.ndarray, thorough: bool
) -> Iterator[tuple[np.ndarray, float]]:
    """Make the best jump until none improves the objective. Yield each profile and its value."""
    loss = landscape.losses(T[None])[0]
    kinds = [_single_sites, _stretches] if landscape.constraints.is_box else [_swaps]
    while True:
        for kind in kinds[: 1 + thorough]:
            trials = kind(landscape, T, loss)
            losses = landscape.losses(trials) if len(trials) else np.array([np.inf])
            if losses.min() < loss - _REAL_GAIN * abs(loss):
                T, loss = trials[losses.argmin()], losses.min()
                yield T, float(landscape.sign * loss)
                break
        else:
            return


def _single_sites(landscape: Landscape, T: np.ndarray, loss: float) -> np.ndarray:
    """Send sites to a bound: the best one, the best two, the best four, and so on."""
    bounds = np.array(landscape.constraints.walls())
    side, site = np.nonzero(bounds != T)
    if not len(site):
        return bounds[:0]
    singles = np.tile(T, (len(site), 1))
    singles[np.arange(len(site)), site] = bounds[side, site]
    losses = landscape.losses(singles)
    order = np.argsort(losses)[: np.count_nonzero(losses < loss)]
    trials = np.tile(T, (len(order).bit_length(), 1))
    for power, trial in enumerate(trials):
        chosen = order[: 2**power][::-1]
        trial[site[chosen]] = bounds[side[chosen], site[chosen]]
    return trials


def _stretches(landscape: Landscape, T: np.ndarray, loss: float) -> np.ndarray:
    """Exchange hot and cold along a stretch, which moves, adds or removes a pair of defects."""
    lower, upper = landscape.constraints.walls()
    first, last = np.triu_indices(len(T), 1)
    if len(T) > _ALL_PAIRS_UP_TO:
        (defects,) = np.nonzero((T[1:] > lower[1:]) == (T[:-1] > lower[:-1]))
        between = np.isin(first - 1, defects) & np.isin(last, defects)
        keep = (first == 0) | (last == len(T) - 1) | (last == first + 1)
        keep |= between & (len(defects) <= _ALL_PAIRS_UP_TO)
        first, last = first[keep], last[keep]
    site = np.arange(len(T))
    flipped = np.where(T / lower > upper / T, lower, upper)
    return np.where((first[:, None] <= site) & (site <= last[:, None]), flipped, T)


def _swaps(landscape: Landscape, T: np.ndarray, loss: float) -> np.ndarray:
    """Exchange the temperatures of two sites, which keeps the mean and the spread."""
    lower, upper = landscape.constraints.walls()
    i, j = np.triu_indices(len(T), 1)
    keep = (T[i] != T[j]) & ((j - i <= 2) | (len(T) <= _ALL_PAIRS_UP_TO))
    keep &= (lower[i] <= T[j]) & (T[j] <= upper[i]) & (lower[j] <= T[i]) & (T[i] <= upper[j])
    trials, each = np.tile(T, (keep.sum(), 1)), np.arange(keep.sum())
    trials[each, i[keep]], trials[each, j[keep]] = T[j[keep]], T[i[keep]]
    return trials
