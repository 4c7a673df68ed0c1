"""exp(−B t) and the covariance that noise builds up in a time t, by scaling and squaring.

JAX's own `expm` gives NaN for long times, and forms 1 + (something small), which loses the slow
modes of a stiff B. Here each diagonal entry is carried as its distance from 1 until it has decayed,
and as itself from then on, so that a fast mode is not lost beside that 1 either.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base.status import Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.options import forward_tolerance
from jaxou.linalg.scaling import balance, exponent, power_of_two
from jaxou.transforms.devices import varying_like
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion
from jaxou.transforms.tiling import any_item

_TERMS = 14  # of the Taylor series, which reach round-off for ‖B h‖ ≤ 1/4
_ROUNDS = 10  # of as many squarings each; two levels keep the memory of reverse mode small


class Evolution(NamedTuple):
    """Over a time t, x becomes G x plus Gaussian noise of covariance W."""

    G: Array
    W: Array | None
    """The covariance of the noise, or None if it was not asked for."""
    status: Array


def evolve(B: Array, D: Array | None, t: Array) -> Evolution:
    """G = exp(−B t) and, if D is given, W = 2 ∫₀ᵗ G D Gᵀ, for any B, in O(N³ log(‖B‖ t)).

    The batch shape of B and D broadcasts with the shape of t.
    """
    batch = jnp.broadcast_shapes(B.shape[:-2], t.shape)
    B, *noise = (jnp.broadcast_to(m, batch + m.shape[-2:]) for m in (B, D) if m is not None)
    if B.size == 0:
        return Evolution(B, None if D is None else B, jnp.zeros(batch, jnp.int8))
    G, *W, status = _evolve(B, jnp.broadcast_to(t, batch), *noise)
    return Evolution(G, W[0] if W else None, status)


class _Squaring(NamedTuple):
    """The state of the repeated squaring of G, in which `left` counts the squarings to come."""

    matrix: Array  # G − diag(offset)
    offset: Array  # 1 for each variable whose diagonal entry has yet to decay, else 0
    W: Array | None
    left: Array


_Step = Callable[[_Squaring], _Squaring]
_Sums = tuple[Array, Array | None]  # the Taylor series of G − 1 and of W


def _portable(B: Array, t: Array, *noise: Array, options: tuple[()]) -> list[Array]:
    """The kernel in `lax`. It returns G, then W if the noise D is given, and a status."""
    B = jnp.where(jnp.isfinite(B), B, 0)
    units = balance(lax.stop_gradient(B).reshape(-1, *B.shape[-2:])).reshape(B.shape[:-1])
    B = mx.map_in_units(B, units)
    size = abs(lax.stop_gradient(B))
    span = abs(lax.stop_gradient(t))
    norm = jnp.maximum(size.sum(axis=-1).max(axis=-1), size.sum(axis=-2).max(axis=-1))
    squarings = jnp.maximum(exponent(norm) + exponent(span) + 4, 0)
    step = (t * power_of_two(-squarings))[..., None, None]
    A, one = -step * B, mx.identity(B)

    def horner(sums: _Sums, k: Array) -> tuple[_Sums, None]:
        E, W = sums
        if W is not None and source is not None:
            W = source + 2 * mx.symmetric_part(matmul(A, W)) / (k + 1)
        return (matmul(A, one + E) / k, W), None

    source = 2 * step * mx.in_units(mx.symmetric_part(noise[0]), units) if noise else None
    orders = jnp.arange(_TERMS, 0, -1, dtype=B.dtype)
    (E, W), _ = lax.scan(horner, (jnp.zeros_like(A), source), orders)

    def square(state: _Squaring) -> _Squaring:
        active = state.left > 0
        G = state.matrix + state.offset[..., None] * one
        offset = jnp.where(abs(mx.diagonal(G)) > 0.5, state.offset, 0)
        # A finished item is squared as zero, or its overflow would reach the gradient.
        M = mx.choose(active, jnp.where(offset[..., None] > 0, state.matrix, G), 0 * one)
        squared = matmul(M, M) + (offset[..., :, None] + offset[..., None, :]) * M
        W = (
            None
            if state.W is None
            else state.W + mx.congruence(mx.choose(active, G, 0 * one), state.W)
        )
        matrix = mx.choose(active, squared, state.matrix)
        offset = jnp.where(active[..., None], offset, state.offset)
        return _Squaring(matrix, offset, W, state.left - active)

    def repeated(function: _Step) -> _Step:
        def if_needed(state: _Squaring, _: None) -> tuple[_Squaring, None]:
            return lax.cond(any_item(state.left > 0), function, lambda s: s, state), None

        return lambda state: lax.scan(jax.checkpoint(if_needed), state, length=_ROUNDS)[0]

    start = _Squaring(E, jnp.ones_like(units), W, squarings)
    end = repeated(repeated(square))(varying_like(start, start))
    G = end.matrix + end.offset[..., None] * one

    # Round-off in the couplings acts for as long as anything is left of the initial state.
    left_over = jnp.minimum(abs(lax.stop_gradient(G)).max(axis=mx.MATRIX), 1)
    drift = mx.epsilon(B) * (size * (1 - one)).max(axis=mx.MATRIX) * (span * left_over)
    lost = (drift > forward_tolerance(B.dtype)) | ((end.left > 0) & (left_over > 0))
    built_up = [] if end.W is None else [mx.in_units(mx.symmetric_part(end.W), 1 / units)]
    return [mx.map_in_units(G, 1 / units), *built_up, first_failure((lost, Status.ILL_CONDITIONED))]


def _results(B: Array, t: Array, *D: Array, options: tuple[()]) -> Results:
    return [(B.shape[-2:], B.dtype)] * (1 + len(D)) + [((), np.int8)]


_kernel = define_kernel("evolve", (2, 0, 2), _results, _portable)


@jax.custom_jvp
def _evolve(*operands: Array) -> list[Array]:
    return list(_kernel(*operands))


# Derivatives of every order follow the steps of the portable code.
_evolve.defjvp(standard_promotion(partial(jax.jvp, partial(_portable, options=()))))


def relaxed(rate: Array, t: Array) -> Array:
    """(1 − exp(−rate · t))/rate, smooth through rate = 0."""
    x = rate * t
    small = abs(x) < 1e-3
    y = jnp.where(small, x, 0)
    series = t * (1 - y / 2 * (1 - y / 3 * (1 - y / 4 * (1 - y / 5))))
    return jnp.where(small, series, -jnp.expm1(-x) / jnp.where(small, 1, rate))


def decay_of_modes(exponents: Array) -> tuple[Array, Array]:
    """(values, offset) with exp(−exponents) = values + offset, where offset is 1 at short times.

    A transform of `values` then keeps the relative accuracy of the small entries of G.
    """
    short = (abs(exponents) < 1).all(axis=-1, keepdims=True)
    values = jnp.where(short, jnp.expm1(-jnp.where(short, exponents, 0)), jnp.exp(-exponents))
    return values, short[..., None]
