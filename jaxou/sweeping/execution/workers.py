"""Spread chunks over the local devices or cores."""

import itertools
import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import jax

from jaxou.base import limits
from jaxou.sweeping.plan.chunks import Chunk, Plan
from jaxou.sweeping.plan.moments import Results
from jaxou.sweeping.plan.stopping import stop_if_abandoned, thread_pool

Stage = Callable[[Sequence[slice], Results], dict[str, str]]
"""Writes the results for a region, and gives the names of their files."""


class Done(NamedTuple):
    """A chunk that has been computed, with its results or the files that hold them."""

    chunk: Chunk
    results: Results
    """The values of each variable, or only the status if they were written to files."""
    files: dict[str, str]


def local_slots() -> list[Any]:
    """The device of each batch that runs at once. Each CPU core gets one, and each GPU two.

    XLA's own loops keep only one core busy, and a native kernel takes only cores that are free.
    A GPU computes one batch while the host fetches the last one and prepares the next.
    """
    chosen = jax.config.jax_default_device
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    count = max(len(devices), limits.cores() if devices[0].platform == "cpu" else 2 * len(devices))
    return list(itertools.islice(itertools.cycle(devices), count))


def run_locally(plan: Plan, chunks: Iterable[Chunk], stage: Stage | None) -> Iterator[Done]:
    """Compute the chunks in threads, and yield each with its results as it finishes."""
    slots: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in local_slots():
        slots.put(device)

    def work(chunk: Chunk) -> Done:
        device = slots.get()
        try:
            stop_if_abandoned()
            results = plan.compute(chunk, device)
        finally:
            slots.put(device)
        stop_if_abandoned()
        return hand_in(plan, chunk, results, stage)

    threads = 2 * slots.qsize()  # so that a device goes on while its last chunk is written
    with thread_pool(threads) as pool:
        yield from bounded(
            lambda chunk: pool.submit(work, chunk), futures.wait, chunks, lambda: threads
        )


def bounded(
    submit: Callable[[Chunk], Any],
    wait: Callable[..., Any],
    chunks: Iterable[Chunk],
    limit: Callable[[], int],
) -> Iterator[Done]:
    """Keep a bounded number of tasks in flight. The bound follows a cluster that grows."""
    remaining = iter(chunks)
    pending: set[Any] = set()
    try:
        while True:
            room = max(max(limit(), 2) - len(pending), 0)
            pending |= {submit(chunk) for chunk in itertools.islice(remaining, room)}
            if not pending:
                return
            done, pending = wait(pending, return_when="FIRST_COMPLETED")
            yield from (task.result() for task in done)
    finally:
        for task in pending:
            task.cancel()


def hand_in(plan: Plan, chunk: Chunk, results: Results, stage: Stage | None) -> Done:
    """Package a chunk's results, and write them to files first if the sweep has a store."""
    if stage is None:
        return Done(chunk, results, {})
    return Done(chunk, {"status": results["status"]}, stage(plan.region(chunk), results))
