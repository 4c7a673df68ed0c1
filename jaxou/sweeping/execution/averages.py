"""Merge the chunks of an average as they arrive, and keep checkpoints from which it resumes."""

import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxou.sweeping.plan import moments
from jaxou.sweeping.plan.chunks import Chunk, Plan
from jaxou.sweeping.plan.moments import Results

CHECKPOINT = ".jaxou-average-"
_SECONDS_BETWEEN_CHECKPOINTS = 1


@dataclass(frozen=True)
class Checkpoints:
    """The files in which a store keeps its unfinished means, one for each block of the result."""

    store: Path
    write: Callable[[bytes], Path]
    """Writes a temporary file on the same file system."""

    def file(self, first: int) -> Path:
        return self.store / f"{CHECKPOINT}{first}.npz"

    def save(self, first: int, merged: int, partial: Results) -> None:
        with (temporary := self.write(b"")).open("wb") as file:
            np.savez(file, merged, *(partial[name] for name in sorted(partial)))
        temporary.replace(self.file(first))

    def load(self, first: int, names: Iterable[str]) -> tuple[int, Results]:
        """How many chunks had been merged, and their result. A damaged file counts as none."""
        try:
            with self.file(first).open("rb") as file:
                merged, *arrays = np.load(file).values()
            return int(merged), dict(zip(sorted(names), arrays, strict=True))
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return 0, {}


class RunningMeans:
    """The blocks of the result that have some of their draws.

    Chunks are merged in the order of their numbers, so neither the threads nor an interruption
    changes a bit of the result. `advance` is told of every draw.
    """

    def __init__(
        self, plan: Plan, checkpoints: Checkpoints | None, advance: Callable[[int], object]
    ) -> None:
        self._plan, self._checkpoints, self._advance = plan, checkpoints, advance
        self._open: dict[int, tuple[int, Results]] = {}
        """By the number of a block's first chunk: how many are merged, and their result."""
        self._early: dict[int, Results] = {}
        self._saved = time.monotonic()

    def chunks(self, firsts: Iterable[Chunk]) -> Iterator[Chunk]:
        """The chunks that the blocks with these first chunks still lack."""
        plan = self._plan
        for first in (chunk.number for chunk in firsts):
            found = self._checkpoints.load(first, plan.own_dims) if self._checkpoints else (0, {})
            self._open[first] = merged, partial = found
            self._advance(self._draws(partial) if merged else 0)
            yield from map(plan.chunk, range(first + merged, first + plan.parts))

    def add(self, chunk: Chunk, partial: Results) -> Results | None:
        """Take one chunk's partial result. Return the block's variables, if it is then complete."""
        plan, first = self._plan, chunk.number - chunk.number % self._plan.parts
        self._early[chunk.number] = partial
        self._advance(self._draws(partial))
        merged, total = self._open[first]
        while merged < plan.parts and first + merged in self._early:
            part = self._early.pop(first + merged)
            merged, total = merged + 1, moments.merged(total, part, plan.means) if merged else part
        if merged == plan.parts:
            del self._open[first]
            return moments.finished(total, plan.means, plan.dtypes)
        self._open[first] = merged, total
        if time.monotonic() - self._saved > _SECONDS_BETWEEN_CHECKPOINTS:
            self.save()
        return None

    def save(self) -> None:
        for first, (merged, partial) in self._open.items():
            if merged and self._checkpoints:
                self._checkpoints.save(first, merged, partial)
        self._saved = time.monotonic()

    def _draws(self, partial: Results) -> int:
        _, count, failed = moments.statistics(self._plan.means[0])
        return int(np.sum(partial[count] + partial[failed]))
