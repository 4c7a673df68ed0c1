"""Cut a sweep into chunks that fit in memory, and compute them one by one."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxou.base import runtime
from jaxou.base.status import Status
from jaxou.sweeping.grid.product import Block, block_extent
from jaxou.sweeping.plan.calls import ModelFunction, constructor_of, is_named_model
from jaxou.sweeping.plan.checked import CheckedSweep
from jaxou.sweeping.plan.program import USER_CODE, Program, shared_program
from jaxou.sweeping.plan.settings import Settings

# However large the budget, a long sweep has this many chunks, to show progress and to share out.
_STEPS, _SMALLEST_STEP = 64, 256
_FILLS_A_GPU = 2**16  # evaluations; with fewer, it mostly waits for its launches


class Chunk(NamedTuple):
    """A block of the grid, at one position along N or, with None, at all the sizes it has."""

    block: Block
    position: int | None


class Plan(CheckedSweep):
    """A sweep with its chunks, and the programs that compute them, compiled on first use."""

    def __init__(
        self,
        model: ModelFunction,
        given: Mapping[str, Any],
        observables: object,
        gradients: str | Sequence[str],
        method: str,
        memory: int,
    ) -> None:
        self.settings = Settings.current()
        with self.settings.applied():
            super().__init__(model, given, observables, gradients, method)
            self._choose_chunks(memory)
        self.recipe = (model, given, self.outputs.observables, gradients, method, memory)
        """What another process needs to make the same plan."""

    def _choose_chunks(self, memory: int) -> None:
        model, outputs = self.model, self.outputs
        self.buckets = self.make_buckets(padded=self._is_built_in)
        shortcuts = [
            x.shortcut_of(kind, outputs.method) for x in outputs.observables for kind in self._kinds
        ]
        in_one_pass = self._is_built_in and constructor_of(model).any_size and "N" in self.grid.axes
        self._make_programs(in_one_pass and all(x and x.all_sizes for x in shortcuts))

        self._limit = max(1, memory // self._bytes_per_point())
        evaluations = self.size // len(self.all_sizes or [None])
        step = max(_SMALLEST_STEP if runtime.on_cpu() else _FILLS_A_GPU, evaluations // _STEPS)
        self.block_shape = self.grid.block_shape(min(self._limit, step))
        """The extent of a chunk along each dimension but N."""

    def _make_programs(self, in_one_pass: bool) -> None:
        self.all_sizes = tuple(sorted(N for N in self.variables if N)) if in_one_pass else None
        """The sizes, increasing, if the model gives them all in one pass."""
        # A user's function may read globals that change, so its programs are never reused.
        make = shared_program if is_named_model(self.model) and self._is_built_in else Program
        builds = {bucket.build for bucket in self.buckets.values()}
        programs = {build: make(self.outputs, build, self.all_sizes) for build in builds}
        self._programs = {N: programs[bucket.build] for N, bucket in self.buckets.items()}

    def use_chunks(self, extents: Mapping[str, int]) -> None:
        """Cut the grid as a store or another process has done, perhaps one size at a time."""
        self.block_shape = {dim: extents.get(dim, n) for dim, n in self.block_shape.items()}
        if self.all_sizes and extents.get("N") == 1 < len(self.grid.sizes):
            self._make_programs(in_one_pass=False)

    @property
    def chunk_shape(self) -> dict[str, int]:
        """The extent of a chunk along each dimension of the grid."""
        along_N = {"N": len(self.grid.sizes) if self.all_sizes else 1}
        return {dim: (self.block_shape | along_N)[dim] for dim in self.grid.axes}

    def chunks(self) -> Iterator[Chunk]:
        """Every chunk, made one at a time. Those at the far edges may be smaller."""
        shape, lengths = self.block_shape, self.grid.shape
        counts = [math.ceil(lengths[dim] / extent) for dim, extent in shape.items()]
        whole = self.all_sizes or self.grid.listed_sizes
        for position in [None] if whole else range(len(self.grid.sizes)):
            for box in np.ndindex(*counts):
                starts = {dim: i * shape[dim] for dim, i in zip(shape, box, strict=True)}
                block = {d: slice(x, min(x + shape[d], lengths[d])) for d, x in starts.items()}
                yield Chunk(block, position)

    def region(self, chunk: Chunk) -> tuple[slice, ...]:
        """Where a chunk lies along each dimension of the grid."""
        first = chunk.position or 0
        along_N = slice(first, first + self.chunk_shape.get("N", 1))
        return tuple((chunk.block | {"N": along_N})[dim] for dim in self.grid.axes)

    def compute(self, chunk: Chunk, device: Any = None) -> dict[str, np.ndarray]:
        """Compute each variable on a chunk, with its dimensions in the order of the result."""
        grid, extent = self.grid, block_extent(chunk.block)
        index, count = grid.indices(chunk.block), math.prod(extent)
        if grid.listed_sizes:
            sizes = np.array(grid.sizes[chunk.block["point"]])[index["point"] - index["point"][0]]
            flat = {name: self._blank(name, (count, 1)) for name in self.own_dims}
            for N in np.unique(sizes).tolist():
                rows = np.flatnonzero(sizes == N)
                members = {dim: i[rows] for dim, i in index.items()}
                for name, values in self.at_size(members, len(rows), N, device).items():
                    flat[name][rows] = values
        else:
            flat = self.at_size(index, count, grid.sizes[chunk.position or 0], device)
        boxes = {name: x.reshape(extent + x.shape[1:]) for name, x in flat.items()}
        if "N" not in grid.axes:
            return {name: x.squeeze(len(extent)) for name, x in boxes.items()}
        return {k: np.moveaxis(x, len(extent), [*grid.axes].index("N")) for k, x in boxes.items()}

    def _blank(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """An array for a variable at points of that shape, filled with NaN or NOT_RUN."""
        own = tuple(self.dimensions[name][dim] for dim in self.own_dims[name])
        return np.full(
            shape + own, Status.NOT_RUN if name == "status" else np.nan, self.dtypes[name]
        )

    def at_size(
        self, index: Mapping[str, np.ndarray], count: int, N: int | None, device: Any
    ) -> dict[str, np.ndarray]:
        """Compute each variable at these points of one size, with the axes (point, N, its own).

        The host has to keep up with a GPU, so the results are copied only where they must be.
        """
        batches, own, flat = [*self._batches(index, count, N, device)], self._own_sizes(N), {}
        for name, dims in self.own_dims.items():
            parts = [batch[name] for batch in batches]
            values = np.concatenate(parts) if len(parts) > 1 else parts[0]
            values = values.astype(self.dtypes[name], copy=False)
            if not self.all_sizes:
                values = values[:, None, *(slice(own[dim]) for dim in dims)]
            elif self.all_sizes != tuple(self.grid.sizes):
                values = values.take(np.searchsorted(self.all_sizes, self.grid.axes["N"]), axis=1)
            lacking = [(0, self.dimensions[name][dim] - own[dim]) for dim in dims]
            if np.any(lacking):
                values = np.pad(values, [(0, 0), (0, 0), *lacking], constant_values=np.nan)
            flat[name] = values
        return flat

    def _batches(
        self, index: Mapping[str, np.ndarray], count: int, N: int | None, device: Any
    ) -> Iterator[dict[str, np.ndarray]]:
        """Run the points in batches of one size, which halves if the device runs out of memory."""
        done = 0
        while done < count:
            kinds = len(self.variables) if self.grid.listed_sizes else 1
            size = min(self._limit, math.ceil(math.prod(self.block_shape.values()) / kinds))
            spare = (0, max(done + size - count, 0))
            batch = {dim: np.pad(i[done : done + size], spare, "edge") for dim, i in index.items()}
            points, arguments = self.grid.take(batch, N, size)
            try:
                with self.settings.applied():
                    with USER_CODE:
                        prepared = self.buckets[N].prepare(N, points)
                    results = self._programs[N](device, np.int32(N or 0), prepared, arguments)
            except jax.errors.JaxRuntimeError as error:
                if size == 1 or not re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error)):
                    raise
                self._limit = min(self._limit, size // 2)
                continue
            yield {name: values[: count - done] for name, values in results.items()}
            done += size

    def _bytes_per_point(self) -> int:
        """The memory that one point needs at the largest size. Raises if it cannot fit."""
        N = max(self.variables, key=self.variables.__getitem__)
        bucket, own, outputs = self.buckets[N], self._own_sizes(N), self.outputs
        point, arguments = self.grid.corner(N)
        process = jax.eval_shape(bucket.build, np.int32(N or 0), bucket.prepare(N, point))
        directions = sum((point | arguments)[name].size for name in outputs.gradients)
        work = 0
        for wanted in outputs.observables:
            wanted.check_memory(outputs.method, process)
            copies = 1 + (directions if wanted.dims else 2 * bool(directions))
            work = max(work, copies * process._workspace(wanted.name, outputs.method))
        inputs = sum(x.size for x in point.values())
        results = sum(math.prod(own[dim] for dim in dims) for dims in self.own_dims.values())
        passes = len(self.all_sizes or [N])
        return (work + 2 * (inputs + results)) * passes * self.grid.dtype.itemsize
