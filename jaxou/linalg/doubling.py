"""Smith's doubling iteration: one inverse per side, then matrix products only.

With a shift p, a x + x b = q is the same as x = E x F + x₀, where E = (a − p)(a + p)⁻¹,
F = (b − p)(b + p)⁻¹ and x₀ = 2p (a + p)⁻¹ q (b + p)⁻¹. Each step x ← x + E x F, E ← E², F ← F²
doubles the number of terms of the series. It converges when all eigenvalues of a and b lie on
the same side of the imaginary axis as p, so convergence with p > 0 proves that a is stable.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import (
    adjoint,
    anywhere,
    diagonal_column,
    factor,
    identity,
    matmul,
    norm,
)
from jaxou.linalg.operator import Inverse, Operator
from jaxou.linalg.scaling import exponent, power_of_two
from jaxou.linalg.status import Status, first_failure

# Keeps a + p invertible when a is a multiple of the identity with the wrong sign.
_DETUNING = 0.97


class _State(NamedTuple):
    x: Array
    powers: tuple[Array, ...]  # E alone for a Lyapunov equation, else E and F
    tail: Array  # ‖E‖‖F‖, which bounds the relative size of the terms left out
    steps: Array


def invert(operator: Operator) -> Inverse:
    """Prepare the Cayley transforms. Costs O(N³), as does each of the 5 to 25 steps of a solve."""
    eps = operator.eps
    info = jnp.finfo(operator.a.dtype)
    sides = (operator.a,) if operator.lyapunov else (operator.a, operator.b)
    shift, singular_side = _shift(operator, sides)
    resolvents = [factor(m + shift * identity(m)).solve(identity(m)) for m in sides]
    transforms = tuple(identity(g) - 2 * shift * g for g in resolvents)

    def sandwich(x: Array, factors: tuple[Array, ...]) -> Array:
        right = adjoint(factors[0]) if operator.lyapunov else factors[1]
        return matmul(matmul(factors[0], x), right)

    def running(state: _State) -> Array:
        # An eigenvalue of E within round-off of the unit circle needs more steps than this.
        return (state.tail > eps) & (state.tail < info.max) & (state.steps < info.nmant - 2)

    def double(state: _State) -> _State:
        active = running(state)
        powers = tuple(matmul(e, e) for e in state.powers)
        norms = [norm(e) for e in powers]
        if not operator.lyapunov:  # only the product matters, so neither may overflow alone
            ratio = power_of_two((exponent(norms[1]) - exponent(norms[0])) >> 1)
            powers = (powers[0] * ratio, powers[1] / ratio)
        return _State(
            # A finished item stays as it is, so that it does not depend on its neighbours.
            jnp.where(active, state.x + sandwich(state.x, state.powers), state.x),
            powers,
            jnp.where(active, norms[0] * norms[-1], state.tail),
            state.steps + active,
        )

    def solve(q: Array) -> tuple[Array, Array]:
        x = 2 * shift * sandwich(q, tuple(resolvents))
        start = _State(x, transforms, jnp.ones_like(shift), jnp.zeros(shift.shape, jnp.int32))
        end = lax.while_loop(lambda state: running(state).any(), double, start)
        # The number of terms that were needed shows how close to zero the slowest mode is.
        slowest = -math.log(eps) * abs(shift) / jnp.exp2(end.steps.astype(shift.dtype))
        marginal = (end.tail > eps) | (singular_side & (slowest < operator.margin))
        diverged = ~(end.tail < info.max)
        if operator.stable:
            return end.x, first_failure((diverged | marginal, Status.UNSTABLE))
        return end.x, first_failure((diverged, Status.NOT_CONVERGED), (marginal, Status.SINGULAR))

    return solve


def _shift(operator: Operator, sides: tuple[Array, ...]) -> tuple[Array, Array]:
    """The geometric mean of the eigenvalues' moduli, and whether every side is singular.

    The larger side decides. A shift between two distant spectra would shrink neither.
    """
    logs, singular, trace = [], [], []
    for side in sides:
        pivots = factor(side).pivots
        logs.append(jnp.log(jnp.where(pivots > 0, pivots, operator.norm)).mean(1, keepdims=True))
        singular.append(anywhere(pivots <= side.shape[-2] * operator.margin))
        trace.append(diagonal_column(side).real.mean(1, keepdims=True))
    size = jnp.where(operator.norm > 0, _DETUNING * jnp.exp(jnp.maximum(logs[0], logs[-1])), 1)
    if not operator.stable:
        size = jnp.where(trace[0] + trace[-1] < 0, -size, size)
    return size, singular[0] & singular[-1]
