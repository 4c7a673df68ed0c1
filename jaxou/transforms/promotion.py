"""Keep jaxou's own code compiled and on NumPy's promotion rules, whatever JAX's options say."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Exempt a function from `jax_numpy_rank_promotion` and `jax_numpy_dtype_promotion`.

    It belongs wherever JAX calls into jaxou: under `jax.jit`, where a repeated call does not pay
    for it, and on derivative rules and lowerings, which run after their caller has returned. It
    must not enclose a user's model.
    """

    @functools.wraps(function)
    def exempt(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **named)

    return exempt


def program(**options: Any) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Decorate the core of a public function with `jax.jit` and `standard_promotion`.

    It is compiled under `jax_disable_jit` too. Step by step, `jax_debug_nans` would stop at the
    NaN that stands ready for failed items, even if none fails.
    """

    def define(function: Callable[..., Result]) -> Callable[..., Result]:
        compiled = jax.jit(standard_promotion(function), **options)

        @functools.wraps(function)
        def run(*arguments: Any, **named: Any) -> Result:
            if not jax.config.jax_disable_jit:  # the context would slow a small call
                return compiled(*arguments, **named)
            with jax.disable_jit(False):
                return compiled(*arguments, **named)

        return run

    return define
