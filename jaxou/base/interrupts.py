"""Answer Ctrl-C while waiting for a result, and stop the kernels that are computing it."""

import time
from collections.abc import Callable

import jax
from jax import Array, lax

SWITCHES: list[Callable[[bool], object]] = []
"""A back end that can be interrupted adds a function here. Its calls fail while that is set."""


def ballast(workspace: int) -> Array | None:
    """An idle result for a program that works on that many numbers, so that it can be waited for.

    XLA runs a program of under 1,000 operations in the calling thread, which then cannot answer
    Ctrl-C, and it does not count what the kernels do.
    """
    return lax.iota("float32", 1024) ** 2 if workspace > 10**6 else None


def wait_for(result: Array) -> None:
    """Wait until a result is ready. Converting it to NumPy would also wait, but deaf to Ctrl-C."""
    try:
        result.block_until_ready()
    except KeyboardInterrupt:
        stop_kernels(result)
        raise


def stop_kernels(abandoned: Array | None = None) -> None:
    """Make the running kernels fail, and those that start in the next moment.

    That moment lasts up to a second while an abandoned result has yet to reach its kernel.
    """
    try:
        for switch in SWITCHES:
            switch(True)
        for _ in range(10):
            time.sleep(0.1)
            if abandoned is None or not SWITCHES or _has_ended(abandoned):
                break
    finally:
        for switch in SWITCHES:
            switch(False)


def _has_ended(result: Array) -> bool:
    try:
        return result.is_ready()  # type: ignore[attr-defined]
    except jax.errors.JaxRuntimeError:
        return True
