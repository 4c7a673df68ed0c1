"""Calling a model at one point of the grid, and what it turns out to return."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxou.base.labels import Labels
from jaxou.process.core import OUProcess
from jaxou.process.definition.base import Constructor
from jaxou.sweeping.grid.product import Grid, Points, Tabulated

ModelFunction = Callable[..., OUProcess]


class ModelSample(NamedTuple):
    """The class and the size of the process that a model returned, without its arrays."""

    kind: type[OUProcess]
    N: int
    baths: int
    dtype: np.dtype
    labels: Labels | None = None


ModelSamples = dict[int | None, ModelSample]
"""The sample for each value of N."""


def sample_model(
    model: ModelFunction, N: int | None, point: Points, grid: Grid, differentiable: bool
) -> tuple[ModelSample, bool]:
    """Build the model at one point. Return what it gave, and whether JAX can trace it."""
    result: list[ModelSample | Exception] = []
    try:
        jax.eval_shape(lambda point: result.append(_describe(call(model, N, point))), point)
        obstacle = None
    except Exception as error:  # NumPy fails on tracers in many ways; a true fault recurs below
        obstacle = error
    if obstacle is not None:
        try:
            result.append(_describe(call(model, N, plain(point))))
        except Exception as error:
            T = grid.parameters.get("T")
            if isinstance(T, Tabulated) and T.values.ndim == 1:
                error.add_note("A 1-D T is swept one number at a time. For one profile, pass [T].")
            raise
    if isinstance(sample := result[-1], Exception):
        raise sample
    if obstacle is not None and differentiable:
        raise TypeError(
            "gradients need a model that JAX can trace: write it with jax.numpy instead of "
            "NumPy, and with jnp.where instead of `if` on a parameter"
        ) from obstacle
    return sample, obstacle is None


def _describe(process: object) -> ModelSample | Exception:
    if not isinstance(process, OUProcess):
        kind = "an array" if isinstance(process, jax.Array) else type(process).__name__
        return TypeError(f"the model must return a process, such as OUProcess(B, D), not {kind}")
    if process.batch_shape:
        return ValueError(
            "the model must return one process for one point of the grid, not a batch of shape "
            f"{process.batch_shape}"
        )
    dtype = np.dtype(process.dtype)
    return ModelSample(type(process), process.N, process._bath_count, dtype, process._labels)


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
    return {name: x.copy() if x.ndim else x.item() for name, x in point.items()}


def call(model: ModelFunction, N: int | None, point: Points) -> OUProcess:
    return model(**point, **({"N": N} if N is not None and accepts(model, "N") else {}))


def named_parameters(model: ModelFunction) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(model).parameters.items()
    return {k: p for k, p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def accepts(model: ModelFunction, name: str) -> bool:
    parameters = inspect.signature(model).parameters.values()
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in parameters)
