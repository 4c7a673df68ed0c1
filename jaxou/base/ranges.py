"""A range that is too long to hold as an array, such as the seeds of 10⁸ draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_LONG = 2**16


@dataclass(frozen=True)
class LongRange:
    """Integers that are indexed like a 1-D array, and become one only if NumPy asks for it."""

    integers: range
    ndim, dtype = 1, np.dtype(np.int64)

    def __len__(self) -> int:
        return len(self.integers)

    @property
    def size(self) -> int:
        return len(self)

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.integers.start + self.integers.step * (np.asarray(index) % len(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.arange(self.integers.start, self.integers.stop, self.integers.step, dtype=dtype)


def long_range(value: object) -> Any:
    """A `LongRange` if the value is a long range, and otherwise None."""
    return LongRange(value) if isinstance(value, range) and value[_LONG:] else None
