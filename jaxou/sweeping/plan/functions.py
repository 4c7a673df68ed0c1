"""What `observables=` may hold: names, a subclass's methods, and plain functions of one process."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.arguments import as_numeric, check_choice
from jaxou.base.status import Solution
from jaxou.process.core import OUProcess
from jaxou.process.definition.base import Process
from jaxou.process.observables.declaration import OBSERVABLES, Observable
from jaxou.process.observables.one_process import for_a_batch
from jaxou.process.observables.problem import Problem
from jaxou.transforms.promotion import standard_promotion


class PlainFunction(Observable[...]):
    """A function of one process that declares nothing. Its result has whatever shape it gives."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.function = function
        if hasattr(function, "lower"):  # no status could leave a function under `jax.jit`
            function = getattr(function, "__wrapped__", function)

        def formula(process: Process, /, **arguments: Array) -> Any:
            result = function(process, **arguments)
            return [*result] if type(result) is tuple else result  # numbers, and not a status

        formula.__name__ = name
        vars(formula)["__signature__"] = _signature(name, function)
        super().__init__(formula, (), float, solves=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return PlainFunction, (self.name, self.function)

    def _for_a_batch(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def check(result: object, process: Process) -> Array:
            value = as_numeric(f"the result of {self.name}", result)
            kind = np.complex64 if jnp.iscomplexobj(value) else bool
            return jnp.asarray(value, np.result_type(process.dtype, kind))

        return for_a_batch(function, self.signature, check)

    @standard_promotion
    def solve(
        self,
        method: str,
        process: Process,
        arguments: Mapping[str, Array] | None = None,
        is_trial: bool = False,
    ) -> Solution:
        formula = partial(self.general, **arguments or {})
        return Problem(process, method).answer(formula, process.batch_shape)


def function_of(wanted: Observable[...]) -> Callable[..., Any]:
    """The function that the user wrote."""
    return wanted.function if isinstance(wanted, PlainFunction) else wanted.formula


def _signature(name: str, function: Callable[..., Any]) -> inspect.Signature:
    """The process, and then those arguments that a grid can give a value."""
    try:
        first, *rest = inspect.signature(function).parameters.values()
    except ValueError:
        raise TypeError(f"the observable {name} must take a process as its argument") from None
    named = (x for x in rest if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY))
    taken = ("method", "full_output", *getattr(function, "keywords", ()))  # those of a `partial`
    kept = [x for x in named if x.name not in taken]
    return inspect.Signature([inspect.Parameter(first.name, first.POSITIONAL_OR_KEYWORD), *kept])


def named_observables(
    given: object, kind: Callable[[], type[OUProcess]]
) -> dict[str, Observable[...]]:
    """Each observable by the name of its result. `kind` finds the class of the processes."""
    if isinstance(given, str | Mapping) or callable(given):
        given = [given]
    if not isinstance(given, Iterable | None):
        raise TypeError(f"observables must be a list of names or functions, not {given!r:.60}")
    chosen: dict[str, object] = {}
    for entry in given or ():
        for name, wanted in (
            entry if isinstance(entry, Mapping) else _named(entry, chosen)
        ).items():
            if chosen.setdefault(name, wanted) != wanted and not _alike(chosen[name], wanted):
                raise ValueError(
                    f"the observables need different names, and two are called {name}. Name them "
                    'in a dict, as in observables={"a": f, "b": g}'
                )
    if not chosen:
        raise ValueError(f"observables is empty. The choices are: {', '.join(OBSERVABLES)}.")
    for name in chosen:  # it becomes the name of a folder in a store
        if not isinstance(name, str) or not re.fullmatch(
            r"(?!__|zarr\.json$)\w[^/\\\0-\x1f]*", name
        ):
            raise ValueError(
                f"an observable cannot be called {name!r}; begin with a letter, and use no slash"
            )
    return {name: _declared(x) or _undeclared(name, x, kind) for name, x in chosen.items()}


def _named(wanted: object, taken: Mapping[str, object]) -> dict[str, object]:
    """Give an observable its own name. Functions with none are observable, observable_2, …"""
    inner = wanted.func if isinstance(wanted, partial) else wanted
    name = wanted if isinstance(wanted, str) else getattr(inner, "__name__", "<lambda>")
    if name == "<lambda>":
        names = (f"observable_{i}" if i > 1 else "observable" for i in range(1, len(taken) + 2))
        name = next(name for name in names if name not in taken)
    return {name: wanted}


def _alike(one: object, other: object) -> bool:
    return _declared(one) is not None and _declared(one) is _declared(other)


def _declared(wanted: object) -> Observable[...] | None:
    if isinstance(wanted, str):
        return OBSERVABLES.get(wanted)
    found = getattr(wanted, "observable", wanted)
    return found if isinstance(found, Observable) else None


def _undeclared(name: str, wanted: object, kind: Callable[[], type[OUProcess]]) -> PlainFunction:
    if callable(wanted):
        return PlainFunction(name, wanted)
    if not isinstance(wanted, str):
        raise TypeError(f"an observable must be a name or a function, not {wanted!r:.60}")
    model = kind()
    users = (base for base in model.__mro__ if not base.__module__.startswith("jaxou."))
    own = [key for base in users for key in vars(base) if not key.startswith("_")]
    check_choice("observable", wanted, [*OBSERVABLES, *own])

    def member(process: Process, /, **arguments: Array) -> Any:
        found = getattr(process, wanted)  # another size may give another subclass
        return found(**arguments) if callable(found) else found

    if inspect.isfunction(method := getattr(model, wanted)):
        vars(member).update(__wrapped__=method)
    return PlainFunction(name, member)
