"""`solve_lyapunov` and `solve_sylvester`, and their derivative rule."""

import math
from functools import partial
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.arguments import as_operands, broadcast_batches, check_choice, square_size
from jaxou.linalg.batched import matmul
from jaxou.linalg.compiling import jit_for_batch
from jaxou.linalg.dispatch import METHODS, MethodName, solve_batch
from jaxou.linalg.fallback import is_quick, with_fallback
from jaxou.linalg.isolation import isolated
from jaxou.linalg.quick_doubling import Cayley
from jaxou.linalg.status import Solution, Status, deliver, exact, per_item, tangent_of
from jaxou.linalg.tiling import absorbing_vmap

_EXPLANATIONS = {
    Status.NOT_FINITE: "an argument holds NaN or an infinity; every entry must be finite",
    Status.SINGULAR: (
        "the equation is singular: an eigenvalue of a and one of b (of aᴴ in a Lyapunov equation) "
        "sum to zero within round-off, so there is no unique solution. Check the signs of a and b"
    ),
    Status.NOT_CONVERGED: (
        "the method did not converge to a backward error of 45 machine epsilons. 'doubling' needs "
        "all eigenvalues on one side of the imaginary axis; 'auto' and 'schur' take any spectrum"
    ),
    Status.ILL_CONDITIONED: (
        "the equation is singular or nearly so: round-off alone changes the leading digits of the "
        "solution. Use float64 and method='auto', or move the spectra of a and −b apart"
    ),
    Status.OVERFLOW: "the solution overflows the floating-point type; scale q down, or use float64",
}


@overload
def solve_lyapunov(
    a: Any, q: Any, *, method: MethodName = ..., full_output: Literal[False] = ...
) -> Array: ...
@overload
def solve_lyapunov(
    a: Any, q: Any, *, method: MethodName = ..., full_output: Literal[True]
) -> Solution: ...
def solve_lyapunov(
    a: Any, q: Any, *, method: MethodName = "auto", full_output: bool = False
) -> Array | Solution:
    """Solve a x + x aᴴ = q. Leading axes are a batch and broadcast.

    Args:
        a: real or complex, of shape (..., N, N).
        q: of shape (..., N, N). If it is Hermitian, x is exactly so.
        method: "kronecker" (O(N⁶)), "schur" (O(N³), any spectrum), "doubling" (O(N³) and the
            fastest, for a spectrum on one side of the imaginary axis), or "auto", which chooses
            by size and device and gives the items that fail to "schur".
        full_output: return a `Solution` with a status and a backward error per item, and neither
            raise nor warn.

    Raises:
        SolveError: if a single concrete equation has no answer. In a batch or under a JAX
            transformation, that item is NaN instead.
    """
    a, q = as_operands({"a": a, "q": q})
    size = square_size("a", a)
    batch = _check({"a": a, "q": q}, (size, size), method)
    return deliver(_evaluate((a, None, q), batch, method), full_output, _EXPLANATIONS)


@overload
def solve_sylvester(
    a: Any, b: Any, q: Any, *, method: MethodName = ..., full_output: Literal[False] = ...
) -> Array: ...
@overload
def solve_sylvester(
    a: Any, b: Any, q: Any, *, method: MethodName = ..., full_output: Literal[True]
) -> Solution: ...
def solve_sylvester(
    a: Any, b: Any, q: Any, *, method: MethodName = "auto", full_output: bool = False
) -> Array | Solution:
    """Solve a x + x b = q, for a of shape (..., N, N), b (..., M, M) and q (..., N, M).

    The options, the cost and the failures are those of `solve_lyapunov`.
    """
    a, b, q = as_operands({"a": a, "b": b, "q": q})
    batch = _check({"a": a, "b": b, "q": q}, (square_size("a", a), square_size("b", b)), method)
    return deliver(_evaluate((a, b, q), batch, method), full_output, _EXPLANATIONS)


