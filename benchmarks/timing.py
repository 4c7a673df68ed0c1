"""Clocks for a noisy machine."""

import resource
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_of(functions: Sequence[Callable[[], Any]], rounds: int = 5) -> list[float]:
    """The shortest time of each. They take turns, so that a slow spell hits all alike."""
    times = [[once(function)[0] for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def peak_megabytes() -> float:
    """Of the device if it keeps count, and otherwise of this whole process."""
    if stats := jax.local_devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
