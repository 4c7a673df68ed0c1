"""The caller's JAX settings, carried to other threads and workers, where they would not hold."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import jax

_INHERITED = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_rank_promotion",
    "numpy_dtype_promotion",
    "check_tracer_leaks",
    "enable_checks",
    "log_compiles",
)


@dataclass(frozen=True)
class Settings:
    values: tuple[tuple[str, object], ...]

    @classmethod
    def current(cls) -> "Settings":
        inherited = {name: getattr(jax.config, f"jax_{name}") for name in _INHERITED}
        return cls((*inherited.items(), ("disable_jit", False)))  # a sweep always compiles

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in self.values:
                stack.enter_context(getattr(jax, name)(value))
            yield
