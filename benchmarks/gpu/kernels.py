"""What jaxou's CUDA kernels cost on an A100: from its compiler, and from a run in emulation."""

import contextlib
import ctypes
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import warp as wp

from benchmarks.gpu.a100 import LIMITS
from benchmarks.gpu.cases import Work
from jaxou.native.cuda import launch, loader, plans, program
from jaxou.native.task import Task


class Resources(NamedTuple):
    registers: int
    spilled: int
    """Bytes of each thread that the compiler could not keep in registers."""
    shared: int
    """Bytes of a block."""
    occupancy: float
    """The share of a core's 64 warps that fit beside each other."""
    seconds: float
    """The processor time of compiling the C++ to machine code."""


class StandIn:
    """Takes the place of jaxou's loader, which would want to try each kernel on a device."""

    def __init__(self, settings: launch.LaunchSettings, hard_items: bool) -> None:
        self.settings, self.hard_items = settings, hard_items
        self.kernels: dict[str, launch.Compiled] = {}

    def find(self, task: Task) -> loader.Function | None:
        if (plan := plans.plan(task, loader.A100_SHARED_MEMORY)) is None:
            return None
        if not self.hard_items:
            plan = plan._replace(again=None, needs_cpu=False)
        self.kernels |= {x.name: x for x in program.kernels(plan, task, self.settings)}
        return partial(program.run, plan, task, self.settings)

    @contextlib.contextmanager
    def on(self, platform: str) -> Iterator[None]:
        launch.start(emulated=True)
        jax.clear_caches()
        with mock.patch.object(loader, "for_platform", {platform: self}.get):
            yield
        jax.clear_caches()


@cache
def resources(kernel: launch.Compiled) -> Resources:
    start = sum(os.times()[:4])
    with tempfile.TemporaryDirectory() as folder, wp.ScopedLogLevel(wp.LOG_WARNING):
        wp.compile_aot_module(kernel.function.module, arch=80, module_dir=folder, use_ptx=True)
        (file,) = Path(folder).rglob("*.ptx")
        # An assembler that is older than Warp's compiler refuses the version, but not the code.
        file.write_text(re.sub(r"\.version \S+", ".version 9.0", file.read_text()))
        command = [_assembler(), "-v", "-arch=sm_80", file, "-o", file.with_suffix(".cubin")]
        report = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    seconds = sum(os.times()[:4]) - start
    registers = max(map(int, re.findall(r"Used (\d+) registers", report)))
    spilled = sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))
    shared = kernel.shared_bytes + sum(map(int, re.findall(r"(\d+) bytes smem", report)))
    blocks = min(
        32,
        LIMITS["threads_per_core_limit"] // kernel.block,
        LIMITS["registers_per_core_limit"] // (8 * math.ceil(registers / 8) * kernel.block),
        LIMITS["shared_memory_per_core"] // (shared + 1024),  # CUDA keeps that much for each block
    )
    occupancy = blocks * kernel.block / LIMITS["threads_per_core_limit"]
    return Resources(registers, spilled, shared, occupancy, seconds)


def _assembler() -> str:
    folders = (str(Path(entry, "nvidia/cu13/bin")) for entry in sys.path)
    found = shutil.which("ptxas", path=":".join(folders)) or shutil.which("ptxas")
    return found or sys.exit("NVIDIA's assembler ptxas is missing. Install .[cuda13]")


_operations = ctypes.c_longlong()


def operations(work: Work) -> int:
    """The floating-point operations of a small batch, with those of threads that only wait."""
    preamble = f"#define JAXOU_TOTAL {ctypes.addressof(_operations)}\n"
    preamble += Path(__file__).with_name("counted.h").read_text()
    counting = StandIn(launch.LaunchSettings(most_threads=1, preamble=preamble), hard_items=False)
    _operations.value = 0
    with counting.on("cpu"), wp.ScopedLogLevel(wp.LOG_WARNING):
        jax.block_until_ready(jax.jit(work.function)(*work.arguments))
    return _operations.value
