"""The compiled program of one bucket, for any device, safe to call from several threads."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxou.base import runtime
from jaxou.sweeping.plan.evaluate import Outputs, evaluate
from jaxou.sweeping.plan.settings import Settings
from jaxou.sweeping.plan.stopping import stop_if_abandoned

USER_CODE = threading.RLock()
"""Held while a model is called or traced, since it need not be safe for threads."""


class Program:
    """`evaluate` for one bucket of sizes, compiled on first use for each device and shape."""

    def __init__(
        self,
        outputs: Outputs,
        arrays: frozenset[str],
        build: Callable[..., Any],
        all_sizes: tuple[int, ...] | None,
    ) -> None:
        self._function = jax.jit(functools.partial(evaluate, outputs, arrays, build, all_sizes))
        self._compiled: dict[Any, Callable[..., dict[str, jax.Array]]] = {}

    def __call__(self, device: Any, *inputs: Any) -> dict[str, np.ndarray]:
        inputs = jax.device_put(inputs, device)
        leaves, structure = jax.tree.flatten(inputs)
        signature = (device, Settings.current(), structure, *((x.shape, x.dtype) for x in leaves))
        if signature not in self._compiled:
            with USER_CODE:  # also keeps two threads from compiling the same program
                stop_if_abandoned()
                if signature not in self._compiled:
                    lowered = self._function.lower(*inputs)
                    self._compiled[signature] = lowered.compile(compiler_options())
        # NaN stands for padding and for failures. This must not run in the user's own thread,
        # where leaving the block would end the checks of functions that are already compiled.
        with jax.debug_nans(False), jax.debug_infs(False):
            return jax.tree.map(np.asarray, self._compiled[signature](*inputs))


def compiler_options() -> dict[str, Any]:
    """Choose LLVM's -O1, which compiles a fifth sooner than -O3 and runs these loops as fast."""
    level = "xla_backend_optimization_level"
    return {level: 1} if runtime.on_cpu() and level not in os.environ.get("XLA_FLAGS", "") else {}


shared_program = functools.lru_cache(maxsize=64)(Program)
