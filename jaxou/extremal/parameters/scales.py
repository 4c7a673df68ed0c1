"""Find the natural size of each unknown, so that a search is the same in any units.

A start may be 0, or as good as 0. So each unknown is changed by every power of ten in turn, to see
when the objective and the constraints notice.
"""

import numpy as np

from jaxou.extremal.parameters.quantities import Quantities
from jaxou.extremal.parameters.statement import Limits

_FROM_ZERO = 10.0 ** np.arange(-40, 41)
_FROM_START = 10.0 ** np.arange(-1, 23)


def natural_scales(quantities: Quantities, limits: Limits, v0: np.ndarray) -> np.ndarray:
    """The changes of v0 at which the first and the last of the quantities respond in earnest.

    The result has the shape (2, points of the front, unknowns), and is at least as large as v0.
    """
    unknowns = quantities.unknowns
    start = quantities(v0[None]).values[0]
    sides = abs(np.array([limits.lower, limits.upper]))
    sides = np.pad(np.where(np.isfinite(sides), sides, 0).max(axis=0), [(0, 0), (1, 0)])
    reference = np.maximum(abs(start), sides)
    fine, coarse = np.empty((2, len(reference), len(v0)))
    for i, (lower, first, upper) in enumerate(zip(unknowns.lower, v0, unknowns.upper, strict=True)):
        steps = abs(first) * _FROM_START if first else _FROM_ZERO
        v = np.tile(v0, (2 * len(steps), 1))
        v[:, i] = np.clip(first + np.concatenate([steps, -steps]), lower, upper)
        change = quantities(v).values.reshape(2, len(steps), -1) - start
        found = _responses(steps, change, abs(start), reference)
        valid = np.isfinite(change).all(axis=2).any(axis=0)
        reach = min(steps[valid].max() if valid.any() else np.inf, max(-lower, upper))
        earliest = np.where(np.isinf(found).all(axis=1), abs(first) or 1, found.min(axis=1))
        latest = np.where(np.isinf(found), earliest[:, None], found).max(axis=1)
        fine[:, i], coarse[:, i] = np.maximum(np.minimum([earliest, latest], reach), abs(first))
    return np.array([fine, coarse])


def _responses(
    steps: np.ndarray, change: np.ndarray, start: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """The least step that changes each quantity by a good part of itself, or as much as any will.

    `change` has the shape (2 directions, steps, quantities). The result is ∞ where there is none.
    """
    clear = abs(change[:, :-1]) > 1e-6 * start
    levels_off = (clear & (change[:, 1:] / change[:, :-1] < 1.5)).any(axis=0)
    size = np.fmax(*abs(change[:, :-1]))
    large = (size > 0.3 * reference[:, None]) & (reference[:, None] > 0)
    return np.where(large | levels_off, steps[:-1, None], np.inf).min(axis=1)
