"""Give the CPU's kernels SciPy's BLAS and LAPACK, on one thread for each call.

BLAS's own threads would compete with those that share a batch, and their number would change the
bits of a result. But OpenBLAS has one count for the whole process, and the kernels run while Python
goes on, so lowering it even for a moment would race with `threadpoolctl`. The kernels therefore get
a copy of SciPy's OpenBLAS to themselves, and never change a setting that another thread can see.
"""

import contextlib
import ctypes
import functools
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

_ROUTINES = [kind + name for kind in "sdcz" for name in ("gemm", "gees", "getrf", "getrs", "potrf")]
_WITH_PTHREADS, _WITH_OPENMP = 1, 2


class Blas(NamedTuple):
    """What `cpu/lapack.cc` needs to know."""

    addresses: dict[str, int | None]
    """Those of the routines, and of any functions for the calling thread's own count of threads."""
    most_callers: int = 2**30
    """How many threads may be inside it at once."""


@functools.cache
def find() -> Blas | None:
    """SciPy's routines, or None if they do not take 32-bit integers."""
    from scipy.linalg import cython_blas, cython_lapack

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    if b" int *" not in name_of(capsules["dgemm"]):
        return None
    addresses = {name: address_of(capsules[name], name_of(capsules[name])) for name in _ROUTINES}
    shared = ctypes.CDLL(cython_blas.__file__)  # its symbols include those of what it links to
    for prefix in ("scipy_", ""):
        if hasattr(shared, f"{prefix}openblas_get_config"):
            return _openblas(shared, prefix, addresses)
    return Blas(addresses | _functions(shared, set_threads="MKL_Set_Num_Threads_Local"))


def _openblas(shared: ctypes.CDLL, prefix: str, addresses: dict[str, int | None]) -> Blas:
    describe = shared[f"{prefix}openblas_get_config"]
    describe.restype = ctypes.c_char_p
    limit = re.search(rb"MAX_THREADS=(\d+)", describe())
    threading, own = shared[f"{prefix}openblas_get_parallel"](), {}
    if threading == _WITH_OPENMP:
        own = _functions(
            shared, get_threads="omp_get_max_threads", set_threads="omp_set_num_threads"
        )
    elif threading == _WITH_PTHREADS and _can_copy(describe.__name__):
        with contextlib.suppress(OSError):  # the shared one gives the right answers too
            own = _functions(_copy_of(describe), **{x: f"{prefix}{x}_" for x in _ROUTINES})
    # One that was built without threads may have no locks either.
    return Blas(addresses | own, int(limit[1]) if limit else 1)


def _can_copy(symbol: str) -> bool:
    """A copy needs Linux, and would share the original's variables if those were global."""
    return hasattr(os, "memfd_create") and not hasattr(ctypes.CDLL(None), symbol)


def _copy_of(function: Any) -> ctypes.CDLL:
    """Load a second copy of the OpenBLAS that holds this function, with no threads of its own."""
    place = (ctypes.c_char_p * 4)()  # a Dl_info, which starts with the library's path
    ctypes.CDLL(None).dladdr(function, place)
    copy = os.memfd_create("jaxou-blas")  # it stays open, since the loader knows it by its number
    with open(copy, "wb", closefd=False) as file:
        file.write(Path(os.fsdecode(place[0] or b"")).read_bytes())
    variable = "OPENBLAS_NUM_THREADS"
    before, os.environ[variable] = os.environ.get(variable), "1"
    try:
        return ctypes.CDLL(f"/proc/self/fd/{copy}")
    finally:
        del os.environ[variable]
        os.environ.update({} if before is None else {variable: before})


def _functions(library: ctypes.CDLL, **symbols: str) -> dict[str, int | None]:
    """The addresses of these symbols, or none of them if the library lacks any."""
    if not all(hasattr(library, symbol) for symbol in symbols.values()):
        return {}
    return {name: ctypes.cast(library[x], ctypes.c_void_p).value for name, x in symbols.items()}
