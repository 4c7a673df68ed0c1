"""Whether anything in the past still predicts the residuals, as it must not in a Markov process."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty.agreement import RunSums

_WINDOWS = (0, 1, 4, 20)
"""Past residuals are summed over the lags between these, to notice short and long memories."""


class Residuals(NamedTuple):
    """The residuals of a block of consecutive samples."""

    errors: np.ndarray
    """The whitened error in the prediction of each sample, with NaN for a missing value."""
    states: np.ndarray
    """The state from which each sample was predicted."""
    runs: np.ndarray
    """The number of the run that each sample is in, counted from 1."""


class Verdict(NamedTuple):
    """The outcome of the test that the residuals are white noise."""

    p_value: float
    """The p-value of the test, or NaN if there are too few samples for one."""
    culprits: np.ndarray
    """The variables whose own residuals stand out."""
    next_step: np.ndarray
    """For each variable, the correlation of a residual with the next."""
    kurtosis: np.ndarray
    agreement: float
    """The p-value of the test that all runs follow one process, or NaN for a single run."""


def examine(blocks: Iterable[Residuals], samples: Samples, rows: int, spare: int = 0) -> Verdict:
    """Breusch and Godfrey's test: regress the residuals on the state and on earlier residuals.

    A model may have `spare` parameters fewer than free matrices have. Then what those would gain,
    from the state and from the covariance of the residuals, counts against it too.
    """
    from scipy.special import chdtrc

    # Fitting leaves a correlation of about N/samples at every lag, which a long window adds up.
    N, runs = samples.N, len(samples.recording.runs)
    windows = tuple(lag for lag in _WINDOWS if lag <= max(1, rows / (5 * N**2)))
    by_run = RunSums(N)
    sums, fourth = _sums(blocks, N, windows, by_run if runs > 1 else None)
    known, past = 1 + N, 1 + N * len(windows)
    scores, degrees, next_step, kurtosis = np.zeros((4, N))
    for i, products in enumerate(sums):
        n, own = products[0, 0], past + i
        before, used = _unexplained(products, known, own)
        after, rank = _unexplained(products, past, own)
        if n > rank + 1 and before > 0:
            scores[i], degrees[i] = (n - used) * (1 - after / before), rank - used
            next_step[i] = products[known + i, own] / products[own, own]
            kurtosis[i] = n * fourth[i] / products[own, own] ** 2
    score, freedom = scores.sum(), degrees.sum()
    if spare > 0:
        score, freedom = score + _misfit(sums, known, past), freedom + spare
    p_value = float(chdtrc(freedom, score)) if freedom else math.nan
    culprits = chdtrc(degrees, scores) < 0.01 / N
    return Verdict(p_value, culprits & (degrees > 0), next_step, kurtosis, by_run.p_value(kurtosis))


def _sums(
    blocks: Iterable[Residuals], N: int, windows: tuple[int, ...], by_run: RunSums | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each variable, sum the products of (1, state, past errors, errors), and its error⁴.

    The sums run over the rows in which that variable was read. Each run starts with no past.
    """
    longest, size = windows[-1], 1 + N * (len(windows) + 1)
    shared, absent = np.zeros((size, size)), np.zeros((1, size, size))
    recent, their_runs, fourth = np.zeros((N, longest)), np.zeros(longest, int), np.zeros(N)
    for errors, states, runs in blocks:
        missing, n = np.isnan(errors.T), len(errors)
        if by_run and n:
            by_run.add(errors, states, runs)
        columns = np.ones((size, n))
        columns[1 : 1 + N], columns[-N:] = states.T, np.where(missing, 0, errors.T)
        history = np.hstack([recent, columns[-N:]])
        totals = np.hstack([np.zeros((N, 1)), history.cumsum(axis=1)])
        their_runs = np.concatenate([their_runs, runs])
        ends = [totals[:, longest - lag :][:, :n] for lag in windows]
        if their_runs[0] != their_runs[-1]:
            here, first = longest + np.arange(n), np.searchsorted(their_runs, runs)
            ends = [totals[:, np.maximum(here - lag, first)] for lag in windows]
        for k in range(1, len(windows)):
            np.subtract(ends[k - 1], ends[k], out=columns[1 + k * N :][:N])
        recent, their_runs = history[:, -longest:], their_runs[-longest:]
        fourth += np.square(np.square(columns[-N:])).sum(axis=1)
        shared += columns @ columns.T
        if missing.any():
            absent = absent + [columns[:, gone] @ columns[:, gone].T for gone in missing]
    return np.broadcast_to(shared - absent, (N, size, size)), fourth


def _unexplained(products: np.ndarray, count: int, target: int) -> tuple[float, int]:
    """Regress one column on the first `count`. Return the sum of squares left, and their rank."""
    sizes = np.sqrt(np.maximum(products.diagonal()[:count], 1e-300))
    values, vectors = np.linalg.eigh(products[:count, :count] / np.outer(sizes, sizes))
    kept = values > 1e-11
    along = (products[target, :count] / sizes) @ vectors[:, kept]
    return products[target, target] - (along**2 / values[kept]).sum(), int(kept.sum())


def _misfit(sums: np.ndarray, known: int, past: int) -> float:
    """The χ² statistic for residuals that depend on the state, or whose covariance is not 1."""
    score = 0.0
    for i, products in enumerate(sums):
        n, own = products[0, 0], past + i
        order = np.r_[:known, past : own + 1]
        left, _ = _unexplained(products[np.ix_(order, order)], known + i, known + i)
        score += products[own, own] - n - n * math.log(max(left / n, 1e-300))
    return score
