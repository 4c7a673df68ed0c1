"""Iterative refinement of a solution whose error bound is too large.

With a residual in twice the working precision, corrections converge to the exact solution as long
as the method gets every mode roughly right. But a mode that the method sees far too fast hardly
moves, so small corrections alone prove nothing, and a singular equation with a consistent right
side passes for solved. A suspect operator is therefore examined with a probe that drives every
mode: the probe's solution has to converge too, and must not depend on the operator's last bits.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Status, first_failure
from jaxou.linalg import batched
from jaxou.linalg.batched import MATRIX, adjoint, anywhere, largest, magnitude, matmul
from jaxou.linalg.equations import compensated
from jaxou.linalg.equations.accuracy import ILL_CONDITIONED_ABOVE, SINGULAR_ABOVE, Accuracy
from jaxou.linalg.equations.compensated import Wide
from jaxou.linalg.equations.operator import Operator, Solver, jitter

_MAX_PASSES = 48
_SAMPLES = 4  # of round-off in the operator


def refine(operator: Operator, inverse: Solver, q: Array, graded: Array) -> tuple[Array, Array]:
    """Solve and refine, and return x with its status.

    Where `graded`, each entry has to converge relative to its own scale √(x_ii x_jj).
    """
    options, accuracy = operator.options, Accuracy.of(q)
    solve = jax.vmap(lambda rhs: inverse(rhs, True))

    # The equation itself and the probe go through the same steps, side by side.
    sources = jnp.stack([q, operator.probe()])
    first = solve(sources)
    status = first_failure(first.status[0], (anywhere(~jnp.isfinite(first.x[0])), Status.OVERFLOW))
    suspect = ~(accuracy.eps * operator.norm * first.gain[0] <= accuracy.suspect)
    wanted = jnp.stack([status == Status.OK, (status == Status.OK) & suspect])
    grades = jnp.stack([graded, jnp.zeros_like(graded)])
    end = jax.vmap(partial(_correct, operator, inverse))(sources, first.x, grades, wanted)
    error = end.in_entries if options.covariance else end.in_norm

    by_entries = jnp.array([options.covariance, options.stable or options.rounded])
    moved = jax.vmap(partial(_sensitivity, operator, inverse))(
        jnp.stack([end.x.high[0], first.x[1]]), by_entries
    )
    resolved = end.in_norm[1] <= accuracy.settled
    singular_above = jnp.where(resolved, SINGULAR_ABOVE, ILL_CONDITIONED_ABOVE)
    return end.x.high[0], first_failure(
        status,
        (suspect & anywhere(~jnp.isfinite(first.x[1])), Status.OVERFLOW),
        (suspect & ~(moved[1] <= singular_above), operator.singular),
        (suspect & (~resolved | (moved[1] > ILL_CONDITIONED_ABOVE)), Status.ILL_CONDITIONED),
        (~(error[0] <= accuracy.settled), Status.ILL_CONDITIONED),
        (suspect & options.rounded & ~(moved[0] <= accuracy.rounded), Status.ILL_CONDITIONED),
    )


class _Pass(NamedTuple):
    """The state of the refinement after one correction."""

    x: Wide
    in_norm: Array  # the relative size of the last correction
    in_entries: Array
    before: tuple[Array, Array]  # progress is measured over two passes, since it may be uneven
    running: Array


def _correct(
    operator: Operator, inverse: Solver, q: Array, x: Array, graded: Array, wanted: Array
) -> _Pass:
    """Correct x while the corrections shrink."""
    driven = ~graded | _reached(operator.a, q) if operator.lyapunov else True

    def advance(carry: tuple[Array, _Pass]) -> tuple[Array, _Pass]:
        passes, old = carry
        r = compensated.residual(operator, q, old.x)
        step = jnp.where(driven, inverse(r, True).x, 0)
        x = old.x.plus(step).normalized()
        in_norm = _in_norm(step, x.high)
        # A variance that is only round-off can be a fixed point, but it leaves a residual.
        in_entries = jnp.maximum(_in_entries(step, x.high), _in_entries(r, x.high) / operator.norm)
        in_entries = jnp.where(graded, in_entries, in_norm)
        shrinking = (in_norm < old.before[0] / 3) | (in_entries < old.before[1] / 3)
        running = shrinking & (in_entries > 16 * Accuracy.of(q).eps)
        new = _Pass(x, in_norm, in_entries, (old.in_norm, old.in_entries), running)
        return passes + 1, jax.tree.map(partial(jnp.where, old.running), new, old)

    unknown = jnp.full(wanted.shape, jnp.inf, x.real.dtype)
    first = _Pass(Wide.of(jnp.where(driven, x, 0)), unknown, unknown, (unknown, unknown), wanted)
    start = jnp.int32(0), first
    return lax.while_loop(lambda c: c[1].running.any() & (c[0] < _MAX_PASSES), advance, start)[1]


def _reached(a: Array, q: Array) -> Array:
    """The entries whose variables a source drives, directly or through others. The rest are 0."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] | ((a != 0) & state[0].mT).any(axis=2, keepdims=True), state[0]

    sources = (q != 0).any(axis=2, keepdims=True)
    reached, _ = lax.while_loop(lambda s: (s[0] != s[1]).any(), spread, (sources, ~sources))
    return reached & reached.mT


def _sensitivity(operator: Operator, inverse: Solver, x: Array, by_entries: Array) -> Array:
    """How far x moves when the operator's entries move by a rounding error, to first order."""

    def shaken(m: Array, sample: Array) -> Array:
        index = jnp.arange(m.shape[-1])
        return m * (Accuracy.of(m).eps * jitter(sample, index[:, None], index))

    def include(sample: Array, worst: Array) -> Array:
        left = matmul(shaken(operator.a, sample), x)
        right = matmul(
            x, adjoint(shaken(adjoint(operator.b), sample + 4 * (not operator.lyapunov)))
        )
        if operator.options.discrete:
            left, right = matmul(left, operator.b), matmul(operator.a, right)
        change = inverse(left + right, True).x
        return jnp.maximum(
            worst, jnp.where(by_entries, _in_entries(change, x), _in_norm(change, x))
        )

    return lax.fori_loop(1, _SAMPLES + 1, include, jnp.zeros_like(largest(x)))


def _in_norm(change: Array, x: Array) -> Array:
    """The largest entry of `change` divided by the largest entry of x."""
    ratio = largest(change) / jnp.maximum(largest(x), jnp.finfo(x.dtype).tiny)
    return jnp.where(anywhere(~(jnp.isfinite(change) & jnp.isfinite(x))), jnp.inf, ratio)


def _in_entries(change: Array, x: Array) -> Array:
    """The largest entry of `change` in units of √(x_ii x_jj), if x is square."""
    if x.shape[-1] != x.shape[-2]:
        return _in_norm(change, x)
    weights = lax.rsqrt(jnp.maximum(magnitude(batched.diagonal_column(x)), Accuracy.of(x).tiniest))
    scaled = magnitude(change) * weights * weights.mT
    return jnp.fmax(scaled.max(axis=MATRIX, keepdims=True), _in_norm(change, x))
