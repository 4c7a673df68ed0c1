"""Compile a kernel with NVIDIA Warp, and launch it from a JAX program."""

import functools
import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import warp as wp
from jax import Array

from jaxou.native.cuda.plans import CudaKernel, Launch
from jaxou.native.task import Slot, Task

_SOURCES = Path(__file__).resolve().parents[1]
_SLOTS = 6  # of operands, and of results, in `Call`
_MOST_SCRATCH = 2**28  # bytes


class LaunchSettings(NamedTuple):
    """What differs between a device and its emulation, and between tests of that."""

    most_threads: int = 2**20
    """The size of the largest launch. Its teams take several items each, one after the other."""
    order: int = 1
    """An odd number that permutes the fibers of a block, and so the order in which they run."""
    preamble: str = ""
    """C++ that comes before jaxou's."""


def start(emulated: bool) -> None:
    """Start Warp without its banner."""
    with wp.ScopedLogLevel(wp.LOG_WARNING), _without_stderr() if emulated else nullcontext():
        wp.init()
    if emulated:
        wp.config.enable_cpu_blocks = True


@contextmanager
def _without_stderr() -> Iterator[None]:
    """Warp's C++ complains of a missing driver, and no setting stops it. Emulation needs none."""
    kept = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


class Compiled:
    """A kernel of Warp's that calls one of jaxou's, for arrays of the given types."""

    def __init__(
        self,
        kernel: CudaKernel,
        body: str,
        operands: Sequence[Any],
        results: Sequence[Any],
        head: str,
    ) -> None:
        dtype = np.dtype(results[0])
        self.block, self.shared_bytes = (
            kernel.block(dtype.itemsize),
            kernel.shared_bytes(dtype.itemsize),
        )
        # Shared memory limits how many blocks a core holds, so threads may take all registers.
        self.bounds = self.block, 4 if kernel.refines else 1
        # Warp tells functions apart by their names alone.
        digest = hashlib.sha256(f"{head}{body}{operands}{results}".encode()).hexdigest()
        self.name = f"jaxou_{kernel.name}_{digest[:12]}"
        # The signature has a fixed length. The slots that are not used hold a few integers.
        padded = [[*x, *[np.int32] * (_SLOTS - len(x))] for x in (operands, results)]
        given, found = ([wp.array3d(dtype=wp.dtype_from_numpy(x)) for x in xs] for xs in padded)
        self.function = self._define(body, head, wp.dtype_from_numpy(dtype), given, found)
        self.in_place = kernel.refines and bool(kernel.parameters[1])
        """Whether it updates the results of an earlier launch."""
        self.call = wp.jax_kernel(
            self.function,
            num_outputs=_SLOTS + 1,
            in_out_argnames=[f"y{k}" for k in range(len(results) * self.in_place)],
            module_preload_mode=wp.JaxModulePreloadMode.NONE,
            block_dim=self.block,
        )

    def load(self, devices: Sequence[Any]) -> None:
        """Compile the kernel, or take it from Warp's cache on disk."""
        with wp.ScopedLogLevel(wp.LOG_WARNING):
            wp.load_module(self.function.module, [*devices], block_dim=self.block)

    def _define(self, body: str, head: str, entry: Any, X: list[Any], Y: list[Any]) -> Any:
        shared_size = self.shared_bytes // wp.types.type_size_in_bytes(entry)
        Options, Scratch = wp.array3d(dtype=wp.int32), wp.array(dtype=entry)
        Shared = wp.tile[entry, shared_size]

        def native(
            thread: int, threads: int, order: int, options: Options,
            shared: Shared, scratch: Scratch,
            x0: X[0], x1: X[1], x2: X[2], x3: X[3], x4: X[4], x5: X[5],
            y0: Y[0], y1: Y[1], y2: Y[2], y3: Y[3], y4: Y[4], y5: Y[5],
        ) -> None: ...  # fmt: skip

        native.__name__ = native.__qualname__ = f"{self.name}_body"
        run = wp.func_native(body)(native)

        def launch(
            threads: int, order: int, options: Options,
            x0: X[0], x1: X[1], x2: X[2], x3: X[3], x4: X[4], x5: X[5],
            y0: Y[0], y1: Y[1], y2: Y[2], y3: Y[3], y4: Y[4], y5: Y[5],
            scratch: Scratch,
        ) -> None:  # fmt: skip
            shared = wp.tile_empty(shape=(shared_size,), dtype=entry, storage="shared")
            run(
                wp.tid(), threads, order, options, shared, scratch,
                x0, x1, x2, x3, x4, x5, y0, y1, y2, y3, y4, y5,
            )  # fmt: skip

        launch.__name__ = launch.__qualname__ = self.name
        folders = [_SOURCES, _SOURCES / "cuda"]
        build = wp.ModuleBuildOptions(
            extra_cuda_include_dirs=folders,
            extra_cpu_include_dirs=folders,
            extra_cuda_preamble=head,
            extra_cpu_preamble=head,
            extra_build_dependencies=[
                file
                for folder in ("core", "cuda")
                for file in sorted((_SOURCES / folder).rglob("*.h"))
            ],
        )
        options = {
            "extra_build_options": build,
            "enable_backward": False,
            "block_dim": self.block,
            # The sums in twice the precision need every rounding to stay where it is written.
            "fuse_fp": False,
            "fast_math": False,
        }
        return wp.kernel(
            launch,
            module="unique",
            module_options=options,
            launch_bounds=self.bounds,
            grid_stride=False,
        )


