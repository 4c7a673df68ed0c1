"""Calling a model at one point of the grid."""

import inspect
from collections.abc import Callable
from functools import partial

from jaxou.process.core import OUProcess
from jaxou.process.definition.base import Constructor
from jaxou.sweeping.grid.parameters import is_key
from jaxou.sweeping.grid.product import Points

ModelFunction = Callable[..., OUProcess]


def bare_model(model: ModelFunction) -> ModelFunction:
    return model.func if isinstance(model, partial) else model


def model_name(model: ModelFunction) -> str:
    return getattr(bare_model(model), "__name__", "the model")


def constructor_of(model: ModelFunction) -> Constructor:
    """What a class, or a `partial` of it, says about its arguments. A function says nothing."""
    bare = bare_model(model)
    return (
        vars(bare).get("_constructor", Constructor()) if isinstance(bare, type) else Constructor()
    )


def is_named_model(model: ModelFunction) -> bool:
    """Whether it is a built-in class that its name identifies, in this run and in any other."""
    return isinstance(model, type) and constructor_of(model).any_size


def plain(point: Points) -> Points:
    """The point with Python numbers and writable arrays, for a model written with NumPy."""
    return {k: x if is_key(x) else x.copy() if x.ndim else x.item() for k, x in point.items()}


def call(model: ModelFunction, N: int | None, point: Points) -> OUProcess:
    return model(**point, **({"N": N} if N is not None and accepts(model, "N") else {}))


def named_parameters(model: ModelFunction) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(model).parameters.items()
    return {k: p for k, p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def accepts(model: ModelFunction, name: str) -> bool:
    parameters = inspect.signature(model).parameters.values()
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in parameters)
