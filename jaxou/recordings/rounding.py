"""Recognise even times that were rounded when they were written or stored."""

import numpy as np


def resolution(times: np.ndarray) -> np.ndarray:
    """Find the unit to which each time was rounded.

    That is the largest that one of these explains: a fixed number of decimals, a fixed number of
    significant digits, or storage in float32 or float64.
    """
    size = np.abs(times)
    sample = size[size > 0]
    sample = sample[np.random.default_rng(0).integers(len(sample), size=2000)]
    top = _power_of_ten(size.max())
    units = np.maximum(np.spacing(size), top * _last_digit(sample / top))
    units = np.maximum(units, _power_of_ten(size) * _last_digit(sample / _power_of_ten(sample)))
    if 1e-30 < top < 1e30:
        single = sample.astype(np.float32)
        if (single == sample).all() or (single.astype(str).astype(float) == sample).all():
            units = np.maximum(units, np.spacing(size.astype(np.float32)))
    return units


def coarse_grid(
    steps: np.ndarray, units: np.ndarray, ends: np.ndarray
) -> tuple[float, np.ndarray] | None:
    """Find the step and the gaps of even times whose rounding `units` are most of a step.

    Errors of rounding cancel: over any number of steps they stay within one unit. Those of an
    uneven clock add up, here to between two and three units. New runs start at the `ends`.
    """
    dt = float(np.median(steps))
    for margin in (1.01, 1.0):
        single = steps <= dt + margin * units
        dt = float(steps.mean(where=single))
    variance = np.mean(((steps - dt) / units) ** 2, where=single)
    if 2 * single.sum() < len(steps) or variance * len(steps) < 18:
        return None
    length = int(np.ceil(6 / variance))

    def over_windows(x: np.ndarray) -> np.ndarray:
        total = np.r_[0, np.cumsum(x)]
        return total[length:] - total[:-length]

    breaks = ~single
    breaks[ends[ends < len(steps)]] = True
    whole = over_windows(breaks) == 0
    errors = over_windows(np.where(breaks, 0, steps - dt))
    near = whole & (np.abs(errors) <= 1.1 * np.maximum(units[length - 1 :], units[: len(errors)]))
    # A missing sample can hide in the rounding. Of many windows, a few may therefore fail.
    windows = whole.sum() / length
    if windows < 3 or near.sum() < np.clip(0.45 + 1.2 / windows**0.5, 0.8, 1) * whole.sum():
        return None
    dt += errors.mean(where=near) / length
    return dt, np.where(single, 1, np.maximum(np.rint(steps / dt), 2))


def is_near_a_line(steps: np.ndarray, units: np.ndarray) -> bool:
    """Whether each time of a run is within its rounding of the line from the first to the last."""
    if len(steps) < 30:
        return False
    at_the_ends = units[0] + np.linspace(0, units[-1] + units[0], len(steps))
    allowed = np.minimum((units + at_the_ends) / 2, units.max())
    return bool((np.abs(np.cumsum(steps - steps.mean())) <= 1.01 * allowed).all())


def are_regular(counts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether the gaps come at equal intervals, as if every nth sample were missing."""
    spacings = [np.diff(np.flatnonzero(run > 1)) for run in np.split(counts, ends)]
    return len(np.unique(np.concatenate(spacings))) < 2


def alternate(steps: np.ndarray, ends: np.ndarray) -> bool:
    """Whether a short and a long step take turns in each run."""
    return all(np.diff(run > steps.mean()).all() for run in np.split(steps, ends))


def simplest(dt: float, error: float) -> float:
    """Prefer a step or a rate of at most three digits, such as 1/30, if it is within the error."""
    for digits in range(3):
        for step in (float(f"{dt:.{digits}e}"), 1 / float(f"{1 / dt:.{digits}e}")):
            if abs(step - dt) <= error:
                return step
    return dt


def _power_of_ten(size: np.ndarray) -> np.ndarray:
    return 10 ** np.floor(np.log10(np.maximum(size, 1e-300)))


def _last_digit(scaled: np.ndarray) -> float:
    """Find the place of the last digit that any of these numbers has, or 0 if they have all."""
    for digits in range(14):
        shifted = scaled * 10.0**digits
        if (np.abs(shifted - np.rint(shifted)) <= 1e-15 * shifted).all():
            return 10.0**-digits
    return 0.0
