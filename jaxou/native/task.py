"""What a native kernel is asked to do, whatever the size of the batch and wherever it runs."""

from typing import NamedTuple

import numpy as np

UNSETTLED = -3
"""The status of an item that a kernel passes on to a more thorough one, as in core/status.h."""


class Slot(NamedTuple):
    """One operand or result."""

    shape: tuple[int, ...]
    """The shape of one item."""
    dtype: np.dtype
    shared: bool = False
    """Whether all items share the array, which then has no axis for the batch."""

    @property
    def matrix(self) -> tuple[int, int]:
        """The same shape with two axes, as the C++ sees it."""
        rows, columns = (1, 1, *self.shape)[-2:]
        return rows, columns


class Task(NamedTuple):
    name: str
    """The name of the kernel, as in `define_kernel`."""
    operands: tuple[Slot, ...]
    results: tuple[Slot, ...]
    options: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        """The type of the kernel's arithmetic."""
        return self.results[0].dtype
