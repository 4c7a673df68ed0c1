"""Cut a sweep into chunks that fit in memory, and compute them one by one."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxou.base import runtime
from jaxou.models.baths.sharing import SharingProcess, shared_sample
from jaxou.process.core import OUProcess
from jaxou.sweeping.grid.cases import Case
from jaxou.sweeping.grid.parameters import Index
from jaxou.sweeping.grid.product import Block, block_extent
from jaxou.sweeping.plan import moments
from jaxou.sweeping.plan.calls import ModelFunction, constructor_of, is_named_model
from jaxou.sweeping.plan.checked import CheckedSweep, Names
from jaxou.sweeping.plan.moments import Results
from jaxou.sweeping.plan.program import Program, shared_program
from jaxou.sweeping.plan.settings import Settings
from jaxou.sweeping.plan.stopping import stop_if_abandoned

# However large the budget, a long sweep has this many chunks, to show progress and to share out.
_STEPS, _SMALLEST_STEP = 64, 256
_FILLS_A_GPU = 2**16  # evaluations; with fewer, it mostly waits for its launches
_PROFILES_PER_BATH = 512  # where points share the matrices, each chunk solves once for each bath
# An average's chunks do not grow with its draws, and so neither does its memory. Where the result
# has many points, a chunk still takes some draws of each, which makes merging cheap.
_STEP_OF_AN_AVERAGE, _FEWEST_DRAWS = 64, 64  # the first is in units of the smallest step


class Chunk(NamedTuple):
    """A block of the grid, at one position along N or, with None, at all the sizes it has."""

    block: Block
    position: int | None
    number: int


class Plan(CheckedSweep):
    """A sweep with its chunks, and the programs that compute them, compiled on first use."""

    def __init__(
        self,
        model: ModelFunction,
        given: Mapping[str, Any],
        observables: object,
        gradients: Names,
        method: str,
        memory: int,
        average: Names = (),
    ) -> None:
        self.settings = Settings.current()
        with self.settings.applied():
            super().__init__(model, given, observables, gradients, method, average)
            self._choose_chunks(memory)
        self.recipe = (
            model,
            given,
            self.outputs.wanted,
            self.outputs.gradients,
            method,
            memory,
            self.average,
        )
        """What another process needs to make the same plan."""

    def _choose_chunks(self, memory: int) -> None:
        model, outputs = self.model, self.outputs
        wanted = outputs.wanted.values()
        shortcuts = [x.shortcut_of(kind, outputs.method) for x in wanted for kind in self._kinds]
        in_one_pass = self._is_built_in and constructor_of(model).any_size and "N" in self.grid.axes
        self._make_programs(in_one_pass and all(x and x.all_sizes for x in shortcuts))

        shared = self._shared_sample()
        self._limit = max(1, memory // self._bytes_per_point(shared))
        evaluations = self.size // len(self.all_sizes or [None])
        least = _SMALLEST_STEP if runtime.on_cpu() else _FILLS_A_GPU
        least = max(least, _PROFILES_PER_BATH * shared._bath_count) if shared else least
        step = max(least, evaluations // _STEPS)
        step = min(step, self._limit, least * _STEP_OF_AN_AVERAGE if self.average else step)
        # A chunk takes one value of each parameter that changes the size, unless points list it.
        free = self.grid.shape.keys() - ({*self.cases.dims} - {"point"})
        draws = min(self.draws, _FEWEST_DRAWS)
        kept = self.grid.block_shape(step // draws, free - {*self.average})
        drawn = self.grid.block_shape(step // math.prod(kept.values()), free & {*self.average})
        self.block_shape = {dim: (kept | drawn).get(dim, 1) for dim in self.grid.shape}
        """The extent of a chunk along each dimension but N."""

    def _make_programs(self, in_one_pass: bool) -> None:
        self.all_sizes = tuple(sorted(N for N in {*self.grid.sizes} if N)) if in_one_pass else None
        """The sizes, increasing, if the model gives them all in one pass."""
        # A user's function may read globals that change, so its programs are never reused.
        make = shared_program if is_named_model(self.model) and self._is_built_in else Program
        builds = {bucket.build for bucket in self.buckets.values()}
        programs = {
            build: make(self.outputs, self.arrays, build, self.all_sizes) for build in builds
        }
        self._programs = {case: programs[bucket.build] for case, bucket in self.buckets.items()}

    def use_chunks(self, extents: Mapping[str, int]) -> None:
        """Cut the grid as a store or another process has done, perhaps one size at a time."""
        self.block_shape = {dim: extents.get(dim, n) for dim, n in self.block_shape.items()}
        if self.all_sizes and extents.get("N") == 1 < len(self.grid.sizes):
            self._make_programs(in_one_pass=False)

    @property
    def extents(self) -> dict[str, int]:
        """The extent of a chunk along each dimension of the grid."""
        along_N = {"N": len(self.grid.sizes) if self.all_sizes else 1}
        return {dim: (self.block_shape | along_N)[dim] for dim in self.grid.axes}

    @property
    def chunk_shape(self) -> dict[str, int]:
        """The extent of a chunk along each dimension that the result keeps."""
        return {dim: extent for dim, extent in self.extents.items() if dim in self.axes}

    @property
    def _counts(self) -> dict[str, int]:
        """The number of chunks along each dimension. Those of one mean follow one another."""
        extents = self.extents
        order = sorted(extents, key=lambda dim: (dim in self.average, dim != "N"))
        return {dim: -(-len(self.grid.axes[dim]) // extents[dim]) for dim in order}

    @property
    def parts(self) -> int:
        """The number of chunks that are merged into one block of the result."""
        counts = self._counts
        return math.prod(counts[dim] for dim in self.average)

    def chunks(self) -> Iterator[Chunk]:
        """The first chunk of every block of the result, made one at a time."""
        return map(self.chunk, range(0, math.prod(self._counts.values()), self.parts))

    def chunk(self, number: int) -> Chunk:
        """The chunk with this number. Those at the far edges may be smaller."""
        place, rest, lengths = {}, number, self.grid.shape
        for dim, count in reversed(self._counts.items()):
            rest, place[dim] = divmod(rest, count)
        block = {
            dim: slice(place[dim] * extent, min((place[dim] + 1) * extent, lengths[dim]))
            for dim, extent in self.block_shape.items()
        }
        return Chunk(block, None if self.all_sizes else place.get("N"), number)

    def region(self, chunk: Chunk) -> tuple[slice, ...]:
        """Where a chunk lies along each dimension that the result keeps."""
        first = chunk.position or 0
        along_N = slice(first, first + self.extents.get("N", 1))
        return tuple((chunk.block | {"N": along_N})[dim] for dim in self.axes)

    def cases_in(self, chunk: Chunk, index: Index) -> dict[Case, np.ndarray | slice]:
        return self.cases.split(index, self.grid.sizes[chunk.position or 0])

    def compute(self, chunk: Chunk, device: Any = None) -> Results:
        """Compute each variable on a chunk, with its dimensions in the order of the result.

        For an average, that is a partial result as `moments` describes it.
        """
        grid, extent = self.grid, block_extent(chunk.block)
        index, count = grid.indices(chunk.block), math.prod(extent)
        flat: Results = {}
        for case, rows in self.cases_in(chunk, index).items():
            if isinstance(rows, slice):
                flat = self.in_case(index, count, case, device)
                continue
            members = {dim: i[rows] for dim, i in index.items()}
            for name, values in self.in_case(members, len(rows), case, device).items():
                if name not in flat:
                    flat[name] = np.empty((count, *values.shape[1:]), values.dtype)
                flat[name][rows] = values
        boxes = {name: x.reshape(extent + x.shape[1:]) for name, x in flat.items()}
        dims = [*grid.axes]
        if "N" in dims:
            boxes = {k: np.moveaxis(x, len(extent), dims.index("N")) for k, x in boxes.items()}
        else:
            boxes = {name: x.squeeze(len(extent)) for name, x in boxes.items()}
        return moments.of_draws(boxes, (*map(dims.index, self.average),)) if self.average else boxes

    def in_case(self, index: Index, count: int, case: Case, device: Any) -> Results:
        """Compute each variable at these points of one case, with the axes (point, N, its own).

        The host has to keep up with a GPU, so the results are copied only where they must be.
        """
        batches, own, flat = [*self._batches(index, count, case, device)], self._lengths[case], {}
        for name in (*self.means, "status"):
            dims, parts = self.own_dims[name], [batch[name] for batch in batches]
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

    def _batches(self, index: Index, count: int, case: Case, device: Any) -> Iterator[Results]:
        """Run the points in batches of one size, which halves if the device runs out of memory."""
        done, block = 0, self.block_shape
        while done < count:
            stop_if_abandoned()
            size = min(self._limit, -(-math.prod(block.values()) // self.cases.most_in(block)))
            spare = (0, max(done + size - count, 0))
            batch = {dim: np.pad(i[done : done + size], spare, "edge") for dim, i in index.items()}
            try:
                with self.settings.applied():
                    prepared, arguments = self.inputs(self.buckets[case], case, batch, size)
                    results = self._programs[case](
                        device, np.int32(case.N or 0), prepared, arguments
                    )
            except jax.errors.JaxRuntimeError as error:
                if size == 1 or not re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error)):
                    raise
                self._limit = min(self._limit, size // 2)
                continue
            # A model with no parameter builds one process for all the points.
            whole = {k: np.broadcast_to(x, (size, *x.shape[1:])) for k, x in results.items()}
            yield {name: values[: count - done] for name, values in whole.items()}
            done += size

    def _shared_sample(self) -> OUProcess | None:
        """A long batch of the largest size without its numbers, if the points share matrices."""
        case = max(self._samples, key=lambda case: self._samples[case].N)
        if not isinstance(self._samples[case].process, SharingProcess):
            return None
        bucket, twice = self.buckets[case], dict.fromkeys(self.grid.shape, np.zeros(2, int))
        prepared, _ = self.inputs(bucket, case, twice, 2)
        return shared_sample(bucket.build, np.int32(case.N or 0), prepared)

    def _bytes_per_point(self, shared: OUProcess | None) -> int:
        """The memory that one point needs at the largest size. Raises if it cannot fit."""
        case, outputs = max(self._samples, key=lambda case: self._samples[case].N), self.outputs
        (process, arguments), point = self.abstract_inputs(case), self.grid.corner(case.N)[0]
        directions = sum((point | arguments)[name].size for name in outputs.gradients)
        work = 0
        for name, wanted in outputs.observables:
            wanted.check_memory(outputs.method, process)
            copies = 1 + (directions if name in self.arrays else 2 * bool(directions))
            work = max(work, copies * (shared or process)._workspace(wanted.name, outputs.method))
        inputs = sum(x.size for k, x in point.items() if not shared or self.grid.parameters[k].axes)
        own, dims = self._lengths[case], [self.own_dims[name] for name in (*self.means, "status")]
        results = sum(math.prod(own[dim] for dim in x) for x in dims) * (3 if self.average else 1)
        passes = len(self.all_sizes or [case])
        return (work + 2 * (inputs + results)) * passes * self.grid.dtype.itemsize
