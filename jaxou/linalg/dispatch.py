"""Run a method or its quick attempt. "auto" passes each item on until a method solves it."""

from functools import partial
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou import runtime
from jaxou.linalg import doubling, kronecker, quick, schur
from jaxou.linalg.fallback import full_form, is_quick
from jaxou.linalg.operator import Inverse, Operator
from jaxou.linalg.quick_doubling import Cayley
from jaxou.linalg.refinement import solve_tile
from jaxou.linalg.status import Solution, Status
from jaxou.linalg.tiling import map_tiles, redo

MethodName = Literal["auto", "kronecker", "schur", "doubling"]
METHODS: tuple[str, ...] = get_args(MethodName)

_INVERSES = {"kronecker": kronecker.invert, "schur": schur.invert, "doubling": doubling.invert}


def solve_batch(
    method: str,
    stable: bool,
    keep: bool,
    a: Array,
    b: Array | None,
    q: Array,
    cayley: Cayley | None,
) -> tuple[Solution, Cayley | None]:
    """Solve a x + x b = q (b = aᴴ if None) for arrays with one batch axis.

    Quick doubling takes a `cayley` from an earlier solve, and with `keep` it returns one.
    """
    name, size = full_form(method), max(q.shape[1:])
    real_lyapunov = b is None and not jnp.iscomplexobj(q)
    if name == "kronecker":
        size = kronecker.unknowns(q.shape[1], q.shape[2], real_lyapunov)
        kronecker.check_memory(size, q.dtype)
    # A CPU tile fits in the cache, and a GPU tile fills the device.
    tile = max(1, (2**12 if runtime.on_cpu() else 2**24) // max(size, 8) ** 2)
    if method in _INVERSES:
        return map_tiles(partial(solve_tile, _INVERSES[method], stable), tile, a, b, q), None
    if name in ("kronecker", "schur"):
        # Tracing the QR iteration of the other devices would add a tenth to the first call.
        lapack = name == "schur" and runtime.has_only_cpus()
        direct = schur.invert_on_cpu if lapack else _INVERSES[name]
        return quick.by_method(direct, tile, stable, a, b, q), None
    if name == "auto" and real_lyapunov and size == 2:
        solution = quick.by_cramer(stable, a, q)
    else:
        solution, cayley = quick.by_doubling(stable, keep, a, b, q, cayley)
    if is_quick(method):
        return solution, cayley

    def attempt(last: Array, solution: Solution) -> Solution:
        def invert(operator: Operator) -> Inverse:
            methods = [lambda q, f=f: f(operator)(q) for f in (doubling.invert, schur.invert)]
            return partial(lax.switch, last, methods)

        def solve(indices: Array) -> Solution:
            return solve_tile(invert, stable, *jax.tree.map(lambda m: m[indices], (a, b, q)))

        failed = (solution.status != Status.OK) & (solution.status != Status.NOT_FINITE)
        return redo(solve, max(1, tile // 4), failed, solution)

    # A loop, so that what doubling and Schur share is compiled once.
    return lax.fori_loop(0, 2, attempt, solution), cayley
