"""The code and the values that a user's model reads, to compare between two processes.

A function that can be imported travels by its name, and a worker then finds its own.
"""

import contextlib
import dis
import enum
import functools
import hashlib
import numbers
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxou.sweeping.grid.parameters import is_key

Inventory = dict[tuple[str, str], str | np.ndarray]
"""For each (name, kind) that a model reads: a hash of code, a text, or an array of numbers."""
_Parts = Iterator[tuple[str, object]]

_CODE = f"code for {sys.implementation.cache_tag}"
_LIBRARIES = ("site-packages", "dist-packages", sysconfig.get_path("stdlib"))
_MOST_ENTRIES, _MOST_NUMBERS = 100_000, 2**20
_TEXTS = str | bytes | enum.Enum | None
_NUMBERS = numbers.Number | np.generic | np.ndarray | jax.Array
_WRAPPED = {
    functools.partial: ("func", "args", "keywords"),
    functools.cached_property: ("func",),
    MethodType: ("__func__", "__self__"),
    classmethod: ("__func__",),
    property: ("fget",),
    jax.custom_jvp: ("fun", "jvp"),
    jax.custom_vjp: ("fun", "fwd", "bwd"),
}
"""For each kind of wrapper, the function itself and then its other parts."""


def take(model: object, observables: Mapping[str, object] | None = None) -> Inventory:
    """List the code and the values that a model and observables reach in the user's own modules."""
    found: Inventory = {}
    for title, function in {"the model": model, **(observables or {})}.items():
        for name, value, is_own in reached(function, title):
            with contextlib.suppress(Exception):
                if isinstance(value, _TEXTS):
                    found[name, "value"] = repr(value)
                elif isinstance(value, _NUMBERS):
                    found[name, "value"] = _numbers(value)
                elif is_own:
                    # pytest rewrites assertions, and only in the process that it runs.
                    kind = " under pytest" * ("@pytest_ar" in value.__code__.co_names)
                    found[name, _CODE + kind] = _digest(value.__code__)
    return found


def reached(function: object, title: str = "") -> Iterator[tuple[str, Any, bool]]:
    """Each object that a function refers to, with a name and whether it is a user's function."""
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    package = str(getattr(inner, "__module__", "")).partition(".")[0]
    queue, seen = [(title, function)], set()
    for name, value in queue:
        if isinstance(value, _TEXTS | _NUMBERS):
            yield name, value, False
        elif id(value) not in seen and len(queue) < _MOST_ENTRIES:
            seen.add(id(value))
            yield (
                name,
                value,
                isinstance(value, FunctionType) and _is_own(value.__module__, package),
            )
            with contextlib.suppress(
                Exception
            ):  # a user's object may raise anything when looked at
                queue += _parts(name, value, package)


def unchanged(before: Inventory, after: Inventory) -> Inventory:
    """Drop the entries that calling the model has altered, such as its counters."""
    return {key: x for key, x in after.items() if _same(before.get(key, x), x)}


def difference(caller: Inventory, worker: Inventory) -> str | None:
    """Describe the first difference. What only one side has, such as a cached value, is ignored."""
    for (name, kind), here in caller.items():
        there = worker.get((name, kind), here)
        if not _same(here, there):
            if kind != "value":
                return f"the code of {name} differs"
            mine, theirs = (f"{x!s:.60}".strip() for x in (here, there))
            if np.size(here) > 4 or mine == theirs:
                return f"some values of {name} differ"
            return f"{name} is {theirs} there, and {mine} here"
    return None


