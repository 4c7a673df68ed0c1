"""`jax.jit` for the public entry points, with a short wait on the first call."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxou import runtime

_FEW = 16


def jit_for_batch(
    function: Callable[..., Any], *static: str
) -> Callable[[tuple[int, ...]], Callable[..., Any]]:
    """From a batch shape to the jitted function.

    Before JAX 0.10 there is a second code generator. It takes half the time, and its code is slower
    only on long batches. JAX lets only the outermost `jit` choose it.
    """
    usual = jax.jit(function, static_argnames=static)
    if not runtime.has_older_compiler():
        return lambda batch: usual
    options = {"xla_cpu_use_fusion_emitters": False}
    sooner = jax.jit(function, static_argnames=static, compiler_options=options)
    core: Any = jax.core  # later versions hide its trace context
    return lambda batch: (
        sooner if math.prod(batch) <= _FEW and core.trace_ctx.is_top_level() else usual
    )
