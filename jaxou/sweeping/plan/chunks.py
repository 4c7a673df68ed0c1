"""A checked sweep, cut into chunks that can be computed one by one."""

import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxou.base import runtime
from jaxou.base.arguments import check_choice
from jaxou.base.labels import Labels
from jaxou.base.status import Status
from jaxou.base.types import METHODS
from jaxou.process.observables.arguments import STATES, check_shape
from jaxou.process.observables.declaration import OBSERVABLES, find_observable
from jaxou.sweeping.grid.product import Block, Grid, block_extent
from jaxou.sweeping.plan import builders
from jaxou.sweeping.plan.builders import Bucket
from jaxou.sweeping.plan.calls import ModelFunction, constructor_of, is_named_model
from jaxou.sweeping.plan.evaluate import Outputs, gradient_name
from jaxou.sweeping.plan.program import USER_CODE, Program, shared_program
from jaxou.sweeping.plan.settings import Settings

# However large the budget, a long sweep has this many chunks, to show progress and to share out.
_STEPS, _SMALLEST_STEP = 64, 256
_FILLS_A_GPU = 2**16  # evaluations; with fewer, it mostly waits for its launches


class Chunk(NamedTuple):
    """A block of the grid, at one position along N or, with None, at all the sizes it has."""

    block: Block
    position: int | None


