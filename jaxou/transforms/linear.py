"""Linear maps for derivative rules, which JAX could not transpose by itself.

A linear solve is the public way to give a linear map a transpose of its own.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
from jax import Array, lax

Linear = Callable[[list[Array]], list[Array]]


def evaluated_by(
    linear: Linear, forward: Linear, backward: Linear, tangents: list[Array]
) -> list[Array]:
    """Apply `linear` by the more accurate `forward`, or its transpose by `backward`.

    Those two are never differentiated, and only the one in use is compiled. The tangents are
    matrices, and the results have their batch shape in front.
    """
    batch = tangents[0].shape[:-2]
    zeros = [jnp.zeros(y.shape, y.dtype) for y in jax.eval_shape(linear, tangents)]
    shapes = [x.shape for x in tangents + zeros]
    sizes = [math.prod(shape[len(batch) :]) for shape in shapes]
    ends = [0, *accumulate(sizes)]

    # The equations are u = tangents and y − linear(u) = 0. JAX needs their unknowns in one array.
    def joined(u: list[Array], y: list[Array]) -> Array:
        return jnp.concatenate(
            [x.reshape(*batch, n) for x, n in zip(u + y, sizes, strict=True)], -1
        )

    def parted(both: Array) -> tuple[list[Array], list[Array]]:
        # JAX 0.8 cannot transpose `lax.split` under `shard_map`.
        parts = [
            both[..., i:j].reshape(x) for (i, j), x in zip(pairwise(ends), shapes, strict=True)
        ]
        return parts[: len(tangents)], parts[len(tangents) :]

    def moving_y(combine: Callable[[Array, Array], Array], by: Linear, both: Array) -> Array:
        u, y = parted(both)
        return joined(u, [*map(combine, y, by(u))])

    def moving_u(_: object, both: Array) -> Array:
        u, y = parted(both)
        return joined([*map(jnp.add, u, backward(y))], y)

    solution = lax.custom_linear_solve(
        partial(moving_y, jnp.subtract, linear),
        joined(tangents, zeros),
        solve=lambda _, both: moving_y(jnp.add, forward, both),
        transpose_solve=moving_u,
    )
    return parted(solution)[1]


def undefined(where: Array, change: Array) -> Array:
    """A term for a derivative rule: NaN for the flagged results if the matrix changes, else 0.

    `where` has a flag for each result, on its last axis. In reverse mode, the term is 0 if the
    caller leaves those results out. A plain product with NaN would spoil the others' derivatives.
    """

    def poison(_: object, t: Array) -> Array:
        moves = where.any(axis=-1) & (t != 0).any(axis=(-2, -1))
        return jnp.where(moves[..., None, None], jnp.nan, jnp.zeros_like(t))

    total = lax.custom_linear_solve(lambda t: t, change, poison, symmetric=True).sum(axis=(-2, -1))
    return jnp.where(where, total[..., None], 0)
