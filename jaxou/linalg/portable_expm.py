"""exp(−B t) and the covariance that noise builds up in a time t, by scaling and squaring.

JAX's own `expm` gives NaN for long times, and forms 1 + (something small), which loses the slow
modes of a stiff B. Here the distance from 1 is carried until the whole matrix has decayed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Status, first_failure
from jaxou.linalg.batched import matmul
from jaxou.linalg.matrices import (
    MATRIX,
    choose,
    congruence,
    epsilon,
    identity,
    in_units,
    map_in_units,
    symmetric_part,
)
from jaxou.linalg.options import forward_tolerance
from jaxou.linalg.scaling import balance, exponent, power_of_two
from jaxou.transforms.devices import varying_like
from jaxou.transforms.tiling import any_item

_TERMS = 14  # of the Taylor series, which reach round-off for ‖B h‖ ≤ 1/4
_ROUNDS = 10  # of as many squarings each; two levels keep the memory of reverse mode small


def evolve(B: Array, t: Array, *noise: Array, options: tuple[()]) -> list[Array]:
    """G = exp(−B t), W = 2 ∫₀ᵗ G D Gᵀ if the noise D is given, and a status."""
    B = jnp.where(jnp.isfinite(B), B, 0)
    units = balance(lax.stop_gradient(B).reshape(-1, *B.shape[-2:])).reshape(B.shape[:-1])
    B = map_in_units(B, units)
    size = abs(lax.stop_gradient(B))
    span = abs(lax.stop_gradient(t))
    norm = jnp.maximum(size.sum(axis=-1).max(axis=-1), size.sum(axis=-2).max(axis=-1))
    squarings = jnp.maximum(exponent(norm) + exponent(span) + 4, 0)
    step = (t * power_of_two(-squarings))[..., None, None]
    A, one = -step * B, identity(B)

    def horner(
        sums: tuple[Array, Array | None], k: Array
    ) -> tuple[tuple[Array, Array | None], None]:
        E, W = sums
        W = (
            None
            if W is None or source is None
            else source + 2 * symmetric_part(matmul(A, W)) / (k + 1)
        )
        return (matmul(A, one + E) / k, W), None

    source = 2 * step * in_units(symmetric_part(noise[0]), units) if noise else None
    orders = jnp.arange(_TERMS, 0, -1, dtype=B.dtype)
    (E, W), _ = lax.scan(horner, (jnp.zeros_like(A), source), orders)

    def square(state: _Squaring) -> _Squaring:
        active = state.left > 0
        G = state.matrix + choose(state.offset, one, 0 * one)
        offset = state.offset & (abs(G).max(axis=MATRIX) > 0.5)
        # A finished item is squared as zero, or its overflow would reach the gradient.
        M = choose(active, choose(offset, state.matrix, G), 0 * one)
        squared = matmul(M, M) + choose(offset, 2 * M, 0 * one)
        W = None if state.W is None else state.W + congruence(choose(active, G, 0 * one), state.W)
        matrix = choose(active, squared, state.matrix)
        return _Squaring(matrix, jnp.where(active, offset, state.offset), W, state.left - active)

    def repeated(function: _Step) -> _Step:
        def if_needed(state: _Squaring, _: None) -> tuple[_Squaring, None]:
            return lax.cond(any_item(state.left > 0), function, lambda s: s, state), None

        return lambda state: lax.scan(jax.checkpoint(if_needed), state, length=_ROUNDS)[0]

    start = _Squaring(E, jnp.ones(squarings.shape, bool), W, squarings)
    end = repeated(repeated(square))(varying_like(start, start))
    G = end.matrix + choose(end.offset, one, 0 * one)

    # Round-off in the couplings acts for as long as anything is left of the initial state.
    left_over = jnp.minimum(abs(lax.stop_gradient(G)).max(axis=MATRIX), 1)
    drift = epsilon(B) * (size * (1 - one)).max(axis=MATRIX) * (span * left_over)
    lost = (drift > forward_tolerance(B.dtype)) | ((end.left > 0) & (left_over > 0))
    built_up = [] if end.W is None else [in_units(symmetric_part(end.W), 1 / units)]
    return [map_in_units(G, 1 / units), *built_up, first_failure((lost, Status.ILL_CONDITIONED))]


class _Squaring(NamedTuple):
    matrix: Array  # G − 1 where `offset` is set, else G
    offset: Array
    W: Array | None
    left: Array


_Step = Callable[[_Squaring], _Squaring]
