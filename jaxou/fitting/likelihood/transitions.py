"""The propagator G and the noise covariance W over each step, and their derivatives in a fit."""

import functools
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


class Transitions:
    """G = exp(−B t) and W = 2 ∫₀ᵗ G D Gᵀ. Each method stacks the two along its first axis."""

    def __init__(self, point: StateSpace, slopes: StateSpace) -> None:
        self._point, self._slopes, self._rates = point, slopes, np.linalg.eigvals(point.B)
        self._series = functools.lru_cache(64)(self._fit_series)

    def values(self, steps: np.ndarray) -> np.ndarray:
        """G and W for each step, of shape (2, steps, N, N)."""
        return np.array(_evolve(self._point.B, self._point.D, steps)[:2])

    def slopes(self, steps: np.ndarray) -> np.ndarray:
        """The derivatives of G and W, of shape (2, steps, parameters, N, N).

        They are the off-diagonal blocks of G and W for the joint process of x and its derivative.
        """
        (B, D, *_), (dB, dD, *_), N = self._point, self._slopes, len(self._rates)
        if not len(dB):
            return np.zeros((2, len(steps), 0, N, N))
        size = np.maximum(abs(dB).max(axis=(1, 2), keepdims=True) / abs(B).max(), 1)
        B, D, zero = np.broadcast_arrays(B, D, np.zeros_like(dB))
        dB, dD = dB / size, dD / (2 * size)
        joint = np.block([[B, zero], [dB, B]]), np.block([[D, dD], [dD, zero]])
        G, W = (np.asarray(x)[..., N:, :N] * size for x in _evolve(*joint, steps[:, None])[:2])
        return np.array([G, W + W.mT])

    def over_one_step(self) -> tuple[np.ndarray, np.ndarray]:
        """G and W over a step of length 1, and their derivatives."""
        return self.values(np.ones(1))[:, 0], self.slopes(np.ones(1))[:, 0]

    def interpolated_slopes(self, steps: np.ndarray) -> np.ndarray:
        """`slopes` to about six digits, by Chebyshev series in the step, which costs far less."""
        octave = 2 ** np.floor(np.log2(steps))
        alive = np.outer(octave, self._rates.real) < 30
        turns = octave * (abs(self._rates.imag) * alive).max(axis=1)
        width = octave / np.maximum(np.ceil(turns / 1.5), 1)
        left = octave + width * np.floor((steps - octave) / width)
        weights = chebyshev.chebvander(2 * (steps - left) / width - 1, len(_NODES) - 1)
        result = np.empty((2, len(steps), self._slopes.B.size))
        for edge, first in zip(*np.unique(left, return_index=True), strict=True):
            result[:, left == edge] = weights[left == edge] @ self._series(edge, width[first])
        return result.reshape(2, len(steps), *self._slopes.B.shape)

    def _fit_series(self, left: float, width: float) -> np.ndarray:
        at_nodes = self.slopes(left + width * (1 + _NODES) / 2)
        return _TO_SERIES @ at_nodes.reshape(2, len(_NODES), -1)
