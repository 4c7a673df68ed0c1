"""The log-likelihood of an even recording with few gaps, from the sums over its pairs of rows."""

from collections.abc import Iterator

import numpy as np

from jaxou.fitting.likelihood.climbing import Score
from jaxou.fitting.likelihood.filtering import Kalman
from jaxou.fitting.likelihood.transitions import StateSpace, Transitions
from jaxou.fitting.progress import FitProgress
from jaxou.fitting.samples import RowBlock, Samples


def score(samples: Samples, point: StateSpace, slopes: StateSpace) -> Score | None:
    """The score of an even recording's first rows and complete pairs of rows, from their sums."""
    transitions = Transitions(point)
    (G, W), (dG, dW) = transitions.over_one_step, transitions.slopes(slopes, (1.0,))[:, 0]
    one, none = np.eye(samples.N), np.zeros_like(dG)

    def errors(shift: np.ndarray, *terms: np.ndarray) -> np.ndarray:
        return np.concatenate([shift[..., None], *terms], axis=-1)

    steps = _gaussian(
        samples.products,
        (errors((G - one) @ point.mean, one - G, one), W),
        (errors(dG @ point.mean + slopes.mean @ (G - one).T, -dG, none), dW),
    )
    starts = _gaussian(
        samples.first_products,
        (errors(-point.mean, one), point.S),
        (errors(-slopes.mean, none), slopes.S),
    )
    if steps is None or starts is None:
        return None
    return Score(
        steps.value + starts.value,
        lambda: steps.gradient() + starts.gradient(),
        lambda: steps.information() + starts.information(),
    )


def _gaussian(
    products: np.ndarray, at: tuple[np.ndarray, np.ndarray], slopes: tuple[np.ndarray, np.ndarray]
) -> Score | None:
    """The score of vectors u = (1, …) for which A u is Gaussian with the covariance C.

    `products` is the sum of u uᵀ, `at` is (A, C), and `slopes` holds their derivatives.
    """
    (A, C), (dA, dC), n = at, slopes, products[0, 0]
    try:
        root = np.linalg.cholesky(C)
    except np.linalg.LinAlgError:
        return None
    white = np.linalg.inv(root)
    A, dA, dC = white @ A, white @ dA, white @ dC @ white.T
    squares, both = A @ products @ A.T, ((1, 2), (1, 2))
    value = -np.trace(squares) / 2 - n * np.log(np.sqrt(2 * np.pi) * root.diagonal()).sum()
    gradient = np.tensordot(dC, squares - n * np.eye(len(C))) / 2 - np.tensordot(dA, A @ products)
    return Score(
        value,
        lambda: gradient,
        lambda: np.tensordot(dA @ products, dA, both) + n * np.tensordot(dC, dC, both) / 2,
    )


def unpaired(samples: Samples, point: StateSpace, progress: FitProgress) -> float:
    """What the rows that `score` leaves out add to the log-likelihood: those in and after gaps."""
    if not samples.unpaired:
        return 0.0
    progress.start("bridging the gaps", samples.unpaired)
    counted: list[np.ndarray] = []

    def blocks() -> Iterator[RowBlock]:
        """A complete row fixes the state, so each gap needs only the row before it."""
        in_gap = False
        for (rows, steps), before, linked in samples.linked_blocks():
            starts = steps == np.inf
            left = ~linked & ~(starts & ~np.isnan(rows).any(axis=1))
            opens = left & ~np.r_[in_gap, left[:-1]] & ~starts
            places, in_gap = np.flatnonzero(opens[left]), left[-1]
            counted[:] = [np.insert(np.ones(left.sum(), bool), places, False)]
            yield RowBlock(
                np.insert(rows[left], places, before[opens], axis=0),
                np.insert(steps[left], places, np.inf),
            )

    total = 0.0
    for chunk in Kalman(point).filtered(blocks()):
        wanted, counted[0] = np.split(counted[0], [len(chunk.seen)])
        total += chunk.log_densities[wanted].sum()
        progress.advance(int(wanted.sum()))
    return total
