"""Check a sweep's model, grid and observables together, and find the shape of its result."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxou.base.arguments import check_choice
from jaxou.base.labels import Labels
from jaxou.base.types import METHODS
from jaxou.process.observables.arguments import STATES, check_shape
from jaxou.process.observables.declaration import OBSERVABLES, find_observable
from jaxou.sweeping.grid.product import Grid
from jaxou.sweeping.plan import builders
from jaxou.sweeping.plan.builders import Bucket
from jaxou.sweeping.plan.calls import ModelFunction, constructor_of
from jaxou.sweeping.plan.evaluate import Outputs, gradient_name


class CheckedSweep:
    """What a sweep computes: its model, its grid, and the variables of its result."""

    def __init__(
        self,
        model: ModelFunction,
        given: Mapping[str, Any],
        observables: object,
        gradients: str | Sequence[str],
        method: str,
    ) -> None:
        if not callable(model):
            raise TypeError(
                "model must be a callable that returns a process, such as the class SpinChain, "
                f"not {model!r:.60}"
            )
        outputs = _outputs(observables, gradients, method)
        self.model, self.outputs = model, outputs
        given = builders.complete_arguments(model, given, self.outputs)
        floating = [*given] if constructor_of(model).any_size else self.outputs.gradients

        def grid(labels: Labels | None) -> Grid:
            ordered = builders.in_label_order(model, given, outputs.arguments, labels)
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

        self._kinds = kinds = {sample.kind for sample in self._samples.values()}
        pairs = [(wanted, kind) for wanted in outputs.observables for kind in kinds]
        self.own_formulas = sorted({x.name for x, kind in pairs if x.as_called(kind).is_users})
        """The observables that a user has written or overridden."""
        self._is_built_in = not self.own_formulas and all(kind._takes_padding for kind in kinds)
        for name in self.grid.arguments:
            for N, n in self.variables.items():
                check_shape(name, STATES.get(name, 0), self.grid.parameters[name].own_shape(N), n)

        self._name_results(given)

    def _name_results(self, given: Mapping[str, Any]) -> None:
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

    def make_buckets(self, padded: bool) -> dict[int | None, Bucket]:
        """For each size, the group of sizes with which it shares a program."""
        return builders.make_buckets(self.model, self.grid, self._samples, self._traceable, padded)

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

    def _own_sizes(self, N: int | None) -> dict[str, int]:
        """The length, at this N, of each dimension that is not one of the grid's."""
        sizes = dict.fromkeys(["row", "column", "mode"], self.variables[N])
        sizes["bath"] = self._samples[N].baths
        for parameter in self.grid.parameters.values():
            sizes |= zip(parameter.own_dims, parameter.own_shape(N), strict=True)
        return sizes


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
