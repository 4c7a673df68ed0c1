"""Find the unit of times, given as numbers or dates, and the even grid that they lie on."""

import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_SECONDS = {"day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_MONTH = 365.25 / 12
_NEGLIGIBLE = 1e-3
"""Steps that differ by this share are equal. The error that it leaves is of second order."""
_SINCE = re.compile(r"\s*(d|h|min|s|milli|ms|micro|nano)[a-z]*\s+since\s", re.IGNORECASE)
_SINCE_SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1, "milli": 1e-3, "ms": 1e-3}
_SINCE_SECONDS |= {"micro": 1e-6, "nano": 1e-9}


class Times(NamedTuple):
    """These are the times of one run, as numbers."""

    values: np.ndarray
    unit: str | None
    is_dated: bool = False
    """Dates and durations are kept in seconds, until their steps suggest a unit."""
    precision: float = 2.0**-52


class Clock(NamedTuple):
    """A clock has either `dt` and the number of steps between samples, or uneven `times`."""

    unit: str | None
    dt: float | None = None
    counts: list[np.ndarray] | None = None
    times: tuple[np.ndarray, ...] | None = None


def as_step(dt: Any) -> tuple[float, str | None]:
    """Check a sampling interval, and return it with its unit if it is a duration."""
    dated = isinstance(dt, datetime.timedelta | np.timedelta64)
    if dated:
        step = float(_seconds(np.array([0 * dt, dt]))[1])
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
    return _in_own_unit(step) if dated else (step, None)


def as_times(given: Any, unit: str | None, what: str) -> Times:
    """Check that numbers, dates or durations increase. `what` names them in messages."""
    array = _as_array(given)
    if array.ndim != 1:
        raise ValueError(f"{what} must be a vector, not of shape {array.shape}")
    if np.ma.is_masked(given):
        raise ValueError(f"{what} must not have masked entries")
    kind = array.dtype.kind
    if kind in "Mm" or (kind == "O" and any(map(_is_date, array[:1]))):
        times = Times(_seconds(array), None, is_dated=True)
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
        array = np.rint(1e6 * _seconds(array)).astype("m8[us]")
    elif array.dtype.kind == "O":
        array = given.astype("Float64").to_numpy(float, na_value=np.nan)
    return np.datetime64(0, "s") + array if array.dtype.kind == "m" else array


def as_clock(runs: Sequence[Times]) -> Clock:
    """Find the even grid that the times of all runs share, or else keep them as they are."""
    if len({(run.unit, run.is_dated) for run in runs}) > 1:
        raise ValueError("the times of all runs must have the same unit, or all be dates")
    unit, dated = runs[0].unit, runs[0].is_dated
    steps = np.concatenate([np.diff(run.values) for run in runs])
    if not steps.size:
        raise ValueError("too few samples: no run has two")
    single = steps < 1.5 * steps.min()
    counts = np.rint(steps / steps.mean(where=single))
    dt = float(steps.sum() / counts.sum())
    ends = np.cumsum([len(run.values) - 1 for run in runs])[:-1]
    errors = steps - counts * dt
    exact = np.abs(errors).max() <= _NEGLIGIBLE * dt
    if 2 * single.sum() >= len(steps) and (exact or _is_rounded(runs, errors, ends, dt)):
        dt, unit = _on_the_calendar(dt, np.abs(errors).max()) if dated else (dt, unit)
        return Clock(unit, float(f"{dt:.12g}"), np.split(counts, ends))
    scale = 1.0
    if dated:
        typical = np.median(steps)
        unit = next((name for name, size in _SECONDS.items() if size <= typical), "second")
        scale = _SECONDS[unit]
    return Clock(unit, times=tuple(run.values / scale for run in runs))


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
        return np.array([(date - dates[0]).total_seconds() for date in dates])
    if np.datetime_data(dates.dtype)[0] in "YM":
        dates = (np.datetime64(0, "Y") + dates if dates.dtype.kind == "m" else dates).astype(
            "M8[D]"
        )
    return (dates - dates[:1]) / np.timedelta64(1, "s")


def _numbers(array: np.ndarray, unit: str | None) -> Times:
    precision = float(np.finfo(array.dtype if array.dtype.kind == "f" else float).eps)
    if array.dtype.kind in "iu" and array.max(initial=0) > 2**53:
        array = array - array.min()
    values = array.astype(float, copy=False)
    if since := _SINCE.match(unit or ""):
        return Times(values * _SINCE_SECONDS[since[1].lower()], None, True, precision)
    return Times(values, unit and unit.partition(" since ")[0], False, precision)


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


def _on_the_calendar(seconds: float, error: float) -> tuple[float, str]:
    """Give a mean step its unit. Steps that vary are months, or days with summer time."""
    days, hours = seconds / _SECONDS["day"], error / _SECONDS["hour"]
    if hours > 2 and (months := _whole(days / _MONTH, 0.015)):
        return (months, "month") if months % 12 else (months // 12, "year")
    if hours > 0.25 and _whole(days, 0.01):
        return round(days), "day"
    return _in_own_unit(seconds)


def _is_rounded(runs: Sequence[Times], errors: np.ndarray, ends: np.ndarray, dt: float) -> bool:
    """Whether the times stay as near the grid as their digits, or the calendar, let them.

    Errors of rounding cancel from step to step, while those of an uneven clock add up.
    """
    sample = np.concatenate([run.values[:: 1 + len(run.values) // 499] for run in runs[:20]])
    largest = max(np.abs(run.values[[0, -1]]).max() for run in runs)
    slack = [runs[0].precision * largest, *_last_digits(sample, largest)]
    day = _SECONDS["day"] if runs[0].is_dated else 1.0
    if _whole(dt / (day * _MONTH), 0.015):
        slack.append(2.5 * day)
    if runs[0].is_dated and _whole(dt / day, 0.01):  # summer time
        slack.append(_SECONDS["hour"])
    if not runs[0].is_dated and _whole(12 * dt, 0.002) in (1, 3):  # months, in years
        slack.append(2.5 / 365)
    allowed = 2 * max((size for size in slack if 3 * size <= dt), default=0.0)
    return all(np.ptp(np.cumsum(np.r_[0.0, run])) <= allowed for run in np.split(errors, ends))


def _last_digits(times: np.ndarray, largest: float) -> list[float]:
    """Find the rounding unit of times that were printed with a fixed number of digits."""
    times = times[times != 0]
    top = 10 ** np.floor(np.log10(largest))
    found = []
    for scaled in (times / top, times / 10 ** np.floor(np.log10(np.abs(times)))):
        for digits in range(14):
            shifted = scaled * 10.0**digits
            if (np.abs(shifted - np.rint(shifted)) <= 1e-15 * np.abs(shifted)).all():
                found.append(top / 10.0**digits)
                break
    return found
