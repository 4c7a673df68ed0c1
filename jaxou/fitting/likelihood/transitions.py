"""The propagator G and the noise covariance W over each step, and their derivatives in a fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxou.linalg.expm import evolve
from jaxou.transforms.promotion import program

_NODES = chebyshev.chebpts1(8)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))

_evolve = program()(evolve)


class StateSpace(NamedTuple):
    """A process with the mean and the noise of its readings, in the units of `Samples`.

    Its derivatives, or slopes, have the same type, with a first axis over the parameters of the
    fit.
    """

    B: np.ndarray
    D: np.ndarray
    S: np.ndarray
    mean: np.ndarray
    noise: np.ndarray
    """The variances of the measurement noise."""

    def fixed(self) -> "StateSpace":
        """The derivatives with respect to no parameters, for when only the values are needed."""
        return StateSpace(*(np.zeros((0, *x.shape)) for x in self))

    def transformed(self, T: np.ndarray | None) -> "StateSpace":
        """The same in the coordinates T x."""
        if T is None:
            return self
        B, D, S = T @ self.B @ np.linalg.inv(T), T @ self.D @ T.T, T @ self.S @ T.T
        return StateSpace(B, D, S, self.mean, self.noise)


class Panel(NamedTuple):
    """Steps of similar length, whose derivatives are weighted sums of those at a few nodes."""

    rows: np.ndarray
    nodes: tuple[float, ...]
    weights: np.ndarray


class Transitions:
    """G = exp(−B t) and W = 2 ∫₀ᵗ G D Gᵀ. A step of ∞ starts a run, with G = 0 and W = S."""

    def __init__(self, point: StateSpace) -> None:
        self._point, self._rates = point, np.linalg.eigvals(point.B)
        self.over_one_step = self._at(np.ones(1))[:, 0]

    def _at(self, steps: np.ndarray) -> np.ndarray:
        return np.array(_evolve(self._point.B, self._point.D, steps)[:2])

    def values(self, steps: np.ndarray, size: int) -> np.ndarray:
        """G and W, of shape (2, steps, N, N). One program serves up to `size` steps."""
        starts = steps == np.inf
        finite = np.where(starts, 1, steps)
        if (finite == 1).all():
            found = self.over_one_step[:, None].repeat(len(steps), axis=1)
        else:
            found = self._at(np.resize(finite, size))[:, : len(steps)]
        found[0, starts], found[1, starts] = 0, self._point.S
        return found

    def slopes(self, slopes: StateSpace, steps: tuple[float, ...]) -> np.ndarray:
        """The derivatives of G and W, of shape (2, steps, parameters, N, N).

        They are the off-diagonal blocks of G and W for the joint process of x and its derivative.
        """
        (B, D, *_), (dB, dD, dS, *_), N = self._point, slopes, len(self._rates)
        if not len(dB) or steps == (np.inf,):
            return np.array([0 * dS, dS])[:, None]
        size = np.maximum(abs(dB).max(axis=(1, 2), keepdims=True) / abs(B).max(), 1)
        B, D, zero = np.broadcast_arrays(B, D, np.zeros_like(dB))
        dB, dD = dB / size, dD / (2 * size)
        joint = np.block([[B, zero], [dB, B]]), np.block([[D, dD], [dD, zero]])
        each = ([np.asarray(x)[:, N:, :N] * size for x in _evolve(*joint, t)[:2]] for t in steps)
        return np.stack([(G, W + W.mT) for G, W in each], axis=1)

    def pulled_back(
        self, steps: tuple[float, ...], of_G: np.ndarray, of_W: np.ndarray
    ) -> np.ndarray:
        """Turn a gradient in the G and the W of these steps into one in B and S.

        W = S − G S Gᵀ, and the adjoint of the exponential's derivative is its derivative at Bᵀ.
        """
        (B, _, S, *_), N = self._point, len(self._rates)
        if steps == (np.inf,):
            return np.array([0 * B, of_W[0]])
        G = self._at(np.array(steps))[0]
        of_G = of_G - 2 * of_W @ G @ S
        size = np.maximum(abs(of_G).max(axis=(1, 2), keepdims=True) / abs(B).max(), 1)
        joint = np.zeros((len(steps), 2 * N, 2 * N))
        joint[:, :N, :N], joint[:, N:, N:], joint[:, N:, :N] = B.T, B.T, of_G / size
        of_B = np.asarray(_evolve(joint, None, np.array(steps)).G)[:, N:, :N] * size
        return np.array([of_B, of_W - G.mT @ of_W @ G]).sum(axis=1)

    def panels(self, steps: np.ndarray) -> Iterator[Panel]:
        """Group the steps, so that Chebyshev series give their derivatives to about six digits."""
        plain = (steps == 1) | (steps == np.inf)
        for step in np.unique(steps[plain]):
            rows = np.flatnonzero(steps == step)
            yield Panel(rows, (float(step),), np.ones((len(rows), 1)))
        rows, steps = np.flatnonzero(~plain), steps[~plain]
        if not len(rows):
            return
        octave = 2 ** np.floor(np.log2(steps))
        alive = np.outer(octave, self._rates.real) < 30
        turns = octave * (abs(self._rates.imag) * alive).max(axis=1)
        width = octave / np.maximum(np.ceil(turns / 1.5), 1)
        left = octave + width * np.floor((steps - octave) / width)
        weights = chebyshev.chebvander(2 * (steps - left) / width - 1, len(_NODES) - 1) @ _TO_SERIES
        for edge, first in zip(*np.unique(left, return_index=True), strict=True):
            nodes = edge + width[first] * (1 + _NODES) / 2
            yield Panel(rows[left == edge], tuple(nodes.tolist()), weights[left == edge])
