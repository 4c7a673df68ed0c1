"""The dense solver as a primitive, and its derivative rule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base.status import Solution, exact, tangent_of
from jaxou.linalg.batched import adjoint, matmul
from jaxou.linalg.equations.operator import Operator
from jaxou.linalg.equations.portable import solve_batch
from jaxou.linalg.options import EquationOptions, check_kronecker_memory, kronecker_unknowns
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion


def solve(a: Array, b: Array | None, q: Array, options: EquationOptions) -> Solution:
    """The differentiable solve of a x + x b = q (b = aᴴ if None), for equal batch shapes.

    A failed item is NaN. Each derivative, of any order and in either mode, is one more solve with
    the same operator or its transpose. No iteration or eigenvector is differentiated, so repeated
    eigenvalues and Jordan blocks are not special.
    """
    if q.size == 0:
        return exact(q, jnp.zeros(q.shape[:-2], jnp.int8))
    if options.method == "kronecker":
        real_lyapunov = b is None and not jnp.iscomplexobj(q)
        check_kronecker_memory(kronecker_unknowns(q.shape, real_lyapunov), q.dtype)
    return _solve(options, a, b, q)


def _results(a: Array, q: Array, *b: Array, options: EquationOptions) -> Results:
    return [(q.shape[-2:], q.dtype), ((), np.int8), ((), jnp.finfo(q.dtype).dtype)]


_kernel = define_kernel("solve", (2, 2, 2), _results, solve_batch)


def _run(options: EquationOptions, a: Array, b: Array | None, q: Array) -> Solution:
    return Solution(*_kernel(a, q, *([] if b is None else [b]), options=options))


_solve = jax.custom_jvp(_run, nondiff_argnums=(0,))


@_solve.defjvp
@standard_promotion
def _solve_jvp(
    options: EquationOptions, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solution, Solution]:
    # The status is not auxiliary data of the linear solve, since vmap would always batch it.
    (a, b, _), (da, db, dq) = primals, tangents
    solution = _solve(options, *primals)
    x = solution.value
    if options.discrete:
        source = dq + matmul(matmul(da, x), adjoint(a)) + matmul(matmul(a, x), adjoint(da))
    else:
        source = dq - Operator((da,) if b is None else (da, db), options)(x)
    return solution, tangent_of(solution, solve_tangent(a, b, source, options))


def solve_tangent(a: Array, b: Array | None, source: Array, options: EquationOptions) -> Array:
    """Solve for a tangent in a derivative rule, in a form that reverse mode can transpose."""
    sides = lax.stop_gradient((a, b))

    def solve_with(sides: tuple[Array, Array | None], rhs: Array) -> Array:
        return _run(options._replace(covariance=False, rounded=False), *sides, rhs).value

    return lax.custom_linear_solve(
        Operator((a,) if b is None else (a, b), options).__call__,
        source,
        solve=lambda _, rhs: solve_with(sides, rhs),
        transpose_solve=lambda _, rhs: solve_with(jax.tree.map(jnp.matrix_transpose, sides), rhs),
    )
