"""Fill in the missing values of an even recording, so that the regression can use every sample.

This is expectation-maximisation. Given the readings, the missing values are Gaussian with a banded
precision matrix, since each is coupled only to those of its own row and of the next and the last.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from jaxou.fitting.samples import Samples


def completed(samples: Samples, products: np.ndarray | None, seed: int, count: int) -> np.ndarray:
    """Fill in the recording `count` times, and return the sums of products of each result.

    The values are drawn from the regression that has the sums `products`, in pairs on opposite
    sides of their means. With no regression yet, the means of the columns stand in.
    """
    rng, sums = np.random.default_rng(seed), np.zeros((count, *samples.products.shape))
    for rows, steps in samples.blocks():
        linked = np.r_[False, steps[1:] < np.inf]
        where = np.nonzero(np.isnan(rows))
        rows[where] = 0
        pairs = np.ones((len(rows) - 1, 1 + 2 * samples.N))
        draws = [0] * count
        if products is not None and len(where[0]):
            draws = _draws(rows, linked, where, products, rng, count)  # type: ignore[assignment]
        for total, values in zip(sums, draws, strict=True):
            rows[where] = values
            pairs[:, 1 : 1 + samples.N], pairs[:, 1 + samples.N :] = rows[:-1], rows[1:] - rows[:-1]
            kept = pairs if linked[1:].all() else pairs[linked[1:]]
            total += kept.T @ kept
    return sums


def _draws(
    rows: np.ndarray,
    linked: np.ndarray,
    where: tuple[np.ndarray, ...],
    products: np.ndarray,
    rng: np.random.Generator,
    count: int,
) -> Iterator[np.ndarray]:
    """Draw the values at `where`, which hold 0. `linked` marks rows that follow the one before."""
    (t, i), N, moments = where, rows.shape[1], products / products[0, 0]
    state, cross = moments[:-N, :-N], moments[:-N, -N:]
    coefficients = np.linalg.solve(state, cross)
    G, mean = np.eye(N) + coefficients[1:].T, state[0, 1:]
    of_step = np.linalg.inv(moments[-N:, -N:] - cross.T @ coefficients)
    of_start = np.linalg.inv(state[1:, 1:] - np.outer(mean, mean))
    coupling = of_step @ G

    # The slope of −ln P in each value, and then its curvature in the missing ones.
    pull = (rows - np.roll(rows, 1, axis=0) @ G.T - coefficients[0]) @ of_step * linked[:, None]
    slope = pull - np.roll(pull, -1, axis=0) @ G
    slope[~linked] += (rows[~linked] - mean) @ of_start
    followed = np.roll(linked, -1)[t]
    own, onward = np.array([of_start, of_step]), G.T @ coupling
    width = (np.searchsorted(t, t + 2) - np.arange(len(t))).max()
    band = np.zeros((width, len(t)))
    for k, diagonal in enumerate(band):
        a, b = slice(len(t) - k), slice(k, None)
        same = own[linked[t[a]].astype(int), i[b], i[a]] + followed[a] * onward[i[b], i[a]]
        after = (t[b] == t[a] + 1) & followed[a]
        diagonal[a] = (t[b] == t[a]) * same - after * coupling[i[b], i[a]]
    root = scipy.linalg.cholesky_banded(band, lower=True)
    centre = -scipy.linalg.cho_solve_banded((root, True), slope[where])
    for _ in range(count // 2):
        noise = rng.standard_normal((len(t), 1))
        spread = scipy.linalg.lapack.dtbtrs(root, noise, uplo="L", trans="T")[0][:, 0]
        yield from (centre + spread, centre - spread)
