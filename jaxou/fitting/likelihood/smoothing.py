"""The gradient and the information of any recording, from Kalman's smoother.

The gradient costs O(samples · N³) for all the parameters together. The information is the average
of the observed and the expected one (Gilmour, Thompson and Cullis), which needs no derivative of a
covariance: with Σ the covariance of all the readings y, it is ½ vᵀ Σ⁻¹ v, where v = dΣ Σ⁻¹ y.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxou.fitting.likelihood.climbing import Score
from jaxou.fitting.likelihood.filtering import Kalman, Smoothed
from jaxou.fitting.likelihood.transitions import StateSpace
from jaxou.fitting.progress import FitProgress
from jaxou.fitting.samples import Samples

_ENOUGH = 2048
"""The information of this many rows is enough to guide the steps."""


def score(
    samples: Samples, point: StateSpace, slopes: StateSpace, progress: FitProgress
) -> Score | None:
    """The log-likelihood with its derivatives, or None if the process gives it no density."""
    kalman, smoothers, value, squares = Kalman(point, len(slopes.B)), [], 0.0, 0.0
    for chunk, smoother in kalman.prepared(samples.blocks()):
        if not (chunk.variance > 0).all():
            return None
        value += chunk.log_densities.sum()
        squares += (chunk.error**2 / chunk.variance).sum()
        smoothers.append(smoother)
        progress.advance(len(chunk.steps))
    # The information grows with the square of the errors, which is 1 only near the maximum.
    size = np.sqrt(squares / samples.counts.sum())
    information = functools.partial(_information, kalman, slopes, size, progress)
    few = max(_ENOUGH, 3 * len(slopes.B)) // kalman.size
    share = few * kalman.size / samples.rows
    return Score(
        value,
        functools.cache(lambda: _gradient(kalman, smoothers, slopes)),
        lambda: information(smoothers),
        (lambda: information(smoothers[:few]) / share) if share < 0.5 else None,
    )


def _backward(smoothers: list[Callable[..., Smoothed]]) -> Iterator[Smoothed]:
    passed_on = None
    for smoother in reversed(smoothers):
        yield (chunk := smoother(passed_on))
        passed_on = chunk.passed_on


def _recur(x: np.ndarray, maps: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Overwrite the sources with each x ← map · x + source."""
    for matrix, source in zip(maps, sources, strict=True):
        source += matrix.dot(x)
        x = source
    return sources


def _gradient(kalman: Kalman, smoothers: list[Any], slopes: StateSpace) -> np.ndarray:
    at_nodes: dict[tuple[float, ...], Any] = defaultdict(float)
    gradient = np.zeros(len(slopes.B))
    for chunk in _backward(smoothers):
        past, r = chunk.filtered, chunk.r[..., None]
        of_W = (r * r.mT - chunk.r_covariance) / 2
        of_G = r * past.means[:-1, None] + 2 * of_W @ past.G @ past.covariances[:-1]
        both = np.array([of_G, of_W]).reshape(2, len(r), -1)
        for rows, nodes, weights in kalman.transitions.panels(past.steps):
            at_nodes[nodes] += weights.T @ both[:, rows]
        gradient += slopes.mean @ chunk.u.sum(axis=0)
        gradient += slopes.noise @ (chunk.u**2 - chunk.u_variance).sum(axis=0) / 2
    of_B, of_S = sum(
        kalman.transitions.pulled_back(nodes, *both.reshape(2, len(nodes), *kalman.point.B.shape))
        for nodes, both in at_nodes.items()
    )  # type: ignore[misc]
    return gradient + np.tensordot(slopes.B, of_B) + np.tensordot(slopes.S, of_S)


def _information(
    kalman: Kalman, slopes: StateSpace, size: float, progress: FitProgress, smoothers: list[Any]
) -> np.ndarray:
    """Filter v = dΣ Σ⁻¹ y for every parameter at once, as if it were a recording.

    v is read from a state that is pushed by dG x + dW r + W η at each step, where x is the smoothed
    state, and η runs backward in time as η ← Gᵀ η + dGᵀ r.
    """
    (count, columns), N = slopes.mean.shape, len(kalman.point.B)

    @functools.lru_cache(64)
    def tables(nodes: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The maps from (x, r) to dG x + dW r, and from r to dGᵀ r, at each node."""
        both = kalman.transitions.slopes(slopes, nodes) / (np.sqrt(2) * size)
        ahead, back = both.transpose(1, 0, 4, 3, 2), both[0].transpose(0, 2, 3, 1)
        return ahead.reshape(-1, N * count), back.reshape(-1, N * count)

    def mapped(which: int, chunk: Smoothed, vectors: np.ndarray) -> np.ndarray:
        found = np.empty((len(vectors), N * count))
        for rows, nodes, weights in kalman.transitions.panels(chunk.filtered.steps):
            weighted = (weights[..., None] * vectors[rows, None]).reshape(len(rows), -1)
            if len(rows) == len(vectors):  # a copy would cost as much as the product
                np.matmul(weighted, tables(nodes)[which], out=found)
            else:
                found[rows] = weighted @ tables(nodes)[which]
        return found.reshape(-1, N, count)

    def echoes(chunk: Smoothed, last: np.ndarray) -> np.ndarray:
        """η before each step of the chunk, from the last step to the first."""
        return _recur(last, chunk.filtered.G.mT[::-1], mapped(1, chunk, chunk.r)[::-1])

    progress.start("finding the curvature", 2 * len(smoothers))
    ends: list[Any] = [(None, np.zeros((N, count)))]
    for chunk in _backward(smoothers[1:]):
        ends.append((chunk.passed_on, echoes(chunk, ends[-1][1])[-1].copy()))
        progress.advance(1)

    information, error = np.zeros((count, count)), np.zeros((N, count))
    of_noise, offset = slopes.noise.T / (np.sqrt(2) * size), slopes.mean.T
    direct = slice(offset.any(axis=0).argmax(), None)  # the means and the noise come last
    for smoother, (passed_on, last) in zip(smoothers, reversed(ends), strict=True):
        chunk = smoother(passed_on)
        G, W, K = chunk.filtered.G, chunk.filtered.W, chunk.gain
        pushes = mapped(0, chunk, np.hstack([chunk.before, chunk.r]))
        pushes[:-1] += W[:-1] @ echoes(chunk, last)[-2::-1]
        pushes[-1] += W[-1] @ last
        readings = chunk.u[..., None] * of_noise[:, direct] + offset[:, direct]
        # The errors of the filter's predictions of that state.
        kept, updates = np.eye(N) - K @ np.eye(columns, N), K @ readings
        pushes[1:, :, direct] -= G[1:] @ updates[:-1]
        errors = _recur(error, np.concatenate([G[:1], G[1:] @ kept[:-1]]), pushes)
        error = kept[-1] @ errors[-1]
        error[:, direct] -= updates[-1]
        white = chunk.whitening @ errors[:, :columns]
        white[..., direct] += chunk.whitening @ readings
        white = white.reshape(-1, count)
        information += white.T @ white
        progress.advance(1)
    return information
