"""Call a model at a few points, to learn its sizes and whether JAX can trace it."""

import contextlib
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxou.base.labels import Labels
from jaxou.base.ranges import LongRange
from jaxou.process.core import OUProcess
from jaxou.sweeping.grid.cases import Case, Cases, first_equal
from jaxou.sweeping.grid.parameters import Tabulated
from jaxou.sweeping.grid.product import Grid, Points
from jaxou.sweeping.plan.calls import (
    ModelFunction,
    accepts,
    call,
    constructor_of,
    model_name,
    plain,
)
from jaxou.sweeping.user_code.randomness import Randomness
from jaxou.sweeping.user_code.traces import digest_of, trace_digest

_TRIED_VALUES = 8  # of each integer parameter, to see whether it changes the size
_FEW_TEXTS = 32  # with more, compiling the model for each would take longer than calling it


class ModelSample(NamedTuple):
    """A process that the model returned, with only the shapes of its arrays."""

    process: OUProcess
    labels: Labels | None
    growth: int = 0
    """How many variables and baths to add, for a model of any size that was built at only one."""

    @property
    def N(self) -> int:
        return self.process.N + self.growth

    @property
    def baths(self) -> int:
        return self.process._bath_count and self.process._bath_count + self.growth


Samples = dict[Case, ModelSample]


class Survey(NamedTuple):
    """What is known of a model before it is swept."""

    samples: Samples
    held: list[str]
    """The parameters that the model gets as plain values, each with a program of its own."""
    traceable: bool
    """Whether JAX can batch it. If not, it is called point by point."""
    randomness: Randomness | None = None
    """Its generators, if it gives another process each time that it is called."""


def form_of(process: OUProcess) -> tuple[Any, ...]:
    """What processes must share to be one batch: their class and the shapes of their arrays."""
    leaves, structure = jax.tree.flatten(process)
    return structure, *(x.shape for x in leaves)


def survey(model: ModelFunction, grid: Grid, gradients: Collection[str]) -> Survey:
    """Build the model in each of its cases."""
    if grid.sizes != [None] and not (accepts(model, "N") or grid.has_profiles):
        raise ValueError(
            f"{model_name(model)} takes no N. To sweep the size of a network, give T as a family "
            "from jaxou.profiles; otherwise leave N out"
        )
    if constructor_of(model).any_size:
        return Survey(_of_any_size(model, grid), [], traceable=True)
    first, randomness = _point(grid, grid.sizes[0]), Randomness(model)
    discrete = [name for name, x in first.items() if _is_discrete(x)]
    texts = [name for name in discrete if first[name].dtype.kind == "U"]
    held = [name for name in texts if len(_places(grid, name)) <= _FEW_TEXTS]
    if (samples := _traced_samples(model, grid, held)) is None:
        others = [name for name in discrete if name not in held]
        held += [name for name in others if _sets_the_size(model, grid, name)]
        samples = _traced_samples(model, grid, held)
    points = [*_corners(grid, held)]
    if traceable := samples is not None:
        calls = [partial(_trace_again, model, case.N, x, held) for case, x in points]
    else:
        samples = {case: sample_at(model, grid, case.N, x) for case, x in points}
        points += _corners(grid, held, last=True)
        calls = [partial(_build_again, model, case.N, x) for case, x in points]
    is_random = any(
        randomness.shows_in(again, thoroughly=traceable and case.N == grid.sizes[0])
        for again, (case, _) in zip(calls, points, strict=True)
    )
    if not traceable and (wrt := {*gradients} & first.keys()):
        try:
            _trace(model, grid.sizes[0], first, first.keys() - wrt)
        except Exception as obstacle:
            raise TypeError(
                f"gradients need a model that JAX can trace in {', '.join(sorted(wrt))}: write it "
                "with jax.numpy instead of NumPy, and with jnp.where instead of `if` on a parameter"
            ) from obstacle
    return Survey(samples, held, traceable and not is_random, randomness if is_random else None)


def sample_at(model: ModelFunction, grid: Grid, N: int | None, point: Points) -> ModelSample:
    """Build the model at one point, from plain values."""
    try:
        process = call(model, N, plain(point))
    except Exception as error:
        T = grid.parameters.get("T")
        if isinstance(T, Tabulated) and T.values.ndim == 1:
            error.add_note("A 1-D T is swept one number at a time. For one profile, pass [T].")
        raise
    return _describe(process)


def kind_of_process(model: ModelFunction, grid: Grid) -> type[OUProcess]:
    """The class of the process at the first point."""
    return type(sample_at(model, grid, grid.sizes[0], _point(grid, grid.sizes[0])).process)


