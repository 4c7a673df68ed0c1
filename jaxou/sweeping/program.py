"""The compiled program of one bucket, for any device, safe to call from several threads."""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxou.linalg.compiling import options
from jaxou.linalg.fallback import RETRY, quick_form
from jaxou.sweeping.evaluate import Request, evaluate

USER_CODE = threading.RLock()
"""Held while a model is called or traced, since it need not be safe for threads."""


class Program:
    def __init__(
        self, request: Request, build: Callable[..., Any], all_sizes: tuple[int, ...] | None
    ) -> None:
        attempts = [replace(request, method=quick_form(request.method)), request]
        self._functions = [
            jax.jit(functools.partial(evaluate, r, build, all_sizes)) for r in attempts
        ]
        self._compiled: dict[Any, Callable[..., dict[str, jax.Array]]] = {}

    def __call__(self, device: Any, *inputs: Any) -> dict[str, np.ndarray]:
        """Run without the fallbacks, and again with them if any point asks for it."""
        inputs = jax.device_put(inputs, device)
        leaves, structure = jax.tree.flatten(inputs)
        signature = (device, structure, *((x.shape, x.dtype) for x in leaves))
        for function in self._functions:
            if (function, signature) not in self._compiled:
                with USER_CODE:  # also keeps two threads from compiling the same program
                    if (function, signature) not in self._compiled:
                        self._compiled[function, signature] = function.lower(*inputs).compile(
                            options()
                        )
            results = jax.tree.map(np.asarray, self._compiled[function, signature](*inputs))
            if not (results["status"] == RETRY).any():
                break
        return results


shared_program = functools.lru_cache(maxsize=64)(Program)
