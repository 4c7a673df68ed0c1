"""Find the native kernels for this processor, and make them known to XLA."""

import ctypes
import functools
import hashlib
import os
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib.version

from jaxou.base import interrupts, limits, runtime
from jaxou.native import blas
from jaxou.native.choice import INSTRUCTION_SETS, VARIABLE, chosen

TARGET = "jaxou_kernel"
"""The name under which XLA calls every kernel."""


class Backend(NamedTuple):
    """What runs on the CPU."""

    instruction_set: str | None
    """None for the portable code."""
    obstacle: str | None = None
    """Why the native kernels are not used, unless that was asked for."""
    lacking: str | None = None
    """What to do if this processor could run faster kernels than were built."""

    def __str__(self) -> str:
        if self.instruction_set and self.lacking:
            return f"native ({self.instruction_set}; {self.lacking})"
        if self.instruction_set:
            return f"native ({self.instruction_set})"
        return f"portable ({self.obstacle or f'{VARIABLE}=portable'})"


class _UnusableError(Exception):
    """Says why the native kernels cannot run here."""


@functools.cache
def load() -> Backend:
    """Load the kernels, once, without starting XLA, whose options may have yet to be set."""
    wanted = chosen()
    if wanted == "portable":
        return Backend(None)
    try:
        return _load(wanted)
    except (_UnusableError, OSError) as error:
        return _fall_back(str(error))


@functools.cache
def backend() -> Backend:
    """Offer the loaded kernels to XLA, which accepts those of an old jaxlib only for a time."""
    if not load().instruction_set:
        return load()
    # A running back end raises at once. One that has yet to start would fail to, for all of JAX.
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX is confined to GPUs, whose code calls the kernels without XLA
        return load()
    try:
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(loaded()[TARGET]), platform="cpu")
    except jax.errors.JaxRuntimeError:
        return _fall_back(_other_jaxlib(loaded()))
    return load()


def _fall_back(obstacle: str) -> Backend:
    if chosen() != "auto":
        raise ImportError(f"{VARIABLE}={chosen()} cannot be used: {obstacle}") from None
    return Backend(None, obstacle)


@functools.cache
def loaded() -> ctypes.CDLL:
    """The library of the kernels that `load` has chosen."""
    return ctypes.CDLL(str(_path(str(load().instruction_set))))


@functools.cache
def warn_if_missing() -> None:
    """Say once that the CPU runs slower code than it could, unless the user has chosen that."""
    if lacking := backend().lacking:
        warnings.warn(
            f"jaxou is using its slower kernels: {lacking}.", RuntimeWarning, stacklevel=2
        )
    if obstacle := backend().obstacle:
        remedy = (
            "For the fast one, install GCC or Clang and repeat jaxou's `pip install` with "
            "--force-reinstall --no-deps --no-cache-dir"
        )
        if "built for jaxlib" in obstacle:  # pip would build for the oldest jaxlib again
            remedy = (
                "For the fast one, install scikit-build-core and repeat jaxou's `pip install` with "
                "--no-build-isolation --force-reinstall --no-deps --no-cache-dir"
            )
        if sys.platform == "win32":
            remedy = "The fast one cannot be built on Windows, but it can under WSL"
        warnings.warn(
            f"jaxou is using its slower portable solver, since {obstacle}. The answers are the "
            f"same. {remedy}. {VARIABLE}=portable hides this warning.",
            RuntimeWarning,
            stacklevel=2,
        )


def instruction_sets() -> list[str]:
    """The instruction sets that this processor has and that were built, from slow to fast."""
    return [name for name in _supported() if _path(name).exists()]


def _supported() -> tuple[str, ...]:
    baseline = ctypes.CDLL(str(_path("baseline")))
    _check_origin(baseline)
    return INSTRUCTION_SETS[: baseline.jaxou_instruction_sets()]


def _load(wanted: str) -> Backend:
    supported = _supported()
    best = wanted if wanted in INSTRUCTION_SETS else supported[-1]
    if best not in supported:
        raise _UnusableError(f"this processor has only {' and '.join(supported)}")
    name = [x for x in supported[: supported.index(best) + 1] if _path(x).exists()][-1]
    lacking = None
    if name != best:
        lacking = (
            f"the kernels for {best} were not built, since jaxou was installed on another "
            "processor. For those, install it with -C cmake.define.JAXOU_ALL_PROCESSORS=ON"
        )
    library = ctypes.CDLL(str(_path(name)))
    if not (routines := blas.find()):
        raise _UnusableError("this SciPy's BLAS does not take 32-bit integers")
    for routine, address in routines.addresses.items():
        library.jaxou_link(routine.encode(), ctypes.c_void_p(address))
    library.jaxou_limit_threads(limits.cores())
    library.jaxou_limit_blas_callers(routines.most_callers)
    interrupts.SWITCHES.append(library.jaxou_interrupt)
    return Backend(name, lacking=lacking)


def _path(instruction_set: str) -> Path:
    """Python started in a checkout imports that, while its kernels lie where pip put them."""
    for folder in [Path(__file__).parent, *(Path(entry, "jaxou/native/cpu") for entry in sys.path)]:
        if os.path.isfile(folder / "libjaxou_baseline.so"):  # noqa: PTH113, which never raises
            return folder.resolve() / f"libjaxou_{instruction_set}.so"
    raise _UnusableError("its C++ kernels were not built when it was installed")


def _text(function: Any) -> str:
    function.restype = ctypes.c_char_p
    return function().decode()


def _other_jaxlib(library: ctypes.CDLL) -> str:
    built = _text(library.jaxou_built_for_jaxlib)
    return (
        f"its C++ kernels were built for jaxlib {built}, and this is {jaxlib.version.__version__}"
    )


def _check_origin(library: ctypes.CDLL) -> None:
    built, running = _text(library.jaxou_built_for_jaxlib), jaxlib.version.__version__
    if runtime.version_numbers(built) > runtime.version_numbers(running):
        raise _UnusableError(_other_jaxlib(library))
    here = Path(__file__).parent
    if not (here / "exports.cc").exists():  # only a checkout has the CPU's sources
        return
    files = (x for folder in (here.parent / "core", here) for x in folder.rglob("*"))
    sources = sorted((x for x in files if x.suffix in (".cc", ".h")), key=str)
    digests = "".join(hashlib.sha256(x.read_bytes()).hexdigest() for x in sources)
    if hashlib.sha256(digests.encode()).hexdigest() != _text(library.jaxou_source_digest):
        raise _UnusableError("its C++ sources have changed since they were built")