class Plan:
    """Everything about a sweep that is known before anything is compiled."""

    def __init__(
        self,
        model: ModelFunction,
        given: Mapping[str, Any],
        observables: object,
        gradients: str | Sequence[str],
        method: str,
        memory: int,
    ) -> None:
        if not callable(model):
            raise TypeError(
                "model must be a callable that returns a process, such as the class SpinChain, "
                f"not {model!r:.60}"
            )
        self.settings = Settings.current()
        with self.settings.applied():
            self._lay_out(model, given, _outputs(observables, gradients, method), memory)
        self.recipe = (model, given, self.outputs.observables, gradients, method, memory)
        """What another process needs to make the same plan."""

    def _lay_out(
        self, model: ModelFunction, given: Mapping[str, Any], outputs: Outputs, memory: int
    ) -> None:
        self.model, self.outputs = model, outputs
        given = builders.complete_arguments(model, given, self.outputs)
        floating = [*given] if constructor_of(model).any_size else self.outputs.gradients

        def grid(labels: Labels | None) -> Grid:
            ordered = builders.aligned(model, given, outputs.arguments, labels)
            return Grid(ordered, constructor_of(model).ranks, floating, outputs.arguments)

        self.grid = grid(None)
        self._samples, self._traceable = builders.sample_sizes(
            model, self.grid, bool(outputs.gradients)
        )
        if labels := self._samples[self.grid.sizes[0]].labels:
            self.grid = grid(labels)
        self.variables = {N: sample.N for N, sample in self._samples.items()}
        """For each value of N, the number of variables of the process."""
        self.precision = min(self.grid.dtype, *(sample.dtype for sample in self._samples.values()))
        """The dtype of the grid, or that of a user's model if it has a lower precision."""

        kinds = {sample.kind for sample in self._samples.values()}
        pairs = [(wanted, kind) for wanted in outputs.observables for kind in kinds]
        self.own_formulas = sorted({x.name for x, kind in pairs if x.as_called(kind).is_users})
        """The observables that a user has written or overridden."""
        self._is_built_in = not self.own_formulas and all(kind._takes_padding for kind in kinds)
        for name in self.grid.arguments:
            for N, n in self.variables.items():
                check_shape(name, STATES.get(name, 0), self.grid.parameters[name].own_shape(N), n)

        self.own_dims: dict[str, tuple[str, ...]] = {}
        """For each variable of the result, its dimensions beyond those of the grid."""
        self.dtypes: dict[str, np.dtype] = {}
        for observable in self.outputs.observables:
            dims, is_complex = observable.dims, observable.dtype is complex
            variables = {observable.name: dims} | {
                gradient_name(observable.name, name): dims + self.grid.parameters[name].own_dims
                for name in self.outputs.by(observable)
            }
            self.own_dims |= variables
            dtype = np.result_type(self.grid.dtype, np.complex64 if is_complex else np.float32)
            self.dtypes |= dict.fromkeys(variables, dtype)
        self.own_dims["status"], self.dtypes["status"] = (), np.dtype(np.int8)
        reserved = {*self.own_dims, *(dim for dims in self.own_dims.values() for dim in dims)}
        for name in reserved & {*given}:
            raise ValueError(f"a parameter cannot be called {name!r}, which the result uses")

        self.buckets = self.make_buckets(padded=self._is_built_in)
        shortcuts = [wanted.shortcut_of(kind, outputs.method) for wanted, kind in pairs]
        in_one_pass = self._is_built_in and constructor_of(model).any_size and "N" in self.grid.axes
        self._make_programs(in_one_pass and all(x and x.all_sizes for x in shortcuts))

        largest = max(self.variables, key=self.variables.__getitem__)
        self._limit = max(1, memory // self._bytes_per_point(self.buckets[largest]))
        evaluations = self.size // len(self.all_sizes or [None])
        step = max(_SMALLEST_STEP if runtime.on_cpu() else _FILLS_A_GPU, evaluations // _STEPS)
        self.block_shape = self.grid.block_shape(min(self._limit, step))
        """The extent of a chunk along each dimension but N."""

    def make_buckets(self, padded: bool) -> dict[int | None, Bucket]:
        """For each size, the group of sizes with which it shares a program."""
        return builders.make_buckets(self.model, self.grid, self._samples, self._traceable, padded)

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
    def size(self) -> int:
        """The number of points."""
        return math.prod(len(values) for values in self.grid.axes.values())

    @functools.cached_property
    def dimensions(self) -> dict[str, dict[str, int]]:
        """For each variable of the result, its dimensions and their lengths."""
        by_size = [self._own_sizes(N) for N in self.variables]
        grid = {dim: len(values) for dim, values in self.grid.axes.items()}
        return {
            name: grid | {dim: max(sizes[dim] for sizes in by_size) for dim in dims}
            for name, dims in self.own_dims.items()
        }

    @property
    def nbytes(self) -> int:
        """The size of the result."""
        shapes = self.dimensions.items()
        return sum(math.prod(dims.values()) * self.dtypes[k].itemsize for k, dims in shapes)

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

    def _own_sizes(self, N: int | None) -> dict[str, int]:
        """The length, at this N, of each dimension that is not one of the grid's."""
        sizes = dict.fromkeys(["row", "column", "mode"], self.variables[N])
        sizes["bath"] = self._samples[N].baths
        for parameter in self.grid.parameters.values():
            sizes |= zip(parameter.own_dims, parameter.own_shape(N), strict=True)
        return sizes

    def _bytes_per_point(self, bucket: Bucket) -> int:
        """The memory that one point needs at the bucket's largest size. Raises if it cannot fit."""
        N = max(bucket.samples, key=self.variables.__getitem__)
        own, outputs = self._own_sizes(N), self.outputs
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


def _outputs(observables: Any, gradients: Any, method: str) -> Outputs:
    def listed(what: str, value: Any) -> tuple[Any, ...]:
        if isinstance(value, str) or callable(value):
            return (value,)
        try:
            return tuple(dict.fromkeys(value or ()))
        except TypeError:
            raise TypeError(f"{what} must be a list of names, not {value!r:.60}") from None

    wanted = tuple(dict.fromkeys(map(find_observable, listed("observables", observables))))
    if not wanted:
        raise ValueError(f"observables is empty. The choices are: {', '.join(OBSERVABLES)}.")
    if len({x.name for x in wanted} | {"status"}) <= len(wanted):
        raise ValueError("the observables need different names, and none may be called status")
    check_choice("method", method, METHODS)
    return Outputs(wanted, listed("gradients", gradients), method)