_compiled = functools.cache(Compiled)


def compiled(kernel: CudaKernel, task: Task, settings: LaunchSettings) -> Compiled:
    """The kernel for a task, which it shares with all tasks that lead to the same C++."""

    def buffers(letter: str, slots: Sequence[Slot]) -> str:
        listed = []
        for name, slot in ((f"{letter}{k}", slot) for k, slot in enumerate(slots)):
            rows, columns = (
                slot.matrix if kernel.fixed else (f"{name}.shape[1]", f"{name}.shape[2]")
            )
            size = f"Index{{{name}.shape[0]}} * {rows} * {columns}"
            listed.append(f"{{{name}.data, {size}, {rows}, {columns}, {slot.dtype.itemsize}}}")
        return f"{{{{{', '.join(listed)}}}}}"

    options = task.options if kernel.fixed else [f"options.data[{k}]" for k in range(5)]
    parameters = ", ".join(["JAXOU_ENTRY", *(str(x).lower() for x in kernel.parameters)])
    body = f"""
        using namespace jaxou;
        const Call call{{
            {buffers("x", task.operands)},
            {buffers("y", task.results)},
            {len(task.operands)}, {len(task.results)}, {{{{{", ".join(map(str, options))}}}}}}};
        const int place = shuffled(thread, order);
        Team team(place, threads, shared.data.ptr, scratch.data, scratch.shape[0]);
        jaxou::{kernel.name}<{parameters}>(team, call);
    """
    macros = {
        "ENTRY": "double" if task.dtype == np.float64 else "float",
        "ROWS": kernel.team[0],
        "COLUMNS": kernel.team[1],
        "SHARED": kernel.shared_of_team(),
        "IN_SHARED": int(kernel.shared > 0),
        "ROLLED": int(kernel.rolled),
        "COMPACT": int(kernel.refines),
    }
    head = "".join(f"#define JAXOU_{name} {value}\n" for name, value in macros.items())
    head += f'{settings.preamble}\n#include "cuda/kernels.h"\n'
    operands, results = (tuple(x.dtype for x in slots) for slots in (task.operands, task.results))
    return _compiled(kernel, body, operands, results, head)


def launch(
    step: Launch,
    task: Task,
    settings: LaunchSettings,
    items: int,
    operands: Sequence[Array],
    earlier: Sequence[Array] = (),
) -> Sequence[Array]:
    """The results of one launch, or the earlier ones as it has updated them.

    Each array has the shape (items, rows, columns), with one item if it is shared.
    """
    kernel = compiled(step.kernel, task, settings)
    teams = min(items, settings.most_threads // step.kernel.threads)
    teams = min(teams, _MOST_SCRATCH // max(step.scratch * task.dtype.itemsize, 1))
    threads = max(-(-teams * step.kernel.threads // kernel.block), 1) * kernel.block
    shapes = [(items, *slot.matrix) for slot in task.results]
    sizes: dict[str, Any] = {f"y{k}": (1, 1, 1) for k in range(_SLOTS)}
    sizes |= {f"y{k}": shape for k, shape in enumerate(shapes)}
    sizes["scratch"] = max(threads // step.kernel.threads * step.scratch, 1)
    options = np.array([*task.options, *[0] * 5][:5], np.int32).reshape(1, 1, 5)
    arrays = [*operands, *[options] * (_SLOTS - len(operands)), *earlier]
    results = kernel.call(
        threads, settings.order, options, *arrays, launch_dims=threads, output_dims=sizes
    )
    return results[: len(shapes)]
