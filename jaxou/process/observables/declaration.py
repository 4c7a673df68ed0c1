"""The `observable` decorator, which makes a formula a method that sweeps can also use."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Concatenate, Protocol, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base import interrupts
from jaxou.base.arguments import as_numeric, broadcast_batches, check_choice, difference
from jaxou.base.status import Solution, Status, default_method, deliver
from jaxou.base.types import METHODS
from jaxou.process.definition.base import Process
from jaxou.process.failures.refusals import check_workspace, explanations_for, fails_throughout
from jaxou.process.observables.arguments import aligned, at_every_point, check_shape
from jaxou.process.observables.methods import Unbound
from jaxou.process.observables.one_process import for_a_batch, takes_a_batch
from jaxou.process.observables.problem import Arguments, Formula, Problem
from jaxou.process.observables.signatures import kind_of, public_signature
from jaxou.transforms.devices import per_device
from jaxou.transforms.isolation import isolated
from jaxou.transforms.promotion import program, standard_promotion

VECTOR, MATRIX, MODES = ("row",), ("row", "column"), ("mode",)
BATHS, BATH_PAIRS = ("bath",), ("bath", "other_bath")
WAVES = ("wave", "component", "other_component")

LAG = "t - s"
"""A further argument in float32, where the times t and s may be too late to keep their distance."""

OBSERVABLES: dict[str, "Observable[...]"] = {}
"""Every observable by name. A user's replaces an earlier one of theirs, but no built-in one."""

_General = Callable[Concatenate[Problem[Process], Arguments], Array]


class _Decorator(Protocol):
    @overload
    def __call__(self, formula: _General[Arguments], /) -> "Observable[Arguments]": ...
    @overload
    def __call__(self, formula: Callable[..., Any], /) -> Unbound: ...


@overload
def observable(formula: _General[Arguments], /) -> "Observable[Arguments]": ...
@overload
def observable(formula: Callable[..., Any], /) -> Unbound: ...
@overload
def observable(
    *, dims: Sequence[str] = ..., dtype: type = ..., solves: bool = ...
) -> _Decorator: ...
def observable(
    formula: Callable[..., Any] | None = None,
    /,
    *,
    dims: Sequence[str] = (),
    dtype: type = float,
    solves: bool = True,
) -> Any:
    """Make an observable of a function of one process, written with `jax.numpy`.

    It then takes batches, `method` and `full_output`, has gradients, and can be swept and
    optimised. In a class it becomes a method. An item fails, with the same status, if an
    observable that the function calls does. The function may also return a pair of its value
    and a `Status`. Further arguments are numbers, such as times, or the states x, x0 and S0.

    Args:
        formula: the function, if the decorator is used without parentheses.
        dims: the names of the result's axes, if it is no number: "row", "column" or "mode" for an
            axis of length N, "bath" or "other_bath" for one over the baths, and "wave" for the
            axes of a lattice.
        dtype: float, complex or bool.
        solves: whether it needs the stationary state, and so takes `method`.
    """
    if formula is None:
        return partial(observable, dims=dims, dtype=dtype, solves=solves)
    if not callable(formula):
        raise TypeError(f"observable takes a function, and dims= by name, not {formula!r:.60}")
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    for dim in dims:
        check_choice("axis in dims", dim, [*MATRIX, *MODES, *BATH_PAIRS, *WAVES])
    if len({*dims}) < len(dims) or dtype not in (float, complex, bool):
        raise ValueError("dims must not repeat a name, and dtype must be float, complex or bool")
    defined: Observable[...] = Observable(formula, dims, dtype, solves)
    if defined.name not in OBSERVABLES or OBSERVABLES[defined.name].is_users:
        OBSERVABLES[defined.name] = defined
    return defined.as_function() if defined.is_users else defined


