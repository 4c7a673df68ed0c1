"""From the one definition of an observable to its method, its place in sweeps, and its checks."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Concatenate, get_args, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base import runtime
from jaxou.base.arguments import as_numeric, check_choice
from jaxou.base.status import Solution, Status, deliver
from jaxou.base.types import METHODS
from jaxou.linalg.options import check_kronecker_memory, kronecker_unknowns
from jaxou.process.definition.base import Process
from jaxou.process.failures.diagnosis import Explanations
from jaxou.process.observables.arguments import aligned, at_every_point, check_shape
from jaxou.process.observables.methods import Method, MethodWithArguments, public_signature
from jaxou.process.observables.problem import Arguments, Formula, Problem
from jaxou.transforms.devices import Kind, per_device
from jaxou.transforms.isolation import isolated
from jaxou.transforms.promotion import program, standard_promotion

VECTOR, MATRIX, MODES = ("row",), ("row", "column"), ("mode",)
BATHS = ("bath",)

OBSERVABLES: dict[str, "Observable[...]"] = {}

ARGUMENT_RANKS: dict[str, int] = {}
"""How many axes of length N each argument has. A name means the same in every observable."""

_General = Callable[Concatenate[Problem[Process], Arguments], Array]


def observable(
    dims: tuple[str, ...] = (), dtype: type = float, *, solves: bool = True
) -> Callable[[_General[Arguments]], "Observable[Arguments]"]:
    """Define an observable by its formula. The first line of the docstring goes into the manual.

    Args:
        dims: the names of the result's own axes, each of length N but for "bath".
        dtype: float, complex or bool.
        solves: whether it needs the stationary state, and so takes `method`.
    """

    def define(general: _General[Arguments]) -> Observable[Arguments]:
        defined: Observable[Arguments] = Observable(general, dims, dtype, solves)
        OBSERVABLES[defined.name] = defined
        for name, kind in defined.arguments.items():
            if ARGUMENT_RANKS.setdefault(name, kind.rank) != kind.rank:
                raise TypeError(f"{name} has another shape in another observable")
        return defined

    return define


class Observable(Formula[Arguments, Array]):
    """A formula for other formulas to call, which becomes a method if it is put in a class."""

    def __init__(
        self, general: _General[Arguments], dims: tuple[str, ...], dtype: type, solves: bool
    ) -> None:
        super().__init__(general)
        self.name, self.dims, self.dtype, self.solves = general.__name__, dims, dtype, solves
        _, *parameters = inspect.signature(general).parameters.values()
        self.arguments = {x.name: _kind_of(x) for x in parameters}
        self.required = [x.name for x in parameters if x.default is x.empty]
        self.signature = public_signature(parameters, solves)

    @standard_promotion
    def solve(
        self, method: str, process: Process, arguments: Mapping[str, Array] | None = None
    ) -> Solution:
        """Inside `jit`, and unmasked. The arguments have one shape, which ends in the batch's."""
        self.check_memory(method, process)
        p, shape = Problem(process, method if self.solves else "auto"), process.batch_shape
        for name, x in (arguments or {}).items():
            shape = x.shape[: x.ndim - self.arguments[name].rank]
            finite = jnp.isfinite(x).all(axis=tuple(range(len(shape), x.ndim)))
            p.refuse(~finite, Status.NOT_FINITE)
        formula: Callable[..., Array] = self
        value, status, residual = p.answer(partial(formula, **arguments or {}), shape)
        own = value.shape[-1:] if self.dims == BATHS else (process.N,) * len(self.dims)
        value = jnp.broadcast_to(value, shape + own)
        # A failure is NaN, which a truth value cannot be.
        return Solution(
            value.astype(process.dtype) if self.dtype is bool else value, status, residual
        )

    def check_memory(self, method: str, process: Process) -> None:
        """Refuse what cannot fit on the device, before anything is compiled."""
        N, items = process.N, math.prod(process.batch_shape)
        if method == "kronecker":
            check_kronecker_memory(kronecker_unknowns((N, N), True), process.dtype)
        # Much of the workspace is needed for one tile of a batch at a time.
        numbers = process._workspace(self.name, method) * max(1, items // 4)
        needed = (numbers + process._shared_workspace()) * process.dtype.itemsize
        if needed > (available := runtime.device_memory()):
            batch = f" for {items:,} items" if items > 1 else ""
            remedy = "Use jaxou.sweep, which works in chunks" if items > 4 else "Use a smaller N"
            raise ValueError(
                f"{self.name} at N = {N:,} needs about {runtime.format_bytes(needed)}{batch}, and "
                f"the device has {runtime.format_bytes(available)}. {remedy}, or a quantity that "
                "method='auto' gives without matrices, such as a spin model's entropy_production"
            )

    def observe(
        self, process: Process, method: str = "auto", full_output: bool = False, **given: object
    ) -> Array | Solution:
        """As a caller asks for it."""
        check_choice("method", method, METHODS)
        arguments = {}
        for name, value in aligned(process, self.arguments, given).items():
            if value is not None or name in self.required:
                x = as_numeric(name, value, real=True)
                check_shape(name, self.arguments[name].rank, x.shape, process.N)
                arguments[name] = x.astype(process.dtype)
        solution = _program(self, method, process, arguments)
        if arguments and not full_output and _fails_throughout(process, solution):
            solution = solution._replace(status=solution.status.reshape(-1)[0])
        return deliver(solution, full_output, Explanations(process, self.arguments), stacklevel=4)

    def __set_name__(self, owner: type, name: str) -> None:
        """Leave a plain function in the class, for `help` and for JAX's transformations."""

        def method(*arguments: Any, **named: Any) -> Array | Solution:
            try:
                bound = self.signature.bind(*arguments, **named).arguments
            except TypeError as error:
                raise TypeError(f"{name}(): {error}") from None
            return self.observe(bound.pop("self"), **bound)

        times = [key for key, kind in self.arguments.items() if kind.follows_batch][:1]
        own = ["baths"] if self.dims == BATHS else ["N"] * len(self.dims)
        axes = ", ".join(["...", *(f"*{key}.shape" for key in times), *own])
        method.__doc__ = f"{inspect.getdoc(self.general)}\n\nThe result has shape ({axes})."
        method.__name__, method.__qualname__ = name, f"{owner.__qualname__}.{name}"
        method.__module__, vars(method)["__signature__"] = owner.__module__, self.signature
        setattr(owner, name, method)

    if TYPE_CHECKING:

        @overload
        def __get__(self, process: None, owner: type) -> Callable[..., Any]: ...
        @overload
        def __get__(
            self: "Observable[Concatenate[Array, ...]]", process: Process, owner: type
        ) -> MethodWithArguments: ...
        @overload
        def __get__(self, process: Process, owner: type) -> Method: ...
        def __get__(self, process: Process | None, owner: type) -> object: ...


def check_offered(name: str, kind: type) -> None:
    """Refuse an observable that this class of process lacks."""
    if not hasattr(kind, name):
        raise ValueError(
            f"{name} needs a model with heat baths: BathSystem, RLNetwork or RCNetwork, "
            f"not {kind.__name__}"
        )


def _kind_of(parameter: inspect.Parameter) -> Kind:
    declared = (
        get_args(parameter.annotation)[0] if parameter.default is None else parameter.annotation
    )
    return get_args(declared)[1]


@program(static_argnums=(0, 1))
def _program(
    wanted: Observable[...], method: str, process: Process, arguments: dict[str, Array]
) -> Solution:
    def run(process: Process, arguments: dict[str, Array]) -> Solution:
        solve = partial(wanted.solve, method)
        if arguments:
            return at_every_point(solve, wanted.arguments, process, arguments)
        return isolated(solve, process._broadcast())

    kinds = process._kinds(), {name: wanted.arguments[name] for name in arguments}
    solution = per_device(run, kinds, process, arguments)
    return solution._replace(value=solution.value == 1) if wanted.dtype is bool else solution


def _fails_throughout(process: Process, solution: Solution) -> bool:
    """Whether this is one concrete process, with no answer at any of the points asked for."""
    if process.batch_shape or isinstance(solution.value, jax.core.Tracer):
        return False
    return bool(solution.status.size and np.asarray(solution.status).all())
