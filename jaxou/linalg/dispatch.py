"""Choose a method, a layout and a tile size, and fall back on Schur where the choice fails."""

from functools import partial
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxou import runtime
from jaxou.linalg import doubling, kronecker, schur
from jaxou.linalg.fallback import QUICK, RETRY, is_automatic
from jaxou.linalg.layout import BATCH_FIRST, BATCH_LAST
from jaxou.linalg.refinement import Method, solve_tile
from jaxou.linalg.status import Solution, Status
from jaxou.linalg.tiling import Kernel, map_tiles, redo

MethodName = Literal["auto", "kronecker", "schur", "doubling"]
METHODS: tuple[str, ...] = get_args(MethodName)

_INVERSES: dict[str, Method] = {
    "kronecker": kronecker.invert,
    "schur": schur.invert,
    "doubling": doubling.invert,
}
_UNROLL_UP_TO = 4
# Matrix entries per tile: a CPU tile fits in the cache, and a GPU tile fills the device.
_CPU_TILE, _GPU_TILE = 2**13, 2**24


def solve_batch(method: str, stable: bool, a: Array, b: Array | None, q: Array) -> Solution:
    """Solve a x + x b = q (b = aᴴ if None) for arrays with one batch axis."""
    if not is_automatic(method):
        return map_tiles(*_kernel(method, stable, b is None, q), a, b, q)
    first = _first_choice(stable, b is None, q)
    solution = map_tiles(*_kernel(first, stable, b is None, q), a, b, q)
    failed = (solution.status != Status.OK) & (solution.status != Status.NOT_FINITE)
    if method == QUICK:
        return solution._replace(status=jnp.where(failed, RETRY, solution.status))
    fallback, size = _kernel("schur", stable, b is None, q)
    return redo(
        lambda indices: fallback(*jax.tree.map(lambda m: m[indices], (a, b, q))),
        max(1, size // 16),  # failures are usually few, and a tile costs the same when half empty
        failed,
        solution,
    )


def _unknowns(lyapunov: bool, q: Array) -> int:
    return kronecker.unknowns(q.shape[1], q.shape[2], lyapunov and not jnp.iscomplexobj(q))


def _first_choice(stable: bool, lyapunov: bool, q: Array) -> str:
    # Doubling proves stability at no cost. A GPU favours Kronecker for longer, since it has no
    # iteration whose end the host must wait for.
    limit = _UNROLL_UP_TO if runtime.on_cpu() else 16
    return "kronecker" if not stable and _unknowns(lyapunov, q) <= limit else "doubling"


def _kernel(method: str, stable: bool, lyapunov: bool, q: Array) -> tuple[Kernel, int]:
    """The function that solves one tile, and the number of items that a tile should hold."""
    size = max(q.shape[1:])
    if method == "kronecker":
        size = _unknowns(lyapunov, q)
        kronecker.check_memory(size, q.dtype)
    layout = BATCH_LAST if size <= _UNROLL_UP_TO and method != "schur" else BATCH_FIRST
    items = max(1, (_CPU_TILE if runtime.on_cpu() else _GPU_TILE) // max(size, 4) ** 2)
    return partial(solve_tile, _INVERSES[method], layout, stable), items