def _point(grid: Grid, N: int | None, last: bool = False) -> Points:
    return {name: x[0] for name, x in grid.corner(N, last)[0].items()}


def _corners(grid: Grid, held: list[str], last: bool = False) -> Iterator[tuple[Case, Points]]:
    """Each case with its first or its last point."""
    cases = Cases(grid, held)
    return ((case, _point(grid, case.N, last) | cases.values(case)) for case in cases.all)


def _of_any_size(model: ModelFunction, grid: Grid) -> Samples:
    for name, parameter in grid.parameters.items():
        is_profile = name in constructor_of(model).ranks
        if is_profile and not parameter.own_dims:
            raise ValueError(f"{name} must be a whole profile at each point")
        if not is_profile and name not in grid.arguments and parameter.own_dims:
            raise ValueError(f"{name} must be a number or a 1-D sequence")
    first, _ = _trace(model, grid.sizes[0], _point(grid, grid.sizes[0]), ())
    return {Case(N): first._replace(growth=(N or first.N) - first.N) for N in grid.sizes}


def _trace(
    model: ModelFunction, N: int | None, point: Points, held: Collection[str]
) -> tuple[ModelSample, Any]:
    """Trace the model in all parameters but those held. Return what it gave, and its jaxpr."""
    fixed, found = plain({name: point[name] for name in held}), []

    def build(traced: Points) -> OUProcess:
        found.append(_describe(process := call(model, N, fixed | traced)))
        return process

    jaxpr = jax.make_jaxpr(build)({name: x for name, x in point.items() if name not in held})
    return found[0], jaxpr


def _traced_samples(model: ModelFunction, grid: Grid, held: list[str]) -> Samples | None:
    try:
        return {case: _trace(model, case.N, x, held)[0] for case, x in _corners(grid, held)}
    except Exception:  # NumPy fails on tracers in many ways; a true fault recurs with plain values
        return None


def _trace_again(model: ModelFunction, N: int | None, point: Points, held: list[str]) -> str:
    try:
        return trace_digest(_trace(model, N, point, held)[1])
    except jax.errors.UnexpectedTracerError as error:
        raise TypeError(
            "the model keeps a JAX array, such as a random key, from one call to the next. Make "
            "the key a parameter, and put jax.random.split(key, draws) in the grid"
        ) from error


def _build_again(model: ModelFunction, N: int | None, point: Points) -> str:
    return digest_of(jax.tree.leaves(call(model, N, plain(point))))


def _is_discrete(value: Any) -> bool:
    return getattr(value.dtype, "kind", None) in ("b", "i", "u", "U")


def _places(grid: Grid, name: str) -> Any:
    """Where along its dimension each distinct value of a parameter first occurs."""
    parameter = grid.parameters[name]
    assert isinstance(parameter, Tabulated)
    if isinstance(parameter.values, LongRange):
        return range(len(parameter.values))
    return np.unique(first_equal(parameter.values)) if parameter.axes else [0]


def _sets_the_size(model: ModelFunction, grid: Grid, name: str) -> bool:
    """Whether some values of a parameter give processes of different forms, or it has only one."""
    places, parameter = _places(grid, name), grid.parameters[name]
    assert isinstance(parameter, Tabulated)
    tried = np.unique(np.linspace(0, len(places) - 1, _TRIED_VALUES).astype(int))
    for N, last in [(grid.sizes[0], False), (grid.sizes[-1], True)]:
        point, forms = _point(grid, N, last), set()
        for i in tried:
            value = parameter.take(dict.fromkeys(parameter.axes, np.array(places[i])), N)
            forms.add(_form_at(model, N, point | {name: np.asarray(value)}))
            if len(forms) > 1 or len(places) == 1:
                return True
    return False


def _form_at(model: ModelFunction, N: int | None, point: Points) -> object:
    """The form of the process at a point, or None if the model fails there."""
    fixed = {name: np.asarray(x)[()] for name, x in point.items() if _is_discrete(x)}
    traced = {name: x for name, x in point.items() if name not in fixed}
    with contextlib.suppress(Exception):  # this compiles nothing
        return form_of(jax.eval_shape(lambda traced: call(model, N, fixed | traced), traced))
    with contextlib.suppress(Exception):
        return form_of(call(model, N, plain(point)))
    return None


def _describe(process: object) -> ModelSample:
    if not isinstance(process, OUProcess):
        kind = "an array" if isinstance(process, jax.Array) else type(process).__name__
        raise TypeError(f"the model must return a process, such as OUProcess(B, D), not {kind}")
    if process.batch_shape:
        raise ValueError(
            "the model must return one process for one point of the grid, not a batch of shape "
            f"{process.batch_shape}"
        )
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), process)
    return ModelSample(shapes, process._labels)
