"""`jax.jit` for the public entry points, with a short wait on the first call."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core

from jaxou import runtime

_FEW = 16
_LEVEL = "xla_backend_optimization_level"

_core: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
with jax.core.eval_context():
    _TOP_LEVEL = _core.get_opaque_trace_state()


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def options(few_items: bool = False) -> dict[str, Any]:
    """For the compiler. JAX lets only the outermost `jit` choose them."""
    chosen: dict[str, Any] = {}
    # LLVM's first level compiles a fifth sooner than its third, and these loops run as fast.
    if runtime.on_cpu() and _LEVEL not in os.environ.get("XLA_FLAGS", ""):
        chosen[_LEVEL] = 1
    # The older code generator takes half the time, and its code is slower only on long batches.
    if few_items and runtime.has_older_compiler():
        chosen["xla_cpu_use_fusion_emitters"] = False
    return chosen


def jit_for_batch(
    function: Callable[..., Any], *static: str
) -> Callable[[tuple[int, ...]], Callable[..., Any]]:
    """From a batch shape to the jitted function, with `options` wherever they are allowed."""
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def outermost(few_items: bool) -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static, compiler_options=options(few_items))

    def choose(batch: tuple[int, ...]) -> Callable[..., Any]:
        is_nested = _core.get_opaque_trace_state() != _TOP_LEVEL
        return nested if is_nested else outermost(math.prod(batch) <= _FEW)

    return choose
