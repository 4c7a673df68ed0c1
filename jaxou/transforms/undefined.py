"""The derivative at a point where there is none."""

import jax.numpy as jnp
from jax import Array, lax


def undefined(where: Array, change: Array) -> Array:
    """A term for a derivative rule: NaN for the flagged results if the matrix changes, else 0.

    `where` has a flag for each result, on its last axis. In reverse mode, the term is 0 if the
    caller leaves those results out. A plain product with NaN would spoil the others' derivatives.
    """

    def poison(_: object, t: Array) -> Array:
        moves = where.any(axis=-1) & (t != 0).any(axis=(-2, -1))
        return jnp.where(moves[..., None, None], jnp.nan, jnp.zeros_like(t))

    # A linear solve is the public way to give a linear map a transpose of its own.
    total = lax.custom_linear_solve(lambda t: t, change, poison, symmetric=True).sum(axis=(-2, -1))
    return jnp.where(where, total[..., None], 0)
