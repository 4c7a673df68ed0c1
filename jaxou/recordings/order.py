"""Mend times that do not increase for a known reason."""

import numpy as np

_EPOCH, _HOUR = np.datetime64(0, "s"), np.timedelta64(1, "h")


def have_no_date(times: np.ndarray) -> bool:
    """Whether these are times of day, which fall on the first day of 1970."""
    is_dated = times.dtype.kind == "M"
    return is_dated and _EPOCH <= np.nanmin(times) <= np.nanmax(times) <= _EPOCH + 24 * _HOUR


def across_midnight(times: np.ndarray, track: np.ndarray | None) -> np.ndarray:
    """Count on where a clock with no date starts again, after 24 hours, 12 hours or one."""
    track = np.zeros(len(times)) if track is None else track
    order, mended = np.argsort(track, kind="stable"), times.copy()
    for rows in np.split(order, np.flatnonzero(np.diff(track[order])) + 1):
        steps = np.diff(times[rows]) / _HOUR
        direction = 1 if 2 * (steps >= 0).sum() >= len(steps) else -1
        back = direction * steps < 0
        for hours in (1, 12, 24) if back.any() else ():
            across = direction * steps[back] + hours
            longest = max(10 * np.abs(steps[~back]).max(), 3 * (hours == 24))
            if 0 < across.min() <= across.max() <= longest:
                mended[rows[1:]] += direction * hours * np.cumsum(back) * _HOUR
                break
    return mended


def restarted(times: np.ndarray | None, starts: np.ndarray, size: int) -> np.ndarray:
    """Number the runs in a file whose header comes again before the rows `starts`.

    If the time starts afresh, or there is none, a new run begins. Otherwise a simulation went on
    from a checkpoint, and the rows that it wrote a second time get NaN.
    """
    run, first = np.zeros(size), 0
    for start in starts:
        if times is None or times[start] <= times[first]:
            run[start:], first = run[start] + 1, start
        else:
            run[first:start][times[first:start] >= times[start]] = np.nan
    return run


def repeats(*columns: np.ndarray) -> np.ndarray:
    """Mark the rows that equal an earlier one in every column."""
    import pandas

    return np.asarray(pandas.DataFrame(dict(enumerate(columns))).duplicated())
