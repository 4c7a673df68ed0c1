"""The Bartels-Stewart method: make a and b triangular, then substitute row by row."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Status, first_failure
from jaxou.linalg.batched import adjoint, anywhere, diagonal, identity, largest, matmul
from jaxou.linalg.equations import qr_iteration
from jaxou.linalg.equations.operator import Attempt, Operator, Solver, gain_from_probe


def invert(operator: Operator) -> Solver:
    """With a = U T Uᴴ and b = V R Vᴴ, solve for y = Uᴴ x V. Costs O(N³), for any spectrum."""
    options = operator.options
    T, U = qr_iteration.schur(operator.a)
    R, V = (adjoint(T), U) if operator.lyapunov else qr_iteration.schur(operator.b)
    first, second = diagonal(T)[:, :, None], diagonal(R)[:, None]
    eigenvalues = 1 - first * second if options.discrete else first + second
    singular = (eigenvalues == 0) | options.stable & (eigenvalues.real <= 0)
    status = first_failure(
        (anywhere(jnp.isnan(eigenvalues)), Status.NOT_CONVERGED),
        (anywhere(singular), operator.singular),
    )

    def solve_row(step: Array, f: Array, y: Array) -> Array:
        i = T.shape[-1] - 1 - step
        couplings, row = (lax.dynamic_slice_in_dim(m, i, 1, axis=1) for m in (T, f))
        own, known = lax.dynamic_slice_in_dim(couplings, i, 1, axis=2), matmul(couplings, y)
        if options.discrete:
            matrix, row = identity(R) - own * R, row + matmul(known, R)
        else:
            matrix, row = own * identity(R) + R, row - known
        row = lax.linalg.triangular_solve(matrix, row, lower=operator.lyapunov)
        return lax.dynamic_update_slice_in_dim(y, row, i, axis=1)

    def solve(q: Array) -> Array:
        f = matmul(matmul(adjoint(U), q.astype(U.dtype)), V)
        y = lax.fori_loop(0, T.shape[-1], lambda k, y: solve_row(k, f, y), jnp.zeros_like(f))
        x = matmul(matmul(U, y), adjoint(V))
        return x if jnp.iscomplexobj(q) else x.real

    gain = jnp.maximum(largest(1 / eigenvalues), gain_from_probe(solve(operator.probe())))
    return lambda q, _: Attempt(solve(q), status, gain)