class Observable(Formula[Arguments, Array]):
    """A formula for other formulas to call, which becomes a method if it is put in a class.

    The built-in ones take a `Problem`, which is a whole batch, and a user's takes one process.
    """

    has_trial = False
    """Whether it needs no `method`, and has steps for hard items that take seconds to compile."""

    def __init__(
        self, formula: Callable[..., Any], dims: tuple[str, ...], dtype: type, solves: bool
    ) -> None:
        self.formula, self.name = formula, formula.__name__
        self.dims, self.dtype, self.solves = dims, dtype, solves
        _, *parameters = inspect.signature(formula).parameters.values()
        for x in parameters:
            if x.name in ("method", "full_output") or x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD):
                raise TypeError(f"the formula {self.name} cannot have the argument {x}")
        self.arguments = {x.name: kind_of(x) for x in parameters}
        self.required = [x.name for x in parameters if x.default is x.empty]
        self.signature = public_signature(parameters, solves)
        super().__init__(self._for_a_batch(formula))
        self.is_users = self.general is not formula
        in_class = formula.__qualname__.split(".")[-2:-1] not in ([], ["<locals>"])
        self.is_method = in_class or not self.is_users

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a built-in observable by its name, since a cluster's workers have it already."""
        if self.is_users:
            return Observable, (self.formula, self.dims, self.dtype, self.solves)
        return find_observable, (self.name,)

    def as_called(self, kind: type[Process]) -> "Observable[...]":
        """The observable that this class computes, which may be a method that overrides it."""
        if not self.is_method:
            return self
        if not hasattr(kind, self.name):
            needed = "a model with heat baths: BathSystem, RLNetwork or RCNetwork"
            needed = "a Lattice" if "wave" in self.dims else needed
            owner = self.formula.__qualname__.split(".")[-2] if self.is_users else None
            raise ValueError(
                f"{self.name} needs {f'a {owner}' if owner else needed}, not {kind.__name__}"
            )
        own = getattr(kind, self.name)
        if getattr(own, "observable", None) is self and not hasattr(own, "__wrapped__"):
            return self

        def overridden(process: Process, **arguments: Array) -> Any:
            return own(process, **arguments)

        overridden.__name__ = self.name
        parameters = [*self.signature.parameters.values()][: len(self.arguments) + 1]
        vars(overridden)["__signature__"] = inspect.Signature(parameters)
        return Observable(overridden, self.dims, self.dtype, self.solves)

    def own_shape(self, process: Process) -> tuple[int, ...]:
        """The shape of the result for one process."""
        return tuple(process._own_axes(self.dims).values())

    def _for_a_batch(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Map a user's function of one process over a batch, and check what it returns."""

        def check(result: object, process: Process) -> Array:
            value, shape = as_numeric(f"the result of {self.name}", result), self.own_shape(process)
            if value.shape != shape:
                raise ValueError(
                    f"{self.name} gave the shape {value.shape} for one process, and its "
                    f"dims={self.dims} stand for {shape}"
                )
            if self.dtype is not complex and jnp.iscomplexobj(value):
                raise TypeError(f"{self.name} gave complex numbers, so it needs dtype=complex")
            dtype = np.result_type(process.dtype, np.complex64 if self.dtype is complex else bool)
            return jnp.asarray(value, dtype)

        return function if takes_a_batch(function) else for_a_batch(function, self.signature, check)

    @standard_promotion
    def solve(
        self,
        method: str,
        process: Process,
        arguments: Mapping[str, Array] | None = None,
        is_trial: bool = False,
    ) -> Solution:
        """Compute the observable inside `jit`. A failed item is not yet NaN, and may hold anything.

        The arguments have one shape, which ends in that of the batch.
        """
        self.check_memory(method, process)
        p, shape = Problem(process, method if self.solves else "auto"), process.batch_shape
        p.is_trial, arguments = is_trial, {**(arguments or {})}
        if {"t", "s"} <= arguments.keys() and arguments["t"].dtype != process.dtype:
            arguments.setdefault(LAG, arguments["t"] - arguments["s"])  # a sweep's may be wider
        arguments = {name: x.astype(process.dtype) for name, x in arguments.items()}
        p.known[LAG] = arguments.pop(LAG, None)
        for name, x in arguments.items():
            shape = x.shape[: x.ndim - self.arguments[name].rank]
            finite = jnp.isfinite(x).all(axis=tuple(range(len(shape), x.ndim)))
            p.refuse(~finite, Status.NOT_FINITE)
        if arguments:  # a time or a frequency needs a matrix, whatever the result is
            needs_matrix = not self.is_users and any(
                x.follows_batch for x in self.arguments.values()
            )
            numbers = process.N**2 if needs_matrix else math.prod(self.own_shape(process))
            p.check_memory(self.name, shape, numbers)
        formula: Callable[..., Array] = self
        value, status, residual = p.answer(partial(formula, **arguments), shape)
        value = jnp.broadcast_to(value, shape + self.own_shape(process))
        # A failure is NaN, which a truth value cannot be.
        return Solution(
            value.astype(process.dtype) if self.dtype is bool else value, status, residual
        )

    def check_memory(self, method: str, process: Process) -> None:
        """Refuse what cannot fit on the device, before anything is compiled."""
        check_workspace(self.name, method, process, bool(self.shortcut_of(type(process), method)))

    def observe(
        self, process: Process, method: str = "auto", full_output: bool = False, **given: object
    ) -> Array | Solution:
        """Check the arguments, run the compiled program, then raise or warn on failure."""
        if not isinstance(process, Process):
            raise TypeError(
                f"{self.name} needs a process, such as OUProcess(B, D), not {process!r:.60}"
            )
        check_choice("method", method, METHODS)
        method = default_method() if method == "auto" else method
        arguments = {}
        for name, value in aligned(process, self.arguments, given).items():
            if value is not None or name in self.required:
                x = as_numeric(name, value, real=True)
                check_shape(name, self.arguments[name].rank, x.shape, process.N)
                arguments[name] = x
        if {"t", "s"} <= arguments.keys() and process.dtype == np.float32 and not self.is_users:
            broadcast_batches({name: arguments[name].shape for name in "ts"})
            arguments[LAG] = standard_promotion(difference)(arguments["t"], arguments["s"])
        arguments = {name: x.astype(process.dtype) for name, x in arguments.items()}
        solution = self._run(method, process._operand(self, method), arguments)
        if arguments and not full_output and fails_throughout(process, solution):
            solution = solution._replace(status=solution.status.reshape(-1)[0])
        explanations = explanations_for(self.name, method, process, self.arguments, self.is_users)
        return deliver(solution, full_output, explanations, stacklevel=4, method=method)

    def _run(self, method: str, process: Process, arguments: dict[str, Any]) -> Solution:
        """Run the program, or only its trial if the numbers are known and that is enough."""
        is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(process))
        if self.has_trial and not is_traced:
            solution, _ = _program(self, method, True, process, arguments)
            if not isinstance(solution.status, jax.core.Tracer):
                interrupts.wait_for(solution.status)
                if Status.ILL_CONDITIONED.value not in np.asarray(solution.status):
                    return solution
        return _program(self, method, False, process, arguments)[0]

    def as_function(self) -> Callable[..., Any]:
        """A plain function of a process, which `help` and JAX's transformations understand."""

        def method(*arguments: Any, **named: Any) -> Array | Solution:
            try:
                bound = self.signature.bind(*arguments, **named).arguments
            except TypeError as error:
                raise TypeError(f"{self.name}(): {error}") from None
            return self.observe(bound.pop("self"), **bound)

        times = [key for key, kind in self.arguments.items() if kind.follows_batch][:1]
        lengths = dict(
            zip((*BATH_PAIRS, *WAVES), ["baths", "baths", "*shape", "m", "m"], strict=True)
        )
        own = [lengths.get(dim, "N") for dim in self.dims]
        axes = ", ".join(["...", *(f"*{key}.shape" for key in times), *own])
        method.__doc__ = f"{inspect.getdoc(self.formula) or ''}\n\nThe result has shape ({axes})."
        method.__name__, method.__qualname__ = self.name, self.formula.__qualname__
        method.__module__ = self.formula.__module__
        vars(method).update(__signature__=self.signature, observable=self, shortcut=self.shortcut)
        return method

    def __set_name__(self, owner: type, name: str) -> None:
        method = self.as_function()
        method.__qualname__, method.__module__ = f"{owner.__qualname__}.{name}", owner.__module__
        setattr(owner, name, method)

    if TYPE_CHECKING:  # the class gives each method its type, from methods.py

        def __get__(self, process: object, owner: type, /) -> Any: ...