def _parts(name: str, value: Any, package: str) -> _Parts:
    """The objects that a value holds or refers to, each with a name for messages."""
    wrapped = next((keys for kind, keys in _WRAPPED.items() if isinstance(value, kind)), ())
    if wrapped:
        yield name, getattr(value, wrapped[0])
        yield from ((f"{name}.{key}", getattr(value, key)) for key in wrapped[1:])
    elif isinstance(value, FunctionType) and _is_own(value.__module__, package):
        yield from _read_by(name, value, package)
        yield f"the defaults of {name}", (value.__defaults__, value.__kwdefaults__)
    elif isinstance(value, dict):
        plain = str | numbers.Number | tuple | enum.Enum
        yield from ((f"{name}[{k!r}]", x) for k, x in value.items() if isinstance(k, plain))
    elif isinstance(value, list | tuple):
        yield from ((f"{name}[{i}]", x) for i, x in enumerate(value[:_MOST_ENTRIES]))
    elif isinstance(value, type):
        if _is_own(value.__module__, package):
            yield from ((f"{value.__qualname__}.{key}", x) for key, x in _public(vars(value)))
            yield from ((base.__qualname__, base) for base in value.__bases__)
    elif _is_own(type(value).__module__, package) or type(value).__name__.endswith("Namespace"):
        yield type(value).__qualname__, type(value)
        keys = getattr(type(value), "__slots__", None) or vars(value)
        yield from ((f"{name}.{key}", getattr(value, key, None)) for key in keys)
    elif callable(value):
        yield name, getattr(value, "__wrapped__", None)
    elif type(value).__module__.partition(".")[0] in ("pandas", "xarray"):
        if type(value).__name__ in ("DataFrame", "Dataset"):
            yield from ((f"{name}[{key!r}]", column) for key, column in value.items())
        else:
            yield name, np.asarray(value)


def _read_by(name: str, function: FunctionType, package: str) -> _Parts:
    """What a function reads: its closure, globals it does not assign, and attributes of modules."""
    steps = [step for code in codes(function.__code__) for step in dis.get_instructions(code)]

    def named_by(*operations: str) -> list[str]:
        return [*dict.fromkeys(step.argval for step in steps if step.opname in operations)]

    assigned, scope = named_by("STORE_GLOBAL", "STORE_DEREF"), function.__globals__
    parts = [
        (f"{function.__module__}.{key}", scope[key])
        for key in named_by("LOAD_GLOBAL")
        if key in scope and key not in assigned
    ]
    for key, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is empty
            parts += [(f"{key} in {name}", cell.cell_contents)] * (key not in assigned)
    for key in named_by("IMPORT_NAME"):
        near = f"{scope.get('__package__')}.{key}".rstrip(".")
        loaded = sys.modules.keys() & {key.partition(".")[0], key, near}
        parts += [(module, sys.modules[module]) for module in sorted(loaded)]
    attributes, modules = named_by("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"), set()
    for label, value in parts:
        if not isinstance(value, ModuleType):
            yield label, value
        elif value not in modules and _is_own(value.__name__, package):
            modules.add(value)
            inside = vars(value).items()
            parts += [(f"{value.__name__}.{k}", x) for k, x in inside if k in attributes]


def _public(members: Mapping[str, object]) -> _Parts:
    return ((k, x) for k, x in members.items() if callable(x) or not k.startswith("__"))


def _is_own(module: str | None, package: str) -> bool:
    """Whether a module is the user's: in the model's own package, or not an installed one."""
    top = str(module).partition(".")[0]
    if top in ("jaxou", "jax", "jaxlib") or top in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(str(module)), "__file__", None) or ""
    return top == package or not any(place in file for place in _LIBRARIES)


def codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes(constant)


def _digest(function: CodeType) -> str:
    """Hash the bytecode, which may be older than the file. Comments and lines do not count."""
    parts = []
    for code in codes(function):
        constants = (x for x in code.co_consts if not isinstance(x, CodeType))
        ordered = [sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in constants]
        parts.append((code.co_code, code.co_names, ordered))
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def as_numpy(value: Any) -> np.ndarray:
    """An array with the value, or with the integers of a random key."""
    return np.asarray(jax.random.key_data(value) if is_key(value) else value)


def _numbers(value: object) -> str | np.ndarray:
    array = as_numpy(value)
    if array.dtype.kind not in "biufc":
        plain = isinstance(value, numbers.Number) or all(isinstance(x, str) for x in array.flat)
        text = repr(None if array.dtype.hasobject and not plain else array.tolist())
        return f"{text:60.60}{hashlib.sha256(text.encode()).hexdigest()}"
    if array.size > _MOST_NUMBERS:
        return np.add.reduceat(array.ravel(), range(0, array.size, array.size // 4096))
    return array.copy()


def _same(one: str | np.ndarray, other: str | np.ndarray) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return type(one) is type(other) and one == other
    # Two machines may round differently while they import a module.
    tolerance = 100 * float(np.finfo(one.dtype).eps) if one.dtype.kind in "fc" else 0
    return one.shape == other.shape and np.allclose(one, other, tolerance, 0, equal_nan=True)
