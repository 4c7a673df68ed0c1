"""How much a file may hold once it is unpacked, and how a damaged one is reported."""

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
"""Numbers in a recording. Its text is never held whole, so it may be far longer too."""
MOST_RECORDED_TEXT = 8 * 10**9

_most = contextvars.ContextVar("most_numbers", default=MOST_NUMBERS)


class RefusedError(ValueError):
    """A fault that a reader has put into words, unlike one that a library stumbled on."""


def most_numbers() -> int:
    return _most.get()


@contextlib.contextmanager
def for_recordings() -> Iterator[None]:
    """Raise the limit for every reader."""
    token = _most.set(MOST_RECORDED)
    try:
        yield
    finally:
        _most.reset(token)


def check_size(shape: Iterable[int], itemsize: int = 8, what: str = "its shape") -> None:
    """An item wider than a complex number counts as several."""
    shape = tuple(map(int, shape))
    if math.prod(shape) * max(1, -(-itemsize // 16)) > most_numbers():
        raise RefusedError(f"{what} {shape} is over the limit of {most_numbers():,} numbers")


def check_text(size: int, what: str = "text") -> None:
    if size > MOST_TEXT:
        limit = runtime.format_bytes(MOST_TEXT)
        raise RefusedError(f"{what} is limited to {limit}; save it as .npy")


@contextlib.contextmanager
def reporting_damage() -> Iterator[None]:
    """The libraries fail on a damaged file in every possible way, and warn of what is not read."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (RefusedError, ColumnError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise RefusedError(f"the file is damaged ({cause:.200})") from None
