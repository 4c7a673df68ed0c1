"""A checked sweep, cut into chunks that can be computed one by one."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxou.linalg.arguments import check_choice
from jaxou.linalg.dispatch import METHODS
from jaxou.linalg.fallback import QUICK, RETRY
from jaxou.models.chain import SpinChain
from jaxou.process.observables import OBSERVABLES, check_shape, default_arguments
from jaxou.sweeping import builders
from jaxou.sweeping.builders import Bucket, Model
from jaxou.sweeping.evaluate import Request, evaluate, gradient_name
from jaxou.sweeping.grid import Block, Grid, block_extent

# However large the budget, a long sweep has this many chunks, so that it shows progress.
_STEPS, _SMALLEST_STEP = 64, 256


@dataclass(frozen=True)
class Stage:
    """One compiled program, and the chunks that it runs."""

    bucket: Bucket
    all_sizes: tuple[int, ...] | None
    program: Callable[..., dict[str, jax.Array]]
    block_shape: dict[str, int]


class Chunk(NamedTuple):
    """A block of the grid at one position along N, or at all of them."""

    stage: Stage
    block: Block
    position: int | None


class Plan:
    """Everything about a sweep that is known before anything is compiled."""

    def __init__(
        self,
        model: Model,
        given: Mapping[str, Any],
        observables: str | Sequence[str],
        gradients: str | Sequence[str],
        method: str,
        memory: int,
    ) -> None:
        if not callable(model):
            raise TypeError(
                "model must be a callable that returns a process, such as the class SpinChain, "
                f"not {model!r:.60}"
            )
        if not isinstance(given, Mapping):
            raise TypeError(f"grid must map parameter names to values, not be {given!r:.60}")
        self.model = model
        self.request = _request(observables, gradients, method)
        given = builders.complete_arguments(model, given, self.request)
        floating = [*given] if model in builders.BUILT_IN else self.request.gradients
        self.grid = Grid(given, model in builders.NETWORKS, floating, self.request.arguments)
        buckets = builders.plan_buckets(model, self.grid, bool(self.request.gradients))
        self.variables = {N: n for bucket in buckets for N, n in bucket.variables.items()}
        """For each value of N, the number of variables of the process."""

        for name in self.grid.arguments:
            for N, n in self.variables.items():
                check_shape(name, self.grid.parameters[name].own_shape(N), n)

        self.own_dims: dict[str, tuple[str, ...]] = {}
        """For each variable of the result, its dimensions beyond those of the grid."""
        self.dtypes: dict[str, np.dtype] = {}
        for observable in self.request.observables:
            dims, _, is_complex, _ = OBSERVABLES[observable]
            variables = {observable: dims} | {
                gradient_name(observable, name): dims + self.grid.parameters[name].own_dims
                for name in self.request.by(observable)
            }
            self.own_dims |= variables
            dtype = np.result_type(self.grid.dtype, np.complex64 if is_complex else np.float32)
            self.dtypes |= dict.fromkeys(variables, dtype)
        self.own_dims["status"], self.dtypes["status"] = (), np.dtype(np.int8)
        reserved = {*self.own_dims, *(dim for dims in self.own_dims.values() for dim in dims)}
        for name in reserved & {*given}:
            raise ValueError(f"a parameter cannot be called {name!r}, which the result uses")

        sizes = tuple(sorted(N for N in self.variables if N))
        if len(sizes) > 1 and self._is_chain_pass():
            largest = Bucket(self.variables, buckets[0].prepare, buckets[0].build)
            self.stages = [self._stage(largest, sizes, memory)]
        else:
            self.stages = [self._stage(bucket, None, memory) for bucket in reversed(buckets)]

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(len(values) for values in self.grid.axes.values())

    def own_sizes(self, N: int | None) -> dict[str, int]:
        """The length, at this N, of each dimension that is not one of the grid's."""
        sizes = dict.fromkeys(["row", "column", "mode"], self.variables[N])
        for parameter in self.grid.parameters.values():
            sizes |= zip(parameter.own_dims, parameter.own_shape(N), strict=True)
        return sizes

    def chunks(self) -> Iterator[Chunk]:
        for stage in self.stages:
            served = [i for i, N in enumerate(self.grid.sizes) if N in stage.bucket.variables]
            for position in [None] if stage.all_sizes else served:
                for block in self.grid.blocks(stage.block_shape):
                    yield Chunk(stage, block, position)

    def compute(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """Each variable on the chunk, with the grid's dimensions first and no padding."""
        stage, block, position = chunk
        N = self.grid.sizes[position or 0]
        count = math.prod(stage.block_shape.values())
        points, arguments = self.grid.points(block, N, count)
        for name, value in default_arguments(self.grid.dtype).items():
            if name in self.request.arguments:
                arguments.setdefault(name, np.full(count, value, self.grid.dtype))
        padded = stage.program(np.int32(N or 0), stage.bucket.prepare(N, points), arguments)
        extent, own = block_extent(block), self.own_sizes(N)
        results = {}
        for name, dims in self.own_dims.items():
            values = np.asarray(padded[name])[: math.prod(extent)]
            if stage.all_sizes:
                values = values[:, np.searchsorted(stage.all_sizes, self.grid.axes["N"])]
            else:
                values = values[tuple(map(slice, [None, *(own[dim] for dim in dims)]))][:, None]
            values = values.reshape(extent + values.shape[1:])
            if "N" in self.grid.axes:
                results[name] = np.moveaxis(values, len(extent), [*self.grid.axes].index("N"))
            else:
                results[name] = values.squeeze(len(extent))
        return results

    def region(self, chunk: Chunk) -> tuple[slice, ...]:
        """Where a chunk lies along each dimension of the grid."""
        along_N = (
            slice(None) if chunk.position is None else slice(chunk.position, chunk.position + 1)
        )
        return tuple((chunk.block | {"N": along_N})[dim] for dim in self.grid.axes)

    def _is_chain_pass(self) -> bool:
        wanted = (self.request.observables, self.request.method)
        return self.model is SpinChain and wanted == (("entropy_production",), "auto")

    def _stage(self, bucket: Bucket, all_sizes: tuple[int, ...] | None, memory: int) -> Stage:
        # A user's function may read globals that change, so its program is never reused.
        compile_ = _shared_program if self.model in builders.BUILT_IN else _program
        program = compile_(self.request, bucket.build, all_sizes)
        per_pass = math.prod(self.grid.shape.values())
        passes = 1 if all_sizes else len(self.grid.sizes)
        limit = min(
            memory // self._bytes_per_point(bucket, all_sizes),
            max(_SMALLEST_STEP, per_pass * passes // _STEPS),
        )
        return Stage(bucket, all_sizes, program, self.grid.block_shape(limit))

    def _bytes_per_point(self, bucket: Bucket, all_sizes: tuple[int, ...] | None) -> int:
        N = max(bucket.variables, key=bucket.variables.__getitem__)
        own, request = self.own_sizes(N), self.request
        point, arguments = self.grid.corner(N)
        process = jax.eval_shape(bucket.build, np.int32(N or 0), bucket.prepare(N, point))
        directions = sum((point | arguments)[name].size for name in request.gradients)
        work = max(
            process._workspace(name, request.method)
            * (1 + (directions if OBSERVABLES[name].dims else 2 * bool(directions)))
            for name in request.observables
        )
        inputs = sum(x.size for x in point.values())
        outputs = sum(math.prod(own[dim] for dim in dims) for dims in self.own_dims.values())
        return (work + 2 * (inputs + outputs)) * len(all_sizes or [N]) * self.grid.dtype.itemsize


def _program(request: Request, *static: Any) -> Callable[..., dict[str, jax.Array]]:
    complete = jax.jit(functools.partial(evaluate, request, *static))
    if request.method != "auto":
        return complete
    quick = jax.jit(functools.partial(evaluate, replace(request, method=QUICK), *static))

    def program(*arguments: Any) -> dict[str, jax.Array]:
        results = quick(*arguments)
        return complete(*arguments) if (np.asarray(results["status"]) == RETRY).any() else results

    return program


_shared_program = functools.lru_cache(maxsize=64)(_program)


def _request(observables: Any, gradients: Any, method: str) -> Request:
    def names(what: str, value: Any) -> tuple[str, ...]:
        try:
            return (value,) if isinstance(value, str) else tuple(dict.fromkeys(value or ()))
        except TypeError:
            raise TypeError(f"{what} must be a list of names, not {value!r:.60}") from None

    request = Request(names("observables", observables), names("gradients", gradients), method)
    if not request.observables:
        raise ValueError(f"observables is empty. The choices are: {', '.join(OBSERVABLES)}.")
    for observable in request.observables:
        check_choice("observable", observable, OBSERVABLES)
    check_choice("method", method, METHODS)
    return request