def lag(p: Problem, t: Array, s: Array) -> Array:
    """t − s for an observable's own t and s, as it was before they were rounded to float32."""
    rounded, exact = t - s, p.known.get(LAG)
    if exact is None:
        return rounded
    return rounded - lax.stop_gradient(rounded) + lax.stop_gradient(exact)


def find_observable(wanted: object) -> Observable[...]:
    """Look up an observable by its name, or by the function that `jaxou.observable` returned."""
    found = getattr(wanted, "observable", wanted)
    if isinstance(found, Observable):
        return found
    if callable(wanted):
        raise TypeError(f"{wanted!r:.60} is no observable; decorate it with @jaxou.observable")
    check_choice("observable", wanted, OBSERVABLES)
    return OBSERVABLES[str(wanted)]


@program(static_argnums=(0, 1, 2))
def _program(
    wanted: Observable[...],
    method: str,
    is_trial: bool,
    process: Process,
    arguments: dict[str, Array],
) -> tuple[Solution, Array | None]:
    kinds = {name: wanted.arguments["t" if name == LAG else name] for name in arguments}

    def run(process: Process, arguments: dict[str, Array]) -> Solution:
        solve = partial(wanted.solve, method, is_trial=is_trial)
        if arguments:
            return at_every_point(solve, kinds, process, arguments)
        return isolated(solve, process._broadcast())

    solution = per_device(run, (process._kinds(), kinds), process, arguments)
    if wanted.dtype is bool:
        solution = solution._replace(value=solution.value == 1)
    numbers = solution.status.size * (process._workspace(wanted.name, method) + process.N)
    return solution, interrupts.ballast(numbers + process._shared_workspace())
