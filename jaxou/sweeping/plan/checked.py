"""Check a sweep's model, grid and observables together, and find the shape of its result."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jaxou.base.arguments import check_choice
from jaxou.base.labels import Labels
from jaxou.base.types import METHODS
from jaxou.process.core import OUProcess
from jaxou.process.observables.arguments import check_shape
from jaxou.process.observables.selections import for_grid, is_selection
from jaxou.sweeping.grid.cases import Case, Cases
from jaxou.sweeping.grid.parameters import Column, Index
from jaxou.sweeping.grid.product import Grid, Points
from jaxou.sweeping.plan import builders, moments
from jaxou.sweeping.plan.builders import Bucket
from jaxou.sweeping.plan.calls import ModelFunction, accepts, constructor_of
from jaxou.sweeping.plan.evaluate import Outputs, at_points, gradient_name
from jaxou.sweeping.plan.functions import PlainFunction, function_of, named_observables
from jaxou.sweeping.plan.program import USER_CODE
from jaxou.sweeping.plan.survey import kind_of_process, survey
from jaxou.sweeping.user_code.randomness import Randomness
from jaxou.sweeping.user_code.traces import trace_digest

Names = str | Sequence[str]


class CheckedSweep:
    """What a sweep computes: its model, its grid, and the variables of its result."""

    def __init__(
        self,
        model: ModelFunction,
        given: Mapping[str, Any],
        observables: object,
        gradients: Names,
        method: str,
        average: Names = (),
    ) -> None:
        if not callable(model):
            raise TypeError(
                "model must be a callable that returns a process, such as the class SpinChain, "
                f"not {model!r:.60}"
            )
        check_choice("method", method, METHODS)
        wanted = named_observables(observables, lambda: _kind(model, given))
        outputs = Outputs((*wanted.items(),), _listed("gradients", gradients), method)
        self.model, self.outputs = model, outputs
        given = builders.complete_arguments(model, given, outputs)
        self._read_grid(given, _listed("average", average))

        self._kinds = kinds = {type(sample.process) for sample in self._samples.values()}
        pairs = [(name, x.as_called(kind)) for name, x in wanted.items() for kind in kinds]
        self.own_formulas = sorted({name for name, x in pairs if x.is_users})
        """The observables that a user has written or overridden."""
        self._is_built_in = not self.own_formulas and all(kind._takes_padding for kind in kinds)
        self.buckets = self.make_buckets(padded=self._is_built_in)
        self._name_results(given)
        for name in self.own_formulas:
            self._refuse_randomness(name)

    def _read_grid(self, given: Mapping[str, Any], average: tuple[str, ...]) -> None:
        """Make the grid and survey the model, whose labels and sizes some arguments depend on."""
        model, outputs, arguments = self.model, self.outputs, self.outputs.arguments
        declared = (x for x in outputs.wanted.values() if not isinstance(x, PlainFunction))
        floating = [*outputs.gradients, *(key for x in declared for key in x.arguments)]
        floating += [key for key in given if key not in arguments] * constructor_of(model).any_size
        picks = [key for key in given if is_selection(key, arguments.get(key, 0))]

        def grid(values: Mapping[str, Any], labels: Labels | None) -> Grid:
            ordered = builders.in_label_order(model, values, arguments, labels)
            ranks = {**constructor_of(model).ranks, **arguments}
            return Grid(ordered, ranks, floating, arguments, average)

        self.grid = grid({key: x for key, x in given.items() if key not in picks}, None)
        self._survey = survey(model, self.grid, outputs.gradients)
        self._samples, self.randomness = self._survey.samples, self._survey.randomness
        sizes = {sample.N for sample in self._samples.values()}
        labels = next(iter(self._samples.values())).labels

        def picked(key: str, value: Any) -> Any:
            if isinstance(value, Column):
                rows = for_grid(key, arguments[key], value.values, sizes, labels, several=True)
                return Column(rows, value.labels)
            return for_grid(key, arguments[key], value, sizes, labels)

        if labels or picks:
            self.grid = grid({**given, **{key: picked(key, given[key]) for key in picks}}, labels)
        for name in self.grid.arguments:
            for case, sample in self._samples.items():
                shape = self.grid.parameters[name].own_shape(case.N)
                check_shape(name, arguments[name], shape, sample.N)
        self.cases = Cases(self.grid, self._survey.held)
        self.precision = min(self.grid.dtype, *(x.process.dtype for x in self._samples.values()))
        """The dtype of the grid, or that of a user's model if it has a lower precision."""
        averaged = {_dimension(self.grid, name) for name in average}
        self.average = [dim for dim in self.grid.axes if dim in averaged]
        """The dimensions of the grid that are averaged over."""
        self.axes = {dim: x for dim, x in self.grid.axes.items() if dim not in averaged}
        """The dimensions of the grid that the result keeps, with their coordinates."""

    def _name_results(self, given: Mapping[str, Any]) -> None:
        self._lengths: dict[Case, dict[str, int]] = {}
        """In each case, the length of each dimension that is not one of the grid's."""
        found: dict[str, tuple[tuple[str, ...], bool]] = {}
        for case in self._samples:
            lengths = self._lengths.setdefault(case, {})
            for parameter in self.grid.parameters.values():
                lengths |= zip(parameter.own_dims, parameter.own_shape(case.N), strict=True)
            for name, (axes, is_complex) in self._results_in(case).items():
                lengths |= axes
                if found.setdefault(name, ((*axes,), is_complex)) != ((*axes,), is_complex):
                    raise ValueError(f"{name} must have the same axes and type at every point")
        self.arrays = frozenset(name for name, kind in found.items() if any(kind))
        """The observables that are no real numbers."""
        self.result_dims = {dim for dims, _ in found.values() for dim in dims}
        """The dimensions that the observables have."""

        variables: list[tuple[str, tuple[str, ...], Any]] = []
        for name, (dims, is_complex) in found.items():
            dtype = np.result_type(self.grid.dtype, np.complex64 if is_complex else np.float32)
            variables.append((name, dims, dtype))
            for key in self.outputs.by(self.outputs.wanted[name]):
                own = self.grid.parameters[key].own_dims
                variables.append((gradient_name(name, key), dims + own, dtype))
        self.means = [name for name, _, _ in variables]
        """The observables and their gradients."""
        for name, dims, _ in [*variables] if self.average else ():
            error, count, failed = moments.statistics(name)
            variables += [(error, dims, self.grid.dtype), (count, (), "i8"), (failed, (), "i8")]
        variables.append(("status", (), "i1"))
        self.own_dims = {name: dims for name, dims, _ in variables}
        """For each variable of the result, its dimensions beyond those of the grid."""
        self.dtypes = {name: np.dtype(dtype) for name, _, dtype in variables}
        dimensions = {dim for dims in self.own_dims.values() for dim in dims}
        for name in (self.own_dims.keys() | dimensions) & {*given}:
            raise ValueError(f"a parameter cannot be called {name!r}, which the result uses")
        names = [*dimensions, *self.grid.axes, *(name for name, _, _ in variables)]
        for name in (name for name in self.own_dims if names.count(name) > 1):
            raise ValueError(f"an observable cannot be called {name}, which the result uses")

    def _results_in(self, case: Case) -> dict[str, tuple[dict[str, int], bool]]:
        """For each observable, the lengths of its axes and whether it is complex."""
        sample, found = self._samples[case], {}
        inputs = None if self._is_built_in else self.abstract_inputs(case)
        for name, wanted in self.outputs.observables:
            axes = {k: n + sample.growth for k, n in sample.process._own_axes(wanted.dims).items()}
            is_scalar_field = "wave" in wanted.dims and "component" not in axes
            is_complex = wanted.dtype is complex and not is_scalar_field
            if inputs and (is_complex or isinstance(wanted, PlainFunction)):
                solve = functools.partial(at_points, wanted, self.outputs.method)
                value = jax.eval_shape(solve, *inputs).value
                axes = axes or {f"{name}_axis{i}": n for i, n in enumerate(value.shape[1:])}
                is_complex = value.dtype.kind == "c"
            found[name] = axes, is_complex
        return found

    def observable_digest(self, name: str) -> str:
        """A hash of the operations and the constants of a user's observable."""
        process, arguments = self.abstract_inputs(self.cases.all[-1])
        wanted = self.outputs.wanted[name].as_called(type(process))
        solve = functools.partial(at_points, wanted, self.outputs.method)
        return trace_digest(jax.make_jaxpr(solve)(process, arguments))

    def _refuse_randomness(self, name: str) -> None:
        source = Randomness(function_of(self.outputs.wanted[name]))
        if source.shows_in(functools.partial(self.observable_digest, name), thoroughly=False):
            raise ValueError(
                f"{name} draws random numbers, which JAX would draw once for all the points. Give "
                "it an argument such as seed, sweep that, and draw from jax.random.key(seed)"
            )

    def abstract_inputs(self, case: Case) -> tuple[OUProcess, Points]:
        """A batch of one process without its numbers, and the observables' arguments."""
        bucket, first = self.buckets[case], dict.fromkeys(self.grid.shape, np.zeros(1, int))
        prepared, arguments = self.inputs(bucket, case, first, 1)
        return jax.eval_shape(bucket.build, np.int32(case.N or 0), prepared), arguments

    def inputs(self, bucket: Bucket, case: Case, index: Index, count: int) -> tuple[Any, Points]:
        """What a bucket's program takes at some points: for the model, and for the observables."""
        points, arguments = self.grid.take(index, case.N, count)
        held = self.cases.values(case).items()
        points |= {name: np.broadcast_to(x, (count, *x.shape)) for name, x in held}
        with USER_CODE, self.randomness.seeded(None) if self.randomness else nullcontext():
            return bucket.prepare(case, points, count), arguments

    def make_buckets(self, padded: bool) -> dict[Case, Bucket]:
        """For each case, the group of sizes with which it shares a program."""
        gradients = self.outputs.gradients
        return builders.make_buckets(self.model, self.cases, self._survey, gradients, padded)

    @property
    def size(self) -> int:
        """The number of points, with every draw of an average."""
        return math.prod(len(values) for values in self.grid.axes.values())

    @property
    def draws(self) -> int:
        """The number of points behind each one of the result."""
        return math.prod(len(self.grid.axes[dim]) for dim in self.average)

    @functools.cached_property
    def dimensions(self) -> dict[str, dict[str, int]]:
        """For each variable of the result, its dimensions and their lengths."""
        grid = {dim: len(values) for dim, values in self.axes.items()}
        return {
            name: grid | {dim: max(x[dim] for x in self._lengths.values()) for dim in dims}
            for name, dims in self.own_dims.items()
        }

    @property
    def nbytes(self) -> int:
        """The size of the result."""
        shapes = self.dimensions.items()
        return sum(math.prod(dims.values()) * self.dtypes[k].itemsize for k, dims in shapes)


def _listed(what: str, value: Any) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else () if value is None else value
    names = [*names] if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{what} must be a list of names, not {value!r:.60}")
    return tuple(dict.fromkeys(names))


def _kind(model: ModelFunction, given: Mapping[str, Any]) -> type[OUProcess]:
    """The class of the model's processes, whose methods decide which keys the grid may have."""
    if isinstance(bare := getattr(model, "func", model), type) and issubclass(bare, OUProcess):
        return bare
    own = {key: x for key, x in given.items() if key == "N" or accepts(model, key)}
    return kind_of_process(model, Grid(own, {}, (), (), averaged=own))


def _dimension(grid: Grid, name: str) -> str:
    """The dimension to average over. A parameter's name stands for its dimension."""
    own = [*grid.parameters[name].axes] if name in grid.parameters else []
    for dim in (name, f"T_{name}", *own[: len(own) == 1]):
        if dim in grid.axes:
            return dim
    if name in grid.parameters and not own:
        raise ValueError(f"there is nothing to average over, since {name} has only one value")
    check_choice("dimension to average over", name, grid.axes)
    return name
