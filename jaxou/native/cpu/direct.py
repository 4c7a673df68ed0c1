"""Run a kernel of the CPU on NumPy arrays, without XLA. The GPU's code calls on it that way."""

import ctypes
from collections.abc import Sequence

import numpy as np

from jaxou.native.cpu import library
from jaxou.native.task import Slot, Task


class _Buffer(ctypes.Structure):
    """`Buffer` in core/call.h."""

    _fields_ = (
        ("data", ctypes.c_void_p),
        ("size", ctypes.c_longlong),
        ("rows", ctypes.c_int),
        ("columns", ctypes.c_int),
        ("width", ctypes.c_uint),
    )


class _Call(ctypes.Structure):
    """`Call` in core/call.h."""

    _fields_ = (
        ("operands", _Buffer * 6),
        ("results", _Buffer * 6),
        ("operand_count", ctypes.c_int),
        ("result_count", ctypes.c_int),
        ("options", ctypes.c_int * 5),
    )


def run(task: Task, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results for real operands, with the items on the first axis unless they share one."""

    def buffers(slots: Sequence[Slot], arrays: Sequence[np.ndarray]) -> tuple[_Buffer, ...]:
        pairs = zip(slots, arrays, strict=True)
        return tuple(_Buffer(x.ctypes.data, x.size, *slot.matrix, x.itemsize) for slot, x in pairs)

    given = [np.ascontiguousarray(x, s.dtype) for x, s in zip(operands, task.operands, strict=True)]
    results = [np.empty((len(given[0]), *slot.shape), slot.dtype) for slot in task.results]
    arrays = buffers(task.operands, given), buffers(task.results, results)
    call = _Call(*arrays, len(given), len(results), task.options)
    function = library.loaded()["jaxou_run"]
    function.restype = ctypes.c_char_p
    letter = ctypes.c_char(b"d" if task.dtype == np.float64 else b"s")
    if cause := function(task.name.encode(), letter, ctypes.byref(call)):
        raise RuntimeError(cause.decode())
    return results
