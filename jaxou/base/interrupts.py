"""Answer Ctrl-C while waiting for a result, and stop the kernels that are computing it."""

import time
from collections.abc import Callable

from jax import Array

SWITCHES: list[Callable[[bool], object]] = []
"""A back end that can be interrupted adds a function here. Its calls fail while that is set."""


def wait_for(result: Array) -> None:
    """Wait until a result is ready. Converting it to NumPy would also wait, but deaf to Ctrl-C."""
    try:
        result.block_until_ready()
    except KeyboardInterrupt:
        stop_kernels()
        raise


def stop_kernels() -> None:
    """Make the running kernels fail, and those that their programs are about to start."""
    try:
        for switch in SWITCHES:
            switch(True)
        time.sleep(0.1)
    finally:
        for switch in SWITCHES:
            switch(False)
