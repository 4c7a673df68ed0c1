"""What all dense methods share on one tile: scaling, iterative refinement and the verdict."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.layout import Layout, magnitude
from jaxou.linalg.operator import Inverse, Operator
from jaxou.linalg.scaling import balance, exponent, power_of_two, shift_exponent
from jaxou.linalg.status import Solution, Status, first_failure

Method = Callable[[Operator], Inverse]

_MAX_PASSES = 6
_SAFETY = 10  # the forward error is estimated from a single sample of round-off
# In units of the machine epsilon. 45 of them are just under 1e-14 in float64.
_REFINE_ABOVE = 8
_REFUSE_ABOVE = 45


def forward_tolerance(dtype: jnp.dtype) -> float:
    """The estimated relative error above which a result is refused: 1e-4 in float64."""
    return float(jnp.finfo(dtype).eps) ** 0.25


def solve_tile(
    method: Method, layout: Layout, stable: bool, a: Array, b: Array | None, q: Array
) -> Solution:
    """Solve a x + x b = q, or a x + x aᴴ = q if b is None, for arrays (items, rows, columns)."""
    lyapunov = b is None
    a, q = layout.pack(a), layout.pack(q)
    b = layout.adjoint(a) if b is None else layout.pack(b)
    broken = layout.any(~jnp.isfinite(a)) | layout.any(~jnp.isfinite(q))
    largest = layout.max(magnitude(a))
    if not lyapunov:
        broken |= layout.any(~jnp.isfinite(b))
        largest = jnp.maximum(largest, layout.max(magnitude(b)))

    operator_scale, q_scale = exponent(largest), exponent(layout.max(magnitude(q)))
    a, b = (jnp.where(broken, layout.eye(m), shift_exponent(m, -operator_scale)) for m in (a, b))
    q = jnp.where(broken, 0, shift_exponent(q, -q_scale))
    operator = Operator(a, b, layout, lyapunov, stable)
    x, status, residual = _refine(operator, _balanced(method, operator), q)
    if lyapunov:  # round-off must not break the symmetry of the answer
        x = jnp.where(layout.any(q != layout.adjoint(q)), x, (x + layout.adjoint(x)) / 2)
    x = shift_exponent(x, q_scale - operator_scale)

    status = first_failure(
        (broken, Status.NOT_FINITE), status, (layout.any(~jnp.isfinite(x)), Status.OVERFLOW)
    )
    x = layout.unpack(jnp.where(status, jnp.nan, x))
    return Solution(x, status.reshape(-1), jnp.where(broken, jnp.nan, residual).reshape(-1))


def _balanced(method: Method, operator: Operator) -> Inverse:
    """Apply the method in the units in which a and b are balanced."""
    layout, transpose = operator.layout, operator.layout.transpose
    left = balance(operator.a, layout)
    right = left if operator.lyapunov else balance(transpose(operator.b), layout)
    a, b = operator.a * (transpose(left) / left), operator.b * (right / transpose(right))
    inverse = method(dataclasses.replace(operator, a=a, b=b))
    units = left * transpose(right)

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

    A small backward error says little when the equation is nearly singular. There one more pass
    measures how far round-off moves the solution, and too large a move is a failure.
    """
    layout, eps = operator.layout, operator.eps
    trusted = eps**0.5
    q_norm = layout.norm(q)
    diagonals = [magnitude(layout.diagonal(m)) for m in (operator.a, operator.b)]
    last_digit = eps / 2 * (diagonals[0] + layout.transpose(diagonals[1]))

    def unsettled(state: _Pass) -> Array:
        rough = (state.backward > _REFINE_ABOVE * eps) | (state.forward > trusted)
        return rough & (state.status == Status.OK) & (state.passes < _MAX_PASSES)

    def correct(state: _Pass) -> _Pass:
        active = unsettled(state)
        # The remainder can round to exactly zero, so the diagonal is also moved by half an ulp.
        probe = jnp.where(state.passes % 2, last_digit, -last_digit) * state.x
        step, status = inverse(state.remainder + probe)
        x = state.x + step
        unit = power_of_two(-exponent(layout.max(magnitude(x))))
        change = layout.norm(step * unit) / (state.norm * unit)

        remainder = q - operator(x)
        norm = layout.norm(x * unit) / unit
        terms = operator.norm * norm + q_norm
        backward = jnp.where(terms == 0, 0, layout.norm(remainder * unit) / (terms * unit))
        bound = jnp.where(terms == 0, 0, jnp.maximum(backward, eps) * terms / q_norm)
        new = _Pass(x, remainder, norm, backward, jnp.fmin(bound, change), status, state.passes + 1)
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
