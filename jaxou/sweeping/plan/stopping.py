"""Threads that give up their work soon after the caller has stopped waiting, as on Ctrl-C."""

import contextlib
import threading
from collections.abc import Iterator
from concurrent import futures

from jaxou.base import interrupts

_THIS = threading.local()
_GRACE = 0.3  # seconds; a compilation cannot be stopped, and ends in the background


def stop_if_abandoned() -> None:
    """Raise `CancelledError` in a thread of a pool whose caller has left."""
    if hasattr(_THIS, "abandoned") and _THIS.abandoned.is_set():
        raise futures.CancelledError


@contextlib.contextmanager
def thread_pool(threads: int) -> Iterator[futures.Executor]:
    """A pool whose unfinished tasks are abandoned on leaving the block."""
    abandoned = threading.Event()
    pool = futures.ThreadPoolExecutor(threads, "jaxou", setattr, (_THIS, "abandoned", abandoned))
    try:
        yield pool
    finally:
        abandoned.set()
        closing = threading.Thread(target=pool.shutdown, kwargs={"cancel_futures": True})
        closing.start()
        closing.join(_GRACE)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """On Ctrl-C, also end the native kernels of the tasks that were abandoned in this block."""
    try:
        yield
    except KeyboardInterrupt:
        if is_busy():
            interrupts.stop_kernels()
        raise


def is_busy() -> bool:
    """Whether an abandoned task is still running."""
    return any(thread.name.startswith("jaxou_") for thread in threading.enumerate())
