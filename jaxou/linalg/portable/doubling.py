"""Smith's doubling iteration: one inverse per side, then matrix products only.

With a shift p, a x + x b = q is the same as x = E x F + x₀, where E = (a − p)(a + p)⁻¹,
F = (b − p)(b + p)⁻¹ and x₀ = 2p (a + p)⁻¹ q (b + p)⁻¹. A discrete equation has that form already.
Each step x ← x + E x F, E ← E², F ← F² doubles the number of terms of the series. It converges
when all eigenvalues of a and b lie on the same side of the imaginary axis as p, so convergence with
p > 0 shows that a is stable.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import MATRIX, adjoint, diagonal_column, factor, identity, matmul, norm
from jaxou.linalg.portable.operator import Attempt, Inverse, Operator
from jaxou.linalg.scaling import exponent, power_of_two
from jaxou.linalg.status import Status, first_failure

_TRUSTED_STEPS = 20  # more would only delay the batch, for an item that is refined anyway


class _State(NamedTuple):
    x: Array
    powers: tuple[Array, ...]  # E alone for a Lyapunov equation, else E and F
    tail: Array  # ‖E‖‖F‖ of the last step
    terms: Array  # the sum of ‖Eʲ‖‖Fʲ‖ over all j, estimated from j = 2ᵏ
    peak: Array  # the largest tail


def invert(operator: Operator) -> Inverse:
    """Prepare the Cayley transforms. Costs O(N³), as does each of the 5 to 60 steps of a solve."""
    options, sides = operator.options, operator.sides
    info, size = jnp.finfo(operator.a.dtype), min(m.shape[-1] for m in sides)
    # What is left after a step is of order tail², and the norm of Frobenius overestimates that.
    negligible = math.sqrt(info.eps * size)
    one = jnp.ones_like(operator.a.real[:, :1, :1])
    shift = 2 * one if options.discrete else _shift(operator)
    resolvents = transforms = sides
    if not options.discrete:
        resolvents = tuple(factor(m + shift * identity(m)).solve(identity(m)) for m in sides)
        transforms = tuple(identity(g) - 2 * shift * g for g in resolvents)

    def sandwich(x: Array, factors: tuple[Array, ...]) -> Array:
        right = adjoint(factors[0]) if operator.lyapunov else factors[1]
        return matmul(matmul(factors[0], x), right)

    def double(step: Array, state: _State) -> _State:
        norms = [norm(e) for e in state.powers]
        tail, powers = norms[0] * norms[-1], state.powers
        if not operator.lyapunov:  # only the product matters, so neither may overflow alone
            ratio = power_of_two((exponent(norms[1]) - exponent(norms[0])) >> 1)
            powers = (powers[0] * ratio, powers[1] / ratio)
        return _State(
            state.x + sandwich(state.x, powers),
            tuple(matmul(e, e) for e in powers),
            tail,
            state.terms + jnp.exp2(step.astype(tail.dtype)) * tail,
            jnp.maximum(state.peak, tail),
        )

    def solve(q: Array, thorough: bool) -> Attempt:
        def running(step: Array, state: _State) -> Array:
            # An eigenvalue of E within round-off of the unit circle needs more steps than this.
            hopeful = step < (info.nmant + 4 if thorough else _TRUSTED_STEPS)
            limit = jnp.where(hopeful, info.max, negligible)
            return (state.tail > (0 if thorough else negligible)) & (state.tail < limit)

        def advance(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            # A finished item stays as it is, so that it does not depend on its neighbours.
            active = running(*carry)
            new = jax.tree.map(lambda x, y: jnp.where(active, x, y), double(*carry), carry[1])
            return carry[0] + 1, new

        x = q if options.discrete else 2 * shift * sandwich(q, resolvents)
        start = jnp.int32(0), _State(x, transforms, one, one, size * one)
        _, end = lax.while_loop(lambda carry: running(*carry).any(), advance, start)
        status = first_failure(
            (~(end.tail < info.max), Status.UNSTABLE if options.stable else Status.NOT_CONVERGED),
            (end.tail > negligible, operator.singular),
        )
        # Between the powers that were seen, the others may swell again.
        return Attempt(end.x, status, end.terms * end.peak / size * 2 / abs(shift))

    return solve


def _shift(operator: Operator) -> Array:
    """The smaller of two estimates of the best shift.

    For a spectrum that fills an ellipse of centre c and half-axes u and v, it is near √(c² − u²) if
    the ellipse is flat and √(c² + v²) if it is upright. Two traces estimate both. For scales far
    apart it is the geometric mean of the eigenvalues' moduli, on the side where that is larger.
    """

    def moment(entries: list[Array]) -> Array:
        means = [m.real.sum(axis=MATRIX, keepdims=True) / m.shape[-2] for m in entries]
        return (means[0] + means[-1]) / 2

    sides = operator.sides
    centre = moment([diagonal_column(m) for m in sides])
    square, twisted = moment([m * m.conj() for m in sides]), moment([m * m.mT for m in sides])
    ellipse = jnp.sqrt(jnp.maximum(5 * centre**2 - square - 3 * twisted, square / 5))
    logs = [jnp.log(factor(m).pivots).mean(axis=1, keepdims=True) for m in sides]
    shift = jnp.minimum(ellipse, jnp.exp(jnp.fmax(logs[0], logs[-1])))
    shift = jnp.where(shift > 0, shift, 1)
    return shift if operator.options.stable else jnp.where(centre < 0, -shift, shift)
