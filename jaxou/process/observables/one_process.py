"""A user's formula is written for one process. This makes it a formula for a batch."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, get_origin

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.base.status import INFINITE, Solution, first_failure, gathered
from jaxou.process.definition.base import Process
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.signatures import kind_of


def takes_a_batch(formula: Callable[..., Any]) -> bool:
    """Whether a formula's first argument is a `Problem`, as in the built-in ones."""
    first, *_ = inspect.signature(formula).parameters.values()
    return (get_origin(first.annotation) or first.annotation) is Problem


def for_a_batch(
    formula: Callable[..., Any], signature: inspect.Signature, check: Callable[..., Array]
) -> Callable[..., Array]:
    """Map a formula over the items. An item fails if any observable that it calls does.

    `signature` names the arguments, and `check(value, process)` gives the value its type.
    """

    @wraps(formula)
    def batched(p: Problem, *positional: Array, **named: Array) -> Array:
        def one(process: Process, arguments: dict[str, Array]) -> Solution:
            with gathered(p.method) as solutions:
                result = _traced(formula, process, arguments)
            value, own = result[:2] if isinstance(result, tuple) else (result, 0)
            if jnp.asarray(own).dtype.kind not in "biu" or jnp.ndim(own):
                raise TypeError(
                    f"{formula.__name__} gave a tuple, whose second entry must be a Status. For "
                    "several numbers, define an observable for each"
                )
            value, is_infinite = check(value, process), jnp.array(False)
            for x in solutions:  # ∞ is an overflow, unless an observable that was called is ∞
                is_infinite |= jnp.isposinf(x.value).any() & jnp.isposinf(value).all()
            statuses = [x.status.max(initial=0) for x in solutions]
            status = first_failure(*statuses, jnp.asarray(own, jnp.int8), (is_infinite, INFINITE))
            residuals = [jnp.zeros(()), *(x.residual.max(initial=0) for x in solutions)]
            return Solution(value, status, jnp.array(residuals, process.dtype).max())

        bound = signature.bind(p, *positional, **named).arguments
        given = {k: jnp.asarray(x) for k, x in [*bound.items()][1:] if x is not None}
        ends = {k: x.ndim - kind_of(signature.parameters[k]).rank for k, x in given.items()}
        batch = p.process.batch_shape
        shape = jnp.broadcast_shapes(batch, *(x.shape[: ends[k]] for k, x in given.items()))
        given = {k: jnp.broadcast_to(x, shape + x.shape[ends[k] :]) for k, x in given.items()}
        mapped = one
        for axis in range(len(shape)):  # the batch's axes are the last, and so the innermost
            mapped = jax.vmap(mapped, (0 if axis < len(batch) else None, 0))
        p.require(p.process._validity())
        return p.accept(mapped(p.process._broadcast(shape[len(shape) - len(batch) :]), given))

    return batched


def _traced(formula: Callable[..., Any], process: Process, arguments: dict[str, Array]) -> Any:
    try:
        return formula(process, **arguments)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX must be able to trace {formula.__name__}: use jax.numpy instead of NumPy, and "
            "no float() or `if` on a value"
        ) from error
