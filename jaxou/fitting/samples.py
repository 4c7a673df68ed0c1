"""A recording in units of its own spread, and the sums over it that a fit needs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxou.recordings.recording import Recording

_BLOCK = 2**17
"""How many numbers a block of rows holds. It should fit in the cache."""


class RowBlock(NamedTuple):
    """Consecutive rows, with the time from the previous row to each: ∞ at the start of a run."""

    rows: np.ndarray
    steps: np.ndarray


class Samples:
    """A recording as z = (x − centre)/scale, with its typical step as the unit of time."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.names, self.N = recording, recording.names, len(recording.names)
        self._order = sorted(range(len(recording.runs)), key=self._fingerprint)
        """The runs are taken in an order of their own, so that the caller's cannot matter."""
        gaps = [np.diff(times) for times in recording.times or ()]
        self.step = recording.dt or float(
            np.median(np.concatenate(gaps) if any(map(len, gaps)) else 1)
        )
        self.centre, self.scale = np.zeros(self.N), np.ones(self.N)

        self.counts, total = np.zeros(self.N, int), np.zeros(self.N)
        self.is_even, self.rows = recording.dt is not None, 0
        self.length = 0
        """The number of rows that hold a value."""
        self.duration = 0.0
        low, high = np.full(self.N, np.inf), np.full(self.N, -np.inf)
        for rows, steps in self.blocks():
            columns = np.ascontiguousarray(rows.T)
            seen = ~np.isnan(columns)
            self.rows += len(rows)
            self.counts += seen.sum(axis=1)
            self.length += int(seen.any(axis=0).sum())
            total += np.where(seen, columns, 0).sum(axis=1)
            low = np.fmin(low, np.fmin.reduce(columns, axis=1))
            high = np.fmax(high, np.fmax.reduce(columns, axis=1))
            self.duration += steps.sum(where=steps < np.inf)
        self.constant = high - low <= 8 * np.spacing(np.maximum(abs(low), abs(high)))
        self.centre, self.scale = total / self.counts, np.where(self.constant, 1, high - low)

        variance, self.trend = self._variance_and_trend()
        """The share of each column's variance that a straight line in time explains."""
        self.scale = self.scale * np.sqrt(np.where(self.constant, 1, variance))
        self.unit_of_B = np.outer(self.scale, 1 / self.scale) / self.step
        self.unit_of_D = np.outer(self.scale, self.scale) / self.step
        self.log_units = self.counts @ np.log(self.scale)
        """By how much the log-likelihood of z exceeds that of x."""

        self.products = np.zeros((2 * self.N + 1,) * 2)
        """The sum of the outer products of `pairs`. Its first entry is their number."""
        self.first_products = np.zeros((self.N + 1,) * 2)
        """The sum of the outer products of (1, z) over the first rows of runs, where complete."""
        for (rows, steps), before, linked in self.linked_blocks():
            pairs, first = _pairs(rows, before, linked), rows[steps == np.inf]
            first = np.insert(first[~np.isnan(first).any(axis=1)], 0, 1, axis=1)
            self.products += pairs.T @ pairs
            self.first_products += first.T @ first
        self.unpaired = self.rows - int(self.products[0, 0] + self.first_products[0, 0])

    def _fingerprint(self, k: int) -> tuple[int, bytes]:
        run = self.recording.runs[k]
        return len(run), np.nan_to_num(run[:: 1 + len(run) // 64]).tobytes()

    def _variance_and_trend(self) -> tuple[np.ndarray, np.ndarray]:
        sums, now = np.zeros((5, self.N)), 0.0
        for rows, steps in self.blocks():
            starts = steps == np.inf
            clock = now + np.cumsum(np.where(starts, 0, steps))
            t = clock - np.maximum.accumulate(np.where(starts, clock, 0))
            now, seen = t[-1], ~np.isnan(rows)
            z = np.where(seen, rows, 0)
            sums += [np.einsum("ti,ti->i", z, z), t @ z, z.sum(axis=0), *[t, t * t] @ seen]
        zz, tz, z, t, tt = sums / self.counts
        variance = zz - z**2
        product = variance * (tt - t**2)
        return variance, (tz - t * z) ** 2 / np.where(product > 0, product, np.inf)

    def blocks(self) -> Iterator[RowBlock]:
        """Yield the scaled rows of all runs, a block at a time. Short runs share a block."""
        size, waiting, held = max(256, _BLOCK // self.N), [], 0
        for k in self._order:
            run = self.recording.runs[k]
            first, end = _without_padding(run)
            for start in range(first, end, size):
                rows = run[start : min(end, start + size)]
                steps = np.ones(len(rows))
                if self.recording.times:
                    times = self.recording.times[k]
                    before = times[max(start - 1, 0)]
                    steps = np.diff(times[start : start + len(rows)], prepend=before) / self.step
                if start == first:
                    steps[0] = np.inf
                waiting.append((rows, steps))
                held += len(rows)
                if held >= size:
                    yield self._joined(waiting)
                    waiting, held = [], 0
        if waiting:
            yield self._joined(waiting)

    def _joined(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> RowBlock:
        rows, steps = (np.concatenate(x) for x in zip(*parts, strict=True))
        rows -= self.centre
        rows /= self.scale
        return RowBlock(rows, steps)

    def linked_blocks(self) -> Iterator[tuple[RowBlock, np.ndarray, np.ndarray]]:
        """Each block, the row before each of its rows, and where these two are a complete pair."""
        last = np.full((1, self.N), np.nan)
        for block in self.blocks():
            rows = np.concatenate([last, block.rows])
            complete = ~np.isnan(rows @ np.ones(self.N))
            yield block, rows[:-1], complete[:-1] & complete[1:] & (block.steps < np.inf)
            last = rows[-1:]

    def pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows (1, z, Δz) of the complete pairs of samples, and the run of each."""
        count = 0
        for (rows, steps), before, linked in self.linked_blocks():
            runs = count + np.cumsum(steps == np.inf)
            yield _pairs(rows, before, linked), runs[linked]
            count = runs[-1]

    def has_pairs(self, share: float) -> bool:
        """Whether the recording is even, and complete pairs of rows make up this share of it."""
        pairs, most = self.products[0, 0], max(self.counts.mean() - len(self.recording.runs), 1)
        return self.is_even and pairs >= max(2 * self.N + 2, share * most)

    @property
    def is_costly(self) -> bool:
        """Whether a filter would take long, so that a few gaps are better handled without one."""
        return self.rows * self.N**5 > 1e9

    @property
    def is_mostly_paired(self) -> bool:
        """Whether the rows that are in no complete pair are too few to be worth a filter."""
        return self.has_pairs(0.5 if self.is_costly else 0.9)

    @property
    def is_worth_completing(self) -> bool:
        """Whether a regression should fill in the missing values, and not pass them over."""
        has_most = self.is_even and 2 * self.counts.min() >= self.rows
        return has_most and self.is_costly and not self.has_pairs(0.9)


def _pairs(rows: np.ndarray, before: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """The rows (1, z, Δz). Unlike the next z, Δz keeps its digits however short the step."""
    pairs = np.hstack([np.ones((len(rows), 1)), before, rows - before])
    return pairs if linked.all() else pairs[linked]


def _without_padding(run: np.ndarray) -> tuple[int, int]:
    """Where a run starts and ends, without the rows of NaN before and after it."""
    if not (np.isnan(run[0]).all() or np.isnan(run[-1]).all()):
        return 0, len(run)
    seen = np.flatnonzero(~np.isnan(run).all(axis=1))
    return (seen[0], seen[-1] + 1) if seen.size else (0, 0)
