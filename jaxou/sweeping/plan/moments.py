"""Means and their standard errors, from partial results that are merged without cancellation.

A partial result has the variables of a finished one, in double precision. But its `_error` is the
root of the summed squares of the deviations, which neither overflows nor underflows as squares do.
"""

from collections.abc import Iterable, Mapping

import numpy as np

Results = dict[str, np.ndarray]


def statistics(name: str) -> tuple[str, str, str]:
    """The names of a mean's standard error, and of its numbers of good and of failed draws."""
    return f"{name}_error", f"{name}_count", f"{name}_failed"


@np.errstate(invalid="ignore")  # Φ may be ∞, which has no deviation
def of_draws(draws: Results, axes: tuple[int, ...]) -> Results:
    """Reduce some axes of each variable. A draw whose entries are all NaN has failed."""
    status = draws["status"]
    partial = {"status": status.max(axes)}
    for name in draws.keys() - {"status"}:
        x = draws[name].astype(np.result_type(draws[name], float), copy=False)
        own = tuple(range(status.ndim, x.ndim))
        good = ~np.isnan(x).all(own, keepdims=True)
        count = good.sum(axes, keepdims=True)
        mean = x.sum(axes, where=good, keepdims=True) / np.maximum(count, 1)
        rest = (x - mean).sum(axes, where=good, keepdims=True) / np.maximum(count, 1)
        mean = np.where(np.isfinite(rest), mean + rest, mean)
        distance = np.where(good, abs(x - mean), 0)
        scale = np.maximum(distance.max(axes, keepdims=True), np.finfo(float).tiny)
        spread = scale * np.sqrt(np.square(distance / scale).sum(axes, keepdims=True))
        error, counted, failed = statistics(name)
        partial |= {name: mean.squeeze(axes), error: spread.squeeze(axes)}
        partial |= {counted: count.squeeze(axes + own), failed: (~good).sum(axes + own)}
    return partial


@np.errstate(invalid="ignore")
def merged(one: Results, other: Results, names: Iterable[str]) -> Results:
    """Join the partial results of two sets of draws, by the formulas of Chan, Golub and LeVeque."""
    joined = {"status": np.maximum(one["status"], other["status"])}
    for name in names:
        error, count, failed = statistics(name)
        joined |= {key: one[key] + other[key] for key in (count, failed)}
        share = _per_point(other[count] / np.maximum(joined[count], 1), one[name])
        step = other[name] - one[name]
        joined[name] = np.where(
            np.isfinite(step), one[name] + share * step, one[name] + other[name]
        )
        between = abs(step) * np.sqrt(share * _per_point(one[count], one[name]))
        joined[error] = np.hypot(np.hypot(one[error], other[error]), between)
    return joined


def finished(partial: Results, names: Iterable[str], dtypes: Mapping[str, np.dtype]) -> Results:
    """The final variables. A mean needs one good draw, and its error two."""
    results = dict(partial)
    for name in names:
        error, count, _ = statistics(name)
        n = _per_point(partial[count].astype(float), partial[name])
        results[name] = np.where(n > 0, partial[name], np.nan)
        results[error] = partial[error] / np.sqrt(np.where(n > 1, n * (n - 1), np.nan))
    return {name: np.asarray(x, dtypes[name]) for name, x in results.items()}


def _per_point(numbers: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.expand_dims(numbers, tuple(range(np.ndim(numbers), np.ndim(like))))
