"""Limit how much a file may hold once it is unpacked, and report a damaged one."""

import contextlib
import contextvars
import math
import warnings
from collections.abc import Iterable, Iterator

from jaxou.base import runtime
from jaxou.recordings.columns import ColumnError

MOST_NUMBERS = 2**25
MOST_TEXT = 32 * 10**6
MOST_RECORDED = 2**28
"""A recording may hold this many numbers. Its text is never held whole, so it may be long too."""
MOST_RECORDED_TEXT = 8 * 10**9

_most = contextvars.ContextVar("most_numbers", default=MOST_NUMBERS)


class RefusedError(ValueError):
    """A reader raises this for a fault that it can name, so it is not reported as damage."""


def most_numbers() -> int:
    return _most.get()


@contextlib.contextmanager
def for_recordings() -> Iterator[None]:
    """Let every reader load as many numbers as a recording may have."""
    token = _most.set(MOST_RECORDED)
    try:
        yield
    finally:
        _most.reset(token)


def check_size(shape: Iterable[int], itemsize: int = 8, what: str = "its shape") -> None:
    """Refuse an array that is too large. An item of over 16 bytes counts as several."""
    shape = tuple(map(int, shape))
    if math.prod(shape) * max(1, -(-itemsize // 16)) > most_numbers():
        raise RefusedError(f"{what} {shape} is over the limit of {most_numbers():,} numbers")


def check_text(size: int, what: str = "text") -> None:
    if size > MOST_TEXT:
        limit = runtime.format_bytes(MOST_TEXT)
        raise RefusedError(f"{what} is limited to {limit}; save it as .npy")


@contextlib.contextmanager
def reporting_damage() -> Iterator[None]:
    """Report any failure of a format's library as a damaged file, and hide its warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (RefusedError, ColumnError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise RefusedError(f"the file is damaged ({cause:.200})") from None