def _check(matrices: dict[str, Array], shape: tuple[int, int], method: str) -> tuple[int, ...]:
    """Refuse wrong shapes and options, and return the batch shape."""
    check_choice("method", method, METHODS)
    if matrices["q"].shape[-2:] != shape:
        raise ValueError(
            f"q must have shape (..., {shape[0]}, {shape[1]}) to match "
            f"{' and '.join(list(matrices)[:-1])}, not {matrices['q'].shape}"
        )
    return broadcast_batches({name: matrix.shape[:-2] for name, matrix in matrices.items()})


Matrices = tuple[Array, Array | None, Array]


def _evaluate(matrices: Matrices, batch: tuple[int, ...], method: str) -> Solution:
    # Doubling diverges on a spectrum on both sides of the imaginary axis, with or without care.
    second = "schur" if method == "auto" else None
    return with_fallback(_program(batch), matrices, method, _broadcast, second)


def _broadcast(matrices: Matrices) -> Matrices:
    batch = jnp.broadcast_shapes(*(m.shape[:-2] for m in matrices if m is not None))
    return jax.tree.map(lambda m: jnp.broadcast_to(m, batch + m.shape[-2:]), matrices)


def _solve_isolated(matrices: Matrices, method: str) -> Solution:
    if is_quick(method):  # its failures are all solved again, so they need no mask
        return solve(*_broadcast(matrices), method=method)
    return isolated(lambda abq: solve(*abq, method=method), _broadcast(matrices))


_program = jit_for_batch(_solve_isolated, "method")


def solve(a: Array, b: Array | None, q: Array, *, method: str, stable: bool = False) -> Solution:
    """The differentiable solve of a x + x b = q (b = aᴴ if None), for equal batch shapes.

    Each derivative, of any order and in either mode, is one more solve with the same operator or
    its transpose, for which quick doubling reuses its shift and its inverse. No iteration or
    eigenvector is differentiated, so repeated eigenvalues and Jordan blocks are not special. With
    `stable`, an `a` that is not stable is a failure.
    """
    if q.size == 0:
        return exact(q, jnp.zeros(q.shape[:-2], jnp.int8))
    return _solve(method, stable, False, a, b, q)[0]


Solved = tuple[Solution, Cayley | None]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _solve(method: str, stable: bool, keep: bool, a: Array, b: Array | None, q: Array) -> Solved:
    return _run_kernel(method, stable, keep, a, b, q, None)


@_solve.defjvp
def _solve_jvp(
    method: str, stable: bool, keep: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solved, Solved]:
    # The status is not auxiliary data of the linear solve, since vmap would always batch it.
    (a, b, _), (da, db, dq) = primals, tangents
    solution, cayley = _solve(method, stable, True, *primals)
    operator = lax.stop_gradient((a, b, cayley))

    def solve_with(operator: Any, rhs: Array) -> Array:
        x, status, _ = _run_kernel(method, stable, False, *operator[:2], rhs, operator[2])[0]
        # A quick attempt does not mask its failures, and a derivative has no status of its own.
        return jnp.where(per_item(status, x), jnp.nan, x) if is_quick(method) else x

    tangent = lax.custom_linear_solve(
        partial(_apply, a, b),
        dq - _apply(da, db, solution.value),
        solve=lambda _, rhs: solve_with(operator, rhs),
        transpose_solve=lambda _, rhs: solve_with(
            jax.tree.map(jnp.matrix_transpose, operator), rhs
        ),
    )
    kept = cayley if keep else None
    return (solution, kept), (tangent_of(solution, tangent), jax.tree.map(jnp.zeros_like, kept))


def _apply(a: Array, b: Array | None, x: Array) -> Array:
    return matmul(a, x) + matmul(x, a.mT.conj() if b is None else b)


# Jitted, so that a tangent and its transpose share one trace.
@partial(jax.jit, static_argnums=(0, 1, 2))
def _run_kernel(
    method: str,
    stable: bool,
    keep: bool,
    a: Array,
    b: Array | None,
    q: Array,
    cayley: Cayley | None,
) -> Solved:
    batch = q.shape[:-2]
    flat = jax.tree.map(lambda m: m.reshape(math.prod(batch), *m.shape[-2:]), (a, b, q, cayley))
    solved = absorbing_vmap(partial(solve_batch, method, stable, keep))(*flat)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), solved)
