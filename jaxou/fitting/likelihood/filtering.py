"""Kalman's filter and smoother over a recording, a chunk at a time.

The first coordinates of the state are the columns of the recording, and any others are hidden.
Only the recursions are compiled, for chunks of one length, so their programs serve any recording.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxou.fitting.likelihood.transitions import StateSpace, Transitions
from jaxou.fitting.samples import RowBlock
from jaxou.linalg.batched import matmul
from jaxou.linalg.matrices import congruence
from jaxou.process.paths.likelihood import Belief, predict, update
from jaxou.transforms.promotion import program

_KEPT = 2**25
"""How many numbers the smoother keeps of the filter's results. It computes any others again."""


class Filtered(NamedTuple):
    """What the filter finds in a chunk of rows. Each field has a first axis over the rows."""

    steps: np.ndarray
    seen: np.ndarray
    G: np.ndarray
    W: np.ndarray
    """G and W lead from the previous row to this one. At the start of a run they are 0 and S."""
    means: np.ndarray
    covariances: np.ndarray
    """The state before each step, given the readings so far, and lastly that after the chunk."""
    error: np.ndarray
    variance: np.ndarray
    """The error in the prediction of each reading from all earlier ones, and its variance."""
    gains: np.ndarray
    """The change of the state for each unit of each error."""

    @property
    def log_densities(self) -> np.ndarray:
        terms = self.error**2 / self.variance + np.log(2 * np.pi * self.variance)
        return np.where(self.seen, -terms / 2, 0)


class Smoothed(NamedTuple):
    """The slopes of the log-likelihood that the smoother finds in a chunk of rows."""

    filtered: Filtered
    whitening: np.ndarray
    gain: np.ndarray
    """These turn the error in the prediction of a row into white noise, and into an update."""
    r: np.ndarray
    r_covariance: np.ndarray
    """r is the slope in the predicted state."""
    u: np.ndarray
    u_variance: np.ndarray
    """u is the slope in the mean of the readings."""
    before: np.ndarray
    """The mean of the state before each step, given all the readings."""
    passed_on: tuple[np.ndarray, np.ndarray]
    """The slope in the state before the chunk, and its covariance."""


class Kalman:
    """The filter and the smoother of one process."""

    def __init__(self, point: StateSpace, parameters: int = 0) -> None:
        self.point, self.transitions, N = point, Transitions(point), len(point.B)
        self.size = 2 ** int(np.clip(np.log2(2**20 / (N * max(N, parameters))), 4, 9))

    def filtered(self, blocks: Iterable[RowBlock]) -> Iterator[Filtered]:
        return (chunk for chunk, _ in self._forward(blocks))

    def _forward(
        self, blocks: Iterable[RowBlock]
    ) -> Iterator[tuple[Filtered, Callable[[], Filtered]]]:
        """Yield each chunk, with a function that computes it again."""
        # The first row restarts the filter, so this belief only has to have the right shapes.
        belief: Any = np.zeros(len(self.point.S)), self.point.S
        for rows, steps in blocks:
            for start in range(0, len(rows), self.size):
                part = slice(start, start + self.size)
                again = functools.partial(self._chunk, belief, rows[part], steps[part])
                chunk = again()
                belief = chunk.means[-1].copy(), chunk.covariances[-1].copy()
                yield chunk, again

    def _chunk(self, belief: Any, rows: np.ndarray, steps: np.ndarray) -> Filtered:
        G, W = self.transitions.values(steps, self.size)
        filtering = functools.partial(_filter, self.point.noise, Belief(*belief))
        after, *found = self._padded(filtering, G, W, rows - self.point.mean)
        states = (np.concatenate([x[None], y]) for x, y in zip(belief, after, strict=True))
        return Filtered(steps, ~np.isnan(rows), G, W, *states, *found)

    def prepared(self, blocks: Iterable[RowBlock]) -> Iterator[tuple[Filtered, Callable[..., Any]]]:
        """Filter each chunk, and yield it with a function that smooths it.

        That function takes what the next chunk has passed on, or None for the last chunk.
        """
        room = _KEPT
        for chunk, again in self._forward(blocks):
            room -= 4 * chunk.covariances.size
            source = again if room < 0 else functools.partial(Filtered, *chunk)
            yield chunk, functools.partial(self._smoothed, source)

    def _smoothed(self, source: Callable[[], Filtered], passed_on: Any) -> Smoothed:
        """The backward recursion of Bryson and Frazier, which inverts no covariance of states."""
        chunk, N, columns = source(), len(self.point.B), len(self.point.mean)
        seen, G = chunk.seen, chunk.G
        # Each error depends on the earlier ones of its row, which forward substitution undoes.
        unmixing = np.eye(columns) * seen[..., None]
        mixing = chunk.gains.mT[:, :columns] * seen[..., None]
        for i in range(1, columns):
            unmixing[:, i, :i] = -(mixing[:, i, None, :i] @ unmixing[:, :i, :i])[:, 0]
        spread = np.sqrt(chunk.variance)[..., None]
        A, K, white = unmixing / spread, chunk.gains.mT @ unmixing, chunk.error[..., None] / spread
        AG = A @ G[:, :columns]
        L = G - K @ G[:, :columns]

        last = passed_on or (np.zeros((N, 1)), np.zeros((N, N)))
        found = self._padded(
            functools.partial(_backward, last),
            *(x[::-1] for x in (L.mT, AG.mT @ white, AG.mT @ AG)),
        )
        slope, M = (np.concatenate([x[::-1], y[None]]) for x, y in zip(found, last, strict=True))
        MK = M[1:] @ K
        u, u_covariance = A.mT @ white - K.mT @ slope[1:], A.mT @ A + K.mT @ MK
        r, r_covariance = slope[1:].copy(), M[1:].copy()
        r[:, :columns] += u
        r_covariance[:, :, :columns] -= MK
        r_covariance[:, :columns] -= MK.mT
        r_covariance[:, :columns, :columns] += u_covariance
        before = chunk.means[:-1] + (chunk.covariances[:-1] @ slope[:-1])[..., 0]
        slopes = r[..., 0], r_covariance, u[..., 0], u_covariance.diagonal(0, 1, 2)
        return Smoothed(chunk, A, K, *slopes, before, (slope[0].copy(), M[0].copy()))

    def _padded(self, scan: Callable[..., Any], *rows: np.ndarray) -> Any:
        n = len(rows[0])
        if n < self.size:
            rows = tuple(np.concatenate([x, np.zeros((self.size - n, *x.shape[1:]))]) for x in rows)
        return jax.tree.map(lambda x: np.asarray(x)[:n], scan(*rows))


@program()
def _filter(noise: Array, belief: Belief, *rows: Array) -> Any:
    def advance(belief: Belief, row: Any) -> Any:
        G, W, readings = row
        found = update(predict(belief, G, W), readings, noise)
        return found[0], found

    return lax.scan(advance, belief, rows)[1]


@program()
def _backward(last: tuple[Array, Array], *rows: Array) -> Any:
    def advance(later: tuple[Array, Array], row: Any) -> Any:
        L, pull, weight = row
        return ((matmul(L, later[0]) + pull, congruence(L, later[1]) + weight),) * 2

    return lax.scan(advance, last, rows)[1]
