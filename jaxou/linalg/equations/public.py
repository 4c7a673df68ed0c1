"""The public functions `solve_lyapunov`, `solve_sylvester` and `solve_discrete_lyapunov`."""

from functools import partial
from typing import Literal, overload

import jax.numpy as jnp
from jax import Array

from jaxou.base import interrupts
from jaxou.base.arguments import as_operands, broadcast_batches, check_choice, square_size
from jaxou.base.status import Solution, Status, deliver
from jaxou.base.types import METHODS, ArrayLike, MethodName
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.options import EquationOptions
from jaxou.transforms.devices import Kind, per_device
from jaxou.transforms.isolation import isolated
from jaxou.transforms.promotion import program

_EXPLANATIONS = {
    Status.NOT_FINITE: "an argument holds NaN or an infinity; every entry must be finite",
    Status.SINGULAR: (
        "the equation is singular: an eigenvalue of a and one of b (of aᴴ in a Lyapunov equation) "
        "sum to zero within round-off, so there is no unique solution. Check the signs of a and b"
    ),
    Status.NOT_CONVERGED: "the method did not converge to a backward error of 45 machine epsilons",
    Status.ILL_CONDITIONED: (
        "the equation is too ill-conditioned: round-off in a and b changes the leading digits of "
        "x, or keeps refinement from reaching it. The spectra of a and −b nearly meet, or a matrix "
        "is far from normal, as a companion matrix is"
    ),
    Status.OVERFLOW: "the solution overflows the floating-point type; scale q down",
}
_DISCRETE_EXPLANATIONS = _EXPLANATIONS | {
    Status.SINGULAR: (
        "the equation is singular: within the round-off of a's entries, an eigenvalue times the "
        "conjugate of one is 1, so they do not determine a solution"
    ),
    Status.ILL_CONDITIONED: (
        "the equation is too ill-conditioned: round-off in a changes the leading digits of x, or "
        "keeps refinement from reaching it. An eigenvalue is nearly on the unit circle, or a is "
        "far from normal. For a filter's companion matrix, use second-order sections instead"
    ),
}


@overload
def solve_lyapunov(
    a: ArrayLike, q: ArrayLike, *, method: MethodName = ..., full_output: Literal[False] = ...
) -> Array: ...
@overload
def solve_lyapunov(
    a: ArrayLike, q: ArrayLike, *, method: MethodName = ..., full_output: Literal[True]
) -> Solution: ...
@overload
def solve_lyapunov(
    a: ArrayLike, q: ArrayLike, *, method: MethodName = ..., full_output: bool
) -> Array | Solution: ...
def solve_lyapunov(
    a: ArrayLike, q: ArrayLike, *, method: MethodName = "auto", full_output: bool = False
) -> Array | Solution:
    """Solve a x + x aᴴ = q. Leading axes are a batch and broadcast.

    Args:
        a: real or complex, of shape (..., N, N).
        q: of shape (..., N, N). If it is Hermitian, x is exactly so. If it has labels, they are
            matched with those of a, and x follows the order of a's rows.
        method: "kronecker" (O(N⁶)), "schur" (O(N³), any spectrum), "doubling" (O(N³) and the
            fastest, for a spectrum on one side of the imaginary axis), or "auto", which starts
            with "doubling" and gives the items that fail to "schur".
        full_output: return a `Solution` with a status and a backward error per item, and neither
            raise nor warn.

    Raises:
        SolveError: if a single concrete equation has no answer. In a batch or under a JAX
            transformation, that item is NaN instead.
    """
    return _evaluate({"a": a, "q": q}, method, full_output)


@overload
def solve_sylvester(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    *,
    method: MethodName = ...,
    full_output: Literal[False] = ...,
) -> Array: ...
@overload
def solve_sylvester(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    *,
    method: MethodName = ...,
    full_output: Literal[True],
) -> Solution: ...
@overload
def solve_sylvester(
    a: ArrayLike, b: ArrayLike, q: ArrayLike, *, method: MethodName = ..., full_output: bool
) -> Array | Solution: ...
def solve_sylvester(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    *,
    method: MethodName = "auto",
    full_output: bool = False,
) -> Array | Solution:
    """Solve a x + x b = q, for a of shape (..., N, N), b (..., M, M) and q (..., N, M).

    The options, the cost and the failures are those of `solve_lyapunov`.
    """
    return _evaluate({"a": a, "b": b, "q": q}, method, full_output)


@overload
def solve_discrete_lyapunov(
    a: ArrayLike, q: ArrayLike, *, method: MethodName = ..., full_output: Literal[False] = ...
) -> Array: ...
@overload
def solve_discrete_lyapunov(
    a: ArrayLike, q: ArrayLike, *, method: MethodName = ..., full_output: Literal[True]
) -> Solution: ...
@overload
def solve_discrete_lyapunov(
    a: ArrayLike, q: ArrayLike, *, method: MethodName = ..., full_output: bool
) -> Array | Solution: ...
def solve_discrete_lyapunov(
    a: ArrayLike, q: ArrayLike, *, method: MethodName = "auto", full_output: bool = False
) -> Array | Solution:
    """Solve a x aᴴ − x + q = 0, for a and q of shape (..., N, N).

    x is the stationary covariance of y ← a y + noise of covariance q. The options, the cost and
    the failures are those of `solve_lyapunov`, but "doubling" needs all eigenvalues of a inside
    the unit circle.
    """
    return _evaluate({"a": a, "q": q}, method, full_output, discrete=True)


def _evaluate(
    given: dict[str, ArrayLike], method: str, full_output: bool, discrete: bool = False
) -> Array | Solution:
    check_choice("method", method, METHODS)
    axes = {"a": "nn", "b": "mm", "q": "nm" if "b" in given else "nn"}
    solution, _ = _program(method, discrete, *as_operands(given, axes=axes))
    explanations = _DISCRETE_EXPLANATIONS if discrete else _EXPLANATIONS
    if method == "doubling":
        where = "inside the unit circle" if discrete else "on one side of the imaginary axis"
        needs = f"the method did not converge: 'doubling' needs all eigenvalues {where}"
        explanations = explanations | {Status.NOT_CONVERGED: needs}
    return deliver(solution, full_output, explanations, stacklevel=4, method=method)


@program(static_argnums=(0, 1))
def _program(method: str, discrete: bool, *matrices: Array) -> tuple[Solution, Array | None]:
    """Check the shapes and solve. The check runs during tracing, so repeated calls skip it."""
    *sides, q = matrices
    named = dict(zip("ab", sides, strict=False))
    sizes = [square_size(name, side) for name, side in named.items()]
    if q.shape[-2:] != (sizes[0], sizes[-1]):
        raise ValueError(
            f"q must have shape (..., {sizes[0]}, {sizes[-1]}) to match {' and '.join(named)}, "
            f"not {q.shape}"
        )
    broadcast_batches({name: m.shape[:-2] for name, m in (named | {"q": q}).items()})
    run = partial(_solve_batch, EquationOptions(method, discrete))
    solution = per_device(run, (Kind(2),) * len(matrices), *matrices)
    return solution, interrupts.ballast(16 * solution.value.size)


def _solve_batch(options: EquationOptions, *matrices: Array) -> Solution:
    batch = jnp.broadcast_shapes(*(m.shape[:-2] for m in matrices))
    a, *b, q = (jnp.broadcast_to(m, batch + m.shape[-2:]) for m in matrices)
    run = partial(solve, options=options)
    return isolated(lambda abq: run(*abq), (a, b[0] if b else None, q), is_masked=True)
