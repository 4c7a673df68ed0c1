"""Find the unit of times, given as numbers or dates, and the even grid that they lie on."""

import datetime
import numbers
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxou.recordings import rounding

_SECONDS = {"day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_MONTH = 365.25 / 12
_NEGLIGIBLE = 1e-3
"""Steps that differ by this share are equal. The error that it leaves is of second order."""
_SPELLINGS = {
    r"d|days?": 86400.0,
    r"h|hrs?|hours?": 3600.0,
    r"mins?|minutes?": 60.0,
    r"s|sec(ond)?s?": 1.0,
    r"ms|(m|milli)sec(ond)?s?": 1e-3,
    r"[uµ]s|(u|micro)sec(ond)?s?": 1e-6,
    r"ns|(n|nano)sec(ond)?s?": 1e-9,
}


class Times(NamedTuple):
    """These are the times of one run, as numbers."""

    values: np.ndarray
    unit: str | None
    seconds: float | None = None
    """Dates and durations count units of this many seconds, until their steps suggest a unit."""


class Clock(NamedTuple):
    """A clock has either `dt` and the number of steps between samples, or uneven `times`."""

    unit: str | None
    dt: float | None = None
    counts: list[np.ndarray] | None = None
    times: tuple[np.ndarray, ...] | None = None
    notes: tuple[str, ...] = ()


def as_step(dt: Any) -> tuple[float, str | None]:
    """Check a sampling interval, and return it with its unit if it is a duration."""
    dated = isinstance(dt, datetime.timedelta | np.timedelta64)
    in_months = isinstance(dt, np.timedelta64) and np.datetime_data(dt.dtype)[0] in "YM"
    if dated:
        step = float(dt / np.timedelta64(1, "M")) if in_months else _length(dt)
    elif np.ndim(dt):
        raise ValueError("dt must be one number; give the time of each sample as times=")
    elif isinstance(dt, bool) or not (
        isinstance(dt, numbers.Real) or np.asarray(dt).dtype.kind in "iuf"
    ):
        raise TypeError(f"dt must be a number or a timedelta, not {dt!r:.40}")
    else:
        step = float(dt)
    if not 0 < step < np.inf:
        raise ValueError(f"dt must be positive and finite, not {dt}")
    return _in_months(step) if in_months else _in_own_unit(step) if dated else (step, None)


def as_times(given: Any, unit: str | None, what: str) -> Times:
    """Check that numbers, dates or durations increase. `what` names them in messages."""
    array = _as_array(given)
    if array.ndim != 1:
        raise ValueError(f"{what} must be a vector, not of shape {array.shape}")
    if np.ma.isMaskedArray(given) and np.ma.is_masked(given):
        raise ValueError(f"{what} must not have masked entries")
    kind = array.dtype.kind
    if kind in "Mm" or (kind == "O" and any(map(_is_date, array[:1]))):
        times = Times(_seconds(array), None, 1.0)
    elif kind in "iuf" or (kind == "O" and all(isinstance(t, numbers.Real) for t in array)):
        times = _numbers(array, unit)
    else:
        raise TypeError(
            f"{what} must be numbers or dates, not {array[:1].tolist()!r:.40}; "
            "pandas.to_datetime reads dates from text"
        )
    _check_order(times.values, array, what)
    return times


def as_sortable(given: Any) -> np.ndarray:
    """Convert a column or an index of pandas, in any order, to NumPy's numbers or dates."""
    array = _as_array(given)
    if array.dtype.kind == "O" and any(map(_is_date, array[:1])):
        array = as_durations(_seconds(array))
    elif array.dtype.kind == "O":
        array = given.astype("Float64").to_numpy(float, na_value=np.nan)
    return np.datetime64(0, "s") + array if array.dtype.kind == "m" else array


def as_durations(seconds: np.ndarray) -> np.ndarray:
    """Convert seconds to microseconds, or to nanoseconds if they need them and can hold them."""
    micro = 1e6 * seconds
    if np.abs(seconds).max(initial=0) < 1e6 and (np.abs(micro - np.rint(micro)) > 5e-4).any():
        return np.rint(1e9 * seconds).astype("m8[ns]")
    return np.rint(micro).astype("m8[us]")


def as_clock(runs: Sequence[Times], step: float | None = None) -> Clock:
    """Find the even grid that the times of all runs share, or else keep them as they are.

    If the times can be read in two ways, a `step` that the user gave decides.
    """
    if len({(run.unit, run.seconds is None) for run in runs}) > 1:
        raise ValueError("the times of all runs must have the same unit, or all be dates")
    unit, dated = runs[0].unit, runs[0].seconds is not None
    times = [run.values * run.seconds if run.seconds else run.values for run in runs]
    steps = np.concatenate([np.diff(run) for run in times])
    if not steps.size:
        raise ValueError("too few samples: no run has two")
    ends = np.cumsum([len(run) - 1 for run in times])[:-1]
    if grid := _even_grid(runs, steps, ends, step):
        dt, counts, notes = grid
        dt, unit = _on_the_calendar(dt, np.abs(steps - counts * dt).max()) if dated else (dt, unit)
        return Clock(unit, float(f"{dt:.12g}"), np.split(counts, ends), notes=notes)
    scale = 1.0
    if dated:
        typical = np.median(steps)
        unit = next((name for name, size in _SECONDS.items() if size <= typical), "second")
        scale = _SECONDS[unit]
    return Clock(unit, times=tuple(run / scale for run in times))


def _even_grid(
    runs: Sequence[Times], steps: np.ndarray, ends: np.ndarray, given: float | None
) -> tuple[float, np.ndarray, tuple[str, ...]] | None:
    """Return the step of the grid, the number of steps between samples, and any notes."""
    single = steps < 1.5 * steps.min()
    counts = np.rint(steps / steps.mean(where=single))
    dt = float(steps.sum() / counts.sum())
    errors, is_dense = steps - counts * dt, 2 * single.sum() >= len(steps)
    is_exact = is_dense and np.abs(errors).max() <= _NEGLIGIBLE * dt
    if is_exact and (single.all() or runs[0].unit in ("frame", "step")):
        return dt, counts, ()

    written = rounding.resolution(np.concatenate([run.values for run in runs]))
    each = zip(runs, np.split(written, ends + np.arange(1, len(runs))), strict=True)
    units = np.concatenate([np.maximum(x[1:], x[:-1]) * (run.seconds or 1) for run, x in each])
    error = units.max() * len(runs) ** 0.5 / len(steps)
    if is_dense and not is_exact and _is_rounded(runs[0], units.max(), np.split(errors, ends), dt):
        return rounding.simplest(dt, error), counts, ()
    coarse = rounding.coarse_grid(steps, units, ends)
    if not (coarse or is_exact or ends.size) and rounding.is_near_a_line(steps, units):
        coarse = steps.mean(), np.ones(len(steps))
    if coarse is None:
        return (dt, counts, ()) if is_exact else None
    mean = rounding.simplest(coarse[0], error)
    # Steps with so simple a pattern may be meant as they are written.
    has_pattern = (
        rounding.are_regular(counts, ends) if is_exact else rounding.alternate(steps, ends)
    )
    if has_pattern and _whole((given or 0) / mean, 1e-3) != 1:
        if given is None and not (is_exact and (mean <= 1.06 * dt or _whole(dt, 1e-6))):
            how = f"{dt:.6g} apart, with a gap at regular intervals" if is_exact else "uneven"
            warnings.warn(
                f"the times are read as {how}. If they were only rounded and no sample is "
                f"missing, give their step {mean:.6g} as dt",
                stacklevel=1,
            )
        return (dt, counts, ()) if is_exact else None
    return mean, coarse[1], (f"the times are taken to be even, and rounded to {units.max():.2g}",)


def _as_array(given: Any) -> np.ndarray:
    dtype = getattr(given, "dtype", None)
    if hasattr(dtype, "freq"):  # these are the periods of pandas
        given = given.array.to_timestamp()
    elif getattr(dtype, "tz", None):
        given = given.array.tz_convert(None)
    return np.asarray(given)


def _is_date(value: Any) -> bool:
    """Whether a value is a date or a duration of Python, pandas or cftime."""
    return isinstance(value, datetime.date | datetime.timedelta) or hasattr(value, "calendar")


def _seconds(dates: np.ndarray) -> np.ndarray:
    """Count the seconds from the first date to each."""
    if dates.dtype.kind == "O":
        if getattr(dates[0], "tzinfo", None):  # within one zone, Python subtracts wall clocks
            dates = np.array([date.astimezone(datetime.UTC) for date in dates])
        return np.array([_length(date - dates[0]) for date in dates])
    if np.datetime_data(dates.dtype)[0] in "YM":
        dates = (np.datetime64(0, "Y") + dates if dates.dtype.kind == "m" else dates).astype(
            "M8[D]"
        )
    return (dates - dates[:1]) / np.timedelta64(1, "s")


def _length(duration: Any) -> float:
    """Give a duration in seconds. `total_seconds` would drop the nanoseconds of pandas."""
    if isinstance(duration, np.timedelta64) or hasattr(duration, "asm8"):
        return float(getattr(duration, "asm8", duration) / np.timedelta64(1, "s"))
    return float(duration.total_seconds())


def _numbers(array: np.ndarray, unit: str | None) -> Times:
    if array.dtype.kind in "iu" and array.max(initial=0) > 2**53:
        array = array - array.min()
    name, *since = re.split(r"\s+since\s", (unit or "").strip(), flags=re.IGNORECASE)
    sizes = (size for x, size in _SPELLINGS.items() if since and re.fullmatch(x, name.lower()))
    seconds = next(sizes, None)
    return Times(array.astype(float, copy=False), None if seconds else name or None, seconds)


def _check_order(values: np.ndarray, given: np.ndarray, what: str) -> None:
    if not np.isfinite(values).all():
        i = int(np.argmin(np.isfinite(values)))
        raise ValueError(f"{what} must be finite, but sample {i} has {given[i]}")
    if not (rising := values[1:] > values[:-1]).all():
        i = int(np.argmin(rising)) + 1
        raise ValueError(
            f"{what} must increase, but sample {i} has {given[i]} after {given[i - 1]}. Sort the "
            "samples, drop repeated ones, or give separate runs as a list"
        )


def _whole(ratio: float, tolerance: float) -> int:
    """Round to the nearest whole number, or return 0 if that is not within the tolerance."""
    return round(ratio) if abs(ratio - round(ratio)) <= tolerance * ratio else 0


def _in_own_unit(seconds: float) -> tuple[float, str]:
    """Express a duration in the largest unit of which it is a whole number."""
    for name, size in _SECONDS.items():
        if count := _whole(seconds / size, 1e-9):
            return float(count), name
    return seconds, "second"


def _in_months(months: float) -> tuple[float, str]:
    return (months, "month") if months % 12 else (months // 12, "year")


def _on_the_calendar(seconds: float, error: float) -> tuple[float, str]:
    """Give a mean step its unit. Steps that vary are months, or days with summer time."""
    days, hours = seconds / _SECONDS["day"], error / _SECONDS["hour"]
    if hours > 2 and (months := _whole(days / _MONTH, 0.015)):
        return _in_months(months)
    if hours > 0.25 and _whole(days, 0.01):
        return round(days), "day"
    return _in_own_unit(seconds)


def _is_rounded(run: Times, unit: float, errors: list[np.ndarray], dt: float) -> bool:
    """Whether the times stay as near the grid as their rounding `unit`, or the calendar, lets them.

    Errors of rounding cancel from step to step, while those of an uneven clock add up.
    """
    stored = np.spacing(np.abs(run.values).max()) * (run.seconds or 1)
    slack, day = [unit, 2 * stored], _SECONDS["day"] if run.seconds else 1.0
    if _whole(dt / (day * _MONTH), 0.015):
        slack.append(2.5 * day)
    if run.seconds and _whole(dt / day, 0.01):  # summer time
        slack.append(_SECONDS["hour"])
    if not run.seconds and _whole(12 * dt, 0.002) in (1, 3):  # months, in years
        slack.append(2.5 / 365)
    allowed = 2 * max((size for size in slack if 3 * size <= dt), default=0.0)
    return all(np.ptp(np.cumsum(np.r_[0.0, x])) <= allowed for x in errors)
