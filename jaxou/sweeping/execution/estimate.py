"""How long a sweep will take, from timing a sample of its chunks."""

import collections
import time
from typing import Any

import numpy as np

from jaxou.sweeping.execution import workers
from jaxou.sweeping.plan.chunks import Chunk, Plan


def estimate_seconds(plan: Plan) -> tuple[float, float]:
    """The time to compile, and the time to compute on this machine, without writing."""
    wanted = 2 * len(workers.local_slots())
    rng = np.random.default_rng(0)
    counts: collections.Counter[Any] = collections.Counter()
    samples: dict[Any, list[Chunk]] = collections.defaultdict(list)
    parts = np.unique(np.linspace(0, plan.parts - 1, 64).astype(int)).tolist()  # of an average
    candidates = (plan.chunk(first.number + i) for first in plan.chunks() for i in parts)
    for chunk in candidates:  # a reservoir of chunks for each compiled program
        first = {dim: np.array([cut.start]) for dim, cut in chunk.block.items()}
        program = plan.buckets[next(iter(plan.cases_in(chunk, first)))].build
        counts[program] += 1
        if len(samples[program]) < wanted:
            samples[program].append(chunk)
        elif (slot := rng.integers(counts[program])) < wanted:
            samples[program][slot] = chunk

    def timed(chunks: list[Chunk]) -> float:
        start = time.perf_counter()
        collections.deque(workers.run_locally(plan, chunks, None), maxlen=0)
        return time.perf_counter() - start

    compiling = computing = 0.0
    for program, chunks in samples.items():
        cold, warm = timed(chunks[: wanted // 2]), timed(chunks)
        compiling += max(cold - warm * min(1, wanted / 2 / len(chunks)), 0)
        computing += warm * counts[program] / len(chunks)
    return compiling, computing * plan.parts / len(parts)
