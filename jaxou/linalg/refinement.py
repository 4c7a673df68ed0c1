"""What all dense methods share on one tile: scaling, iterative refinement and the verdict."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import (
    adjoint,
    anywhere,
    diagonal_column,
    identity,
    largest,
    magnitude,
    norm,
    stored,
)
from jaxou.linalg.operator import Inverse, Operator
from jaxou.linalg.scaling import balance, exponent, power_of_two, shift_exponent
from jaxou.linalg.status import Solution, Status, first_failure

Method = Callable[[Operator], Inverse]

_MAX_PASSES = 8
_SAMPLES = 5  # of round-off, from which the forward error is estimated
_SAFETY = 10
# In units of the machine epsilon. 45 of them are just under 1e-14 in float64.
REFINE_ABOVE = 8
_REFUSE_ABOVE = 45


def forward_tolerance(dtype: jnp.dtype) -> float:
    """The estimated relative error above which a result is refused: 1e-4 in float64."""
    return float(jnp.finfo(dtype).eps) ** 0.25


def solve_tile(method: Method, stable: bool, a: Array, b: Array | None, q: Array) -> Solution:
    """Solve a x + x b = q, or a x + x aᴴ = q if b is None, for arrays (items, rows, columns)."""
    lyapunov, sides = b is None, [a] if b is None else [a, b]
    broken = stored(reduce(jnp.logical_or, [anywhere(~jnp.isfinite(m)) for m in (*sides, q)]))
    operator_scale = exponent(reduce(jnp.maximum, map(largest, sides)))
    q_scale = exponent(largest(q))
    sides = [
        stored(jnp.where(broken, identity(m), shift_exponent(m, -operator_scale))) for m in sides
    ]
    q = jnp.where(broken, 0, shift_exponent(q, -q_scale))
    operator = Operator.of(sides[0], None if lyapunov else sides[1], stable)
    x, status, residual = _refine(operator, _balanced(method, operator), q)
    if lyapunov:  # round-off must not break the symmetry of the answer
        x = jnp.where(anywhere(q != adjoint(q)), x, (x + adjoint(x)) / 2)
    x = shift_exponent(x, q_scale - operator_scale)

    status = first_failure(
        (broken, Status.NOT_FINITE), status, (anywhere(~jnp.isfinite(x)), Status.OVERFLOW)
    )
    x = jnp.where(status, jnp.nan, x)
    return Solution(x, status.reshape(-1), jnp.where(broken, jnp.nan, residual).reshape(-1))


def _balanced(method: Method, operator: Operator) -> Inverse:
    """Apply the method in the units in which a and b are balanced."""
    left = balance(operator.a)
    right = left if operator.lyapunov else balance(operator.b.mT)
    a, b = operator.a * (left.mT / left), operator.b * (right / right.mT)
    inverse = method(Operator.of(a, None if operator.lyapunov else b, operator.stable))
    units = left * right.mT

    def solve(q: Array) -> tuple[Array, Array]:
        x, status = inverse(q * (1 / units))
        return x * units, status

    return solve


class _Pass(NamedTuple):
    x: Array
    remainder: Array
    norm: Array
    backward: Array
    forward: Array
    status: Array
    passes: Array


def _refine(operator: Operator, inverse: Inverse, q: Array) -> tuple[Array, Array, Array]:
    """Solve, then correct while the backward error is large or the forward error is in doubt.

    A small backward error says little when the equation is nearly singular. There further passes
    measure how far round-off moves the solution, and too large a move is a failure.
    """
    eps = operator.eps
    trusted = eps**0.5
    q_norm = norm(q)
    diagonals = [magnitude(diagonal_column(m)) for m in (operator.a, operator.b)]
    last_digit = eps / 2 * (diagonals[0] + diagonals[1].mT)

    def unsettled(state: _Pass) -> Array:
        rough = (state.backward > REFINE_ABOVE * eps) | (state.forward > trusted)
        return rough & (state.status == Status.OK) & (state.passes < _MAX_PASSES)

    def correct(state: _Pass) -> _Pass:
        active = unsettled(state)
        # The remainder can round to exactly zero, so the diagonal is also moved by half an ulp.
        probe = jnp.where(state.passes % 2, last_digit, -last_digit) * state.x
        step, status = inverse(state.remainder + probe)
        x = state.x + step
        unit = power_of_two(-exponent(largest(x)))
        change = norm(step * unit) / (state.norm * unit)

        remainder = q - operator(x)
        size = norm(x * unit) / unit
        terms = operator.norm * size + q_norm
        backward = jnp.where(terms == 0, 0, norm(remainder * unit) / (terms * unit))
        bound = jnp.where(terms == 0, 0, jnp.maximum(backward, eps) * terms / q_norm)
        # One move can be small by chance, so the largest of the last ones counts.
        change = jnp.where(
            state.passes > _MAX_PASSES - _SAMPLES, jnp.maximum(change, state.forward), change
        )
        new = _Pass(x, remainder, size, backward, jnp.fmin(bound, change), status, state.passes + 1)
        return jax.tree.map(lambda new, old: jnp.where(active, new, old), new, state)

    zero, one = jnp.zeros_like(q_norm), jnp.ones_like(q_norm)
    start = _Pass(jnp.zeros_like(q), q, zero, one, one, *[zero.astype(jnp.int8)] * 2)
    end = lax.while_loop(lambda state: unsettled(state).any(), correct, start)
    status = first_failure(
        end.status,
        (~jnp.isfinite(end.norm), Status.OVERFLOW),
        (~(end.backward <= _REFUSE_ABOVE * eps), Status.NOT_CONVERGED),
        (~(_SAFETY * end.forward <= forward_tolerance(q.dtype)), Status.ILL_CONDITIONED),
    )
    return end.x, status, end.backward
