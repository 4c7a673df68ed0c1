"""Kalman's filter over a recording, a chunk at a time, with its derivatives in forward mode."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.fitting.likelihood.transitions import StateSpace, Transitions
from jaxou.fitting.samples import RowBlock
from jaxou.process.paths.likelihood import Belief, predict, update
from jaxou.transforms.promotion import program

_RESTART, _PADDING, _STEP = range(3)


class Innovations(NamedTuple):
    """For each reading, the error of its prediction and the variance of that error."""

    seen: np.ndarray
    error: np.ndarray
    variance: np.ndarray
    states: np.ndarray
    """The prediction of each row from the rows before it."""
    error_slopes: np.ndarray
    variance_slopes: np.ndarray
    """The derivatives of the errors and of the variances have the shape (parameters, rows, N)."""

    @property
    def log_densities(self) -> np.ndarray:
        terms = self.error**2 / self.variance + np.log(2 * np.pi * self.variance)
        return np.where(self.seen, -terms / 2, 0)


def innovations(
    blocks: Iterable[RowBlock], point: StateSpace, slopes: StateSpace, is_even: bool
) -> Iterator[Innovations]:
    """Filter a recording, in chunks of one length so that one program serves any recording."""
    count, N = slopes.mean.shape
    size = int(np.clip(2**18 // (max(count, 1) * N**2), 16, 512))
    # The first sample restarts the filter, so these only have to have the right shapes.
    zeros: Any = [[np.zeros((*lead, N)), np.zeros((*lead, N, N))] for lead in ((), (count,))]
    belief, moving = Belief(*zeros[0]), Belief(*zeros[1])
    transitions = Transitions(point, slopes)
    if is_even:
        table, changes = transitions.values(np.ones(1)), transitions.slopes(np.ones(1))
    for block in blocks:
        for start in range(0, len(block.rows), size):
            rows, steps = (x[start : start + size] for x in block)
            n = len(rows)
            readings, which = np.full((size, N), np.nan), np.full(size, _PADDING)
            readings[:n] = rows
            which[:n] = np.where(steps == np.inf, _RESTART, _STEP + np.arange(n) * (not is_even))
            if not is_even:
                steps = np.resize(np.where(steps == np.inf, 1, steps), size)
                table, changes = transitions.values(steps), transitions.interpolated_slopes(steps)
            (belief, found), (moving, found_slopes) = _filter(
                (belief, point, table), (moving, slopes, changes), which, readings
            )
            yield Innovations(
                ~np.isnan(rows),
                *(np.asarray(x)[:n] for x in found),
                *(np.asarray(x)[:, :n] for x in found_slopes[:2]),
            )


@program()
def _filter(inputs: Any, slopes: Any, which: Array, readings: Array) -> Any:
    def run(belief: Belief, point: StateSpace, table: Array) -> Any:
        zero, one = jnp.zeros_like(point.S), jnp.eye(len(point.S))
        G = jnp.concatenate([jnp.stack([zero, one]), table[0]])
        W = jnp.concatenate([jnp.stack([point.S, zero]), table[1]])

        def advance(belief: Belief, sample: tuple[Array, Array]) -> Any:
            before = predict(belief, G[sample[0]], W[sample[0]])
            belief, error, variance = update(
                before, sample[1] - point.mean, jnp.asarray(point.noise)
            )
            return belief, (error, variance, before.mean)

        return lax.scan(advance, belief, (which, readings))

    def along(*direction: Any) -> Any:
        return jax.jvp(run, inputs, direction)

    return jax.vmap(along, in_axes=(0, 0, 2), out_axes=(None, 0))(*slopes)
