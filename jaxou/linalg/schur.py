"""The Bartels-Stewart method: make a and b triangular, then substitute column by column."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import qr_iteration
from jaxou.linalg.layout import matmul
from jaxou.linalg.operator import Inverse, Operator
from jaxou.linalg.status import Status, first_failure

Decomposition = Callable[[Array], tuple[Array, Array]]
"""From a batch of matrices to complex (T, U), with matrix = U T Uᴴ and T upper triangular."""


def decompose(matrices: Array) -> tuple[Array, Array]:
    """The complex Schur form: from LAPACK on the CPU, and from `lax` alone on other devices."""
    return lax.platform_dependent(matrices, cpu=_lapack_schur, default=qr_iteration.schur)


def invert(operator: Operator, decomposition: Decomposition = decompose) -> Inverse:
    """Triangularise a and b, in the batch-first layout. Costs O(N³), for any spectrum."""
    layout = operator.layout
    R, U = decomposition(operator.a)
    if operator.lyapunov:  # aᴴ = U Rᴴ Uᴴ, and reversing the basis makes Rᴴ upper triangular
        S, V = layout.adjoint(R)[:, ::-1, ::-1], U[:, :, ::-1]
    else:
        S, V = decomposition(operator.b)
    left, right = layout.diagonal(R), layout.transpose(layout.diagonal(S))
    unstable = operator.stable & layout.any(2 * left.real <= operator.margin)
    status = first_failure(
        (layout.any(jnp.isnan(left + right)), Status.NOT_CONVERGED),
        (unstable, Status.UNSTABLE),
        (layout.any(abs(left + right) <= operator.margin), Status.SINGULAR),
    )

    def solve(q: Array) -> tuple[Array, Array]:
        y = _substitute(R, S, matmul(matmul(layout.adjoint(U), q.astype(U.dtype)), V))
        x = matmul(matmul(U, y), layout.adjoint(V))
        return (x if jnp.iscomplexobj(q) else x.real), status

    return solve


def _substitute(R: Array, S: Array, f: Array) -> Array:
    """Solve R y + y S = f for upper triangular R and S."""
    identity = jnp.eye(R.shape[-1], dtype=R.dtype)

    def column(j: Array, y: Array) -> Array:
        couplings = lax.dynamic_slice_in_dim(S, j, 1, axis=2)
        rhs = lax.dynamic_slice_in_dim(f, j, 1, axis=2) - matmul(y, couplings)
        shifted = R + lax.dynamic_slice_in_dim(couplings, j, 1, axis=1) * identity
        solved = lax.linalg.triangular_solve(shifted, rhs, left_side=True, lower=False)
        return lax.dynamic_update_slice_in_dim(y, solved, j, axis=2)

    return lax.fori_loop(0, S.shape[-1], column, jnp.zeros_like(f))


def _lapack_schur(matrices: Array) -> tuple[Array, Array]:
    T, U = lax.linalg.schur(matrices)
    return (T, U) if jnp.iscomplexobj(matrices) else _split_pairs(T, U)


def _split_pairs(T: Array, U: Array) -> tuple[Array, Array]:
    """From the real Schur form, which is much cheaper to compute, to the complex one.

    LAPACK leaves a block [[d, b], [c, d]] with bc < 0 for each conjugate pair. Its eigenvector
    (√|b|, ±i√|c|) gives a rotation, and the blocks do not overlap, so all rotate at once.
    """
    above, below = (jnp.diagonal(T, offset, axis1=1, axis2=2) for offset in (1, -1))
    paired = below != 0
    total = jnp.where(paired, abs(above) + abs(below), 1)
    cosine = jnp.where(paired, jnp.sqrt(abs(above) / total), 1)
    sine = 1j * jnp.sqrt(abs(below) / total)
    first, second = ((0, 0), (0, 1)), ((0, 0), (1, 0))
    keep = jnp.pad(cosine, first, constant_values=1) * jnp.pad(cosine, second, constant_values=1)

    def rotate_columns(x: Array) -> Array:
        from_next = jnp.pad(sine, first)[:, None] * jnp.roll(x, -1, axis=2)
        from_previous = jnp.pad(sine, second)[:, None] * jnp.roll(x, 1, axis=2)
        return keep[:, None] * x + from_next + from_previous

    rotated = rotate_columns(rotate_columns(T).mT.conj()).mT.conj()
    return jnp.triu(rotated), rotate_columns(U)
