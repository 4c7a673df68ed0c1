"""Decide whether a task runs on the CUDA kernels: on a GPU, or emulated on the CPU."""

import functools
import importlib.metadata
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxou.base import runtime
from jaxou.native import choice
from jaxou.native.cpu import library
from jaxou.native.cuda import plans, trial
from jaxou.native.task import Slot, Task

WARP_VERSIONS = (1, 20, 1), (1, 21)
"""The lowest version that is accepted and the first that is not, as in the extra `cuda13`."""

A100_SHARED_MEMORY = 163 * 1024
"""The bytes of shared memory that a block may have on an A100, and in the emulation."""

Function = Callable[..., Sequence[Array]]


class _NoCudaError(Exception):
    """Says why the CUDA kernels cannot run here."""


class Loader:
    """The CUDA kernels on some devices. One fault turns them all off for this process."""

    def __init__(self, devices: Sequence[Any], insist: bool) -> None:
        self.devices, self.insist = devices, insist
        self.emulated = devices[0].platform == "cpu"
        self.obstacle: str | None = None
        self._tried: set[object] = set()
        self._lock = threading.Lock()

    def find(self, task: Task) -> Function | None:
        """The function from a task's operands to its results, or None for the portable code."""
        if plans.plan(task, 2**30) is None:  # Warp need not even be imported
            return None
        with self._lock:
            is_news = self.obstacle is None
            function = self._attempt(task)
        if self.obstacle and self.insist:
            raise RuntimeError(
                f"{choice.VARIABLE}={choice.chosen()} cannot be used: {self.obstacle}"
            )
        if self.obstacle and is_news:
            warnings.warn(
                f"jaxou is using its slower portable code on the GPU, since {self.obstacle}. The "
                f"answers are the same. {choice.VARIABLE}=portable hides this warning, and "
                f"{choice.VARIABLE}=cuda makes it an error.",
                RuntimeWarning,
                stacklevel=2,
            )
        return function

    def __str__(self) -> str:
        """The back end, after a trial of one small kernel."""
        matrix, number = Slot((2, 2), np.dtype(float)), Slot((), np.dtype(float))
        results = matrix, Slot((), np.dtype(np.int8)), number
        with self._lock:
            self._attempt(Task("solve", (matrix, matrix), results, (0,) * 5))
        if self.obstacle:
            return f"{'none' if self.insist else 'portable'} ({self.obstacle})"
        name = "emulated CUDA" if self.emulated else "CUDA"
        return (
            f"{name} (Warp {importlib.metadata.version('warp-lang')}; a trial agrees with the CPU)"
        )

    def _attempt(self, task: Task) -> Function | None:
        try:
            return None if self.obstacle else self._prepare(task)
        except _NoCudaError as error:
            self.obstacle = str(error)
        except Exception as error:  # whatever it is, the portable code may still work
            self.obstacle = f"its kernel {task.name!r} failed ({type(error).__name__}: {error})"
        return None

    def _prepare(self, task: Task) -> Function | None:
        places = self._places
        from jaxou.native.cuda import host, launch, program

        # A few blocks are enough for fibers, and each team then takes many items.
        settings = (
            launch.LaunchSettings(most_threads=512) if self.emulated else launch.LaunchSettings()
        )
        room = (
            A100_SHARED_MEMORY
            if self.emulated
            else min(x.max_shared_memory_per_block for x in places)
        )
        if (plan := plans.plan(task, room)) is None:
            return None
        kernels = tuple(program.kernels(plan, task, settings))
        if kernels not in self._tried:
            for kernel in kernels:
                kernel.load(places)
            if not self._tried:
                host.load(places)
            alone = plan._replace(needs_cpu=False)
            whole = plan._replace(needs_cpu=plan.needs_cpu or task.name == "chain")

            def run(example: Task, *operands: Array) -> list[Sequence[Array]]:
                stages = alone._replace(again=None), alone, whole
                return [program.run(stage, example, settings, *operands) for stage in stages]

            for kind, device in {x.device_kind: x for x in self.devices}.items():
                if found := trial.mismatch(run, task, device):
                    raise _NoCudaError(
                        f"in a trial of its kernel {task.name!r} on the {kind}, {found}"
                    )
            self._tried.add(kernels)
        return partial(program.run, plan, task, settings)

    @functools.cached_property
    def _places(self) -> list[Any]:
        """The devices, as Warp knows them."""
        if obstacle := library.backend().obstacle:
            raise _NoCudaError(
                f"its CUDA kernels need those of the CPU beside them, and {obstacle}"
            )
        _check_version()
        import warp

        from jaxou.native.cuda import launch

        launch.start(self.emulated)
        if self.emulated:
            return [warp.get_device("cpu")]
        driver, needed = warp.get_cuda_driver_version(), warp.get_cuda_toolkit_version()
        if not warp.is_cuda_available():
            raise _NoCudaError(
                f"the driver supports only CUDA {driver[0]}.{driver[1]}, and Warp needs {needed[0]}"
                if driver and needed and driver[0] < needed[0]
                else "Warp finds no CUDA device"
            )
        return [warp.device_from_jax(device) for device in self.devices]


def _check_version() -> None:
    remedy = 'install jaxou with the extra "cuda13"'
    try:
        version = importlib.metadata.version("warp-lang")
    except importlib.metadata.PackageNotFoundError:
        raise _NoCudaError(f"the package warp-lang is missing; {remedy}") from None
    if not WARP_VERSIONS[0] <= runtime.version_numbers(version) < WARP_VERSIONS[1]:
        raise _NoCudaError(f"its kernels have not been tested with warp-lang {version}; {remedy}")


_CHOSEN = choice.chosen()


@functools.cache
def for_platform(platform: str) -> Loader | None:
    """The CUDA kernels for programs on "cuda" or "cpu", or None if those are not to use them."""
    if platform == "cpu" and _CHOSEN == "emulated":
        return Loader(jax.local_devices(backend="cpu"), insist=True)
    if _CHOSEN == "portable" or (platform == "cpu" and _CHOSEN != "cuda"):
        return None
    try:
        devices = jax.local_devices(backend="cuda")
    except RuntimeError:  # a program for a GPU that is elsewhere, where no kernel can be tried
        if _CHOSEN != "cuda":
            return None
        raise RuntimeError(
            f"{choice.VARIABLE}=cuda cannot be used: JAX sees no NVIDIA GPU"
        ) from None
    return Loader(devices, insist=_CHOSEN == "cuda") if platform == "cuda" else None
