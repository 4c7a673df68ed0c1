"""Whether the runs follow one process: a score test of each against the pooled fit."""

import math

import numpy as np


class RunSums:
    """For each run, the sums of its residuals times (1, state) and times themselves."""

    def __init__(self, N: int) -> None:
        self._N, self._sums = N, dict[int, np.ndarray]()

    def add(self, errors: np.ndarray, states: np.ndarray, runs: np.ndarray) -> None:
        seen = ~np.isnan(errors)
        z = np.column_stack([np.ones(len(runs)), states])
        e = np.where(seen, errors, 0)
        columns, cuts = np.hstack([z, e, seen]), np.flatnonzero(np.diff(runs)) + 1
        for run, rows in zip(runs[np.r_[0, cuts]], np.split(columns, cuts), strict=True):
            self._sums[run] = self._sums.get(run, 0) + rows.T @ rows

    def p_value(self, kurtosis: np.ndarray) -> float:
        """How often runs of one process would differ this much, or NaN for a single run.

        Each sum is 0 on average if the run follows the pooled fit. The statistic adds their
        squares, and is matched to a multiple of a χ² by its mean and its variance.
        """
        from scipy.special import chdtrc

        if len(self._sums) < 2:
            return math.nan
        sums, N = np.array([*self._sums.values()]), self._N
        z, e, seen = slice(N + 1), slice(N + 1, 2 * N + 1), slice(2 * N + 1, None)
        rows, counts = sums[:, :1, :1], sums[:, seen, seen]
        own = counts.diagonal(0, 1, 2)[..., None]

        def scatter(x: np.ndarray, n: np.ndarray) -> np.ndarray:
            """The squares of each run's sum over n terms, beyond its share of the total."""
            beyond = x - n * x.sum(axis=0) / np.maximum(n.sum(axis=0), 1)
            return (beyond**2 / np.maximum(n, 1)).sum(axis=0)

        def share(n: np.ndarray) -> np.ndarray:
            return (n > 0) * (1 - n / np.maximum(n.sum(axis=0), 1))

        # The mean and the friction. A short run explores only some directions of the state.
        values, vectors = np.linalg.eigh(sums[:, z, z].sum(axis=0) / rows.sum())
        white = vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])
        explored = white.T @ sums[:, z, z] @ white / rows
        weights = share(own).sum(axis=(1, 2))
        statistic = scatter(sums[:, e, z] @ white, own).sum()
        mean = weights @ np.trace(explored, axis1=1, axis2=2)
        variance = 2 * weights @ (explored**2).sum(axis=(1, 2))

        # The noise, whose squares scatter more if it has heavy tails.
        i, j = np.triu_indices(N)
        n, tails = counts[:, i, j], np.where(i == j, np.maximum(kurtosis[i] - 1, 2), 1)
        statistic += (scatter(sums[:, e, e][:, i, j], n) / tails).sum()
        mean, variance = mean + share(n).sum(), variance + 2 * share(n).sum()
        if not mean:
            return math.nan
        # Both parts grow with the size of a run's residuals, which a few samples leave uncertain.
        variance += (2 * N * (N + 1) ** 2 / rows).sum()
        return float(chdtrc(2 * mean**2 / variance, 2 * mean / variance * statistic))
