"""The portable dense solver: solve each item once, and refine it if its error may be large."""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Solution, Status, first_failure
from jaxou.linalg.batched import adjoint, anywhere, diagonal_column, identity, magnitude, norm
from jaxou.linalg.equations import doubling, kronecker, schur
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.linalg.equations.operator import DenseMethod, Operator
from jaxou.linalg.equations.refinement import refine
from jaxou.linalg.equations.units import Scaled
from jaxou.linalg.options import EquationOptions, kronecker_unknowns
from jaxou.transforms.tiling import map_tiles, redo, share, take

_METHODS = {"kronecker": kronecker.invert, "schur": schur.invert}
_TILE = 2**27  # bytes for each matrix of a tile, of which about 15 are alive at once
_REFINED = 2**18  # entries at once; with fewer, launching the kernels takes longer than they run


class Outcome(NamedTuple):
    """The fields of a `Solution`, and the factor by which the equation amplifies errors."""

    value: Array
    status: Array
    residual: Array
    gain: Array
    """A bound on ‖L⁻¹‖ for a Lyapunov equation, or ∞ if the item had to be refined."""


class _Equation(NamedTuple):
    """A scaled equation, with the properties of its inputs that every attempt needs."""

    scaled: Scaled
    broken: Array
    """Whether an input is not finite. A harmless equation then stands in for it."""
    sign: Array | None
    """The s with qᴴ = s q, or 0 if there is none. It is None for a Sylvester equation."""
    graded: Array
    """Whether q may be definite, so that each entry of x has its own scale √(x_ii x_jj)."""
    sourced: Array
    """Which variables have a source of their own."""

    @classmethod
    def of(cls, sides: list[Array], q: Array, options: EquationOptions) -> "_Equation":
        broken = reduce(jnp.logical_or, [anywhere(~jnp.isfinite(m)) for m in (*sides, q)])
        scaled = Scaled.of(sides, q, options)
        harmless = tuple(jnp.where(broken, identity(m) / 2, m) for m in scaled.operator.sides)
        scaled = scaled._replace(
            operator=Operator(harmless, options), q=jnp.where(broken, 0, scaled.q)
        )
        if len(sides) == 2:
            return cls(scaled, broken, None, *[jnp.zeros_like(broken)] * 2)
        return cls(scaled, broken, *_symmetry(q), diagonal_column(q) != 0)


def solve_batch(a: Array, q: Array, *b: Array, options: EquationOptions) -> Solution:
    """Solve a x + x b = q, with b = aᴴ if it is left out, for arrays of one batch shape."""
    return Solution(*solve_with_gain(a, q, options, *b)[:3])


def solve_with_gain(a: Array, q: Array, options: EquationOptions, *b: Array) -> Outcome:
    """Like `solve_batch`, and also return a bound on ‖L⁻¹‖."""
    batch, size = q.shape[:-2], max(q.shape[-2:])
    if options.method == "kronecker":
        size = kronecker_unknowns(q.shape, not (b or jnp.iscomplexobj(q)))
    a, q, *others = (m.reshape(math.prod(batch), *m.shape[-2:]) for m in (a, q, *b))
    tile = max(1, _TILE // (size**2 * q.dtype.itemsize))
    solution = map_tiles(partial(_solve_tile, options), tile, [a, *others], q)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), solution)


def _solve_tile(options: EquationOptions, sides: list[Array], q: Array) -> Outcome:
    equation = _Equation.of(sides, q, options)

    def again(method: DenseMethod, wanted: Array, solution: Outcome) -> Outcome:
        def solve(items: Array) -> Outcome:
            return _solve(method, True, take(equation, items))

        return redo(solve, share(q, most=_REFINED), wanted, solution)

    def failed(solution: Outcome) -> Array:
        return (solution.status != Status.OK) & (solution.status != Status.NOT_FINITE)

    method = _METHODS.get(options.method, doubling.invert)
    solution = _solve(method, False, equation)
    solution = again(method, failed(solution), solution)
    if options.method == "auto":
        solution = again(schur.invert, failed(solution), solution)
    elif options.method == "doubling" and options.stable:
        # Doubling cannot tell an unstable matrix from one that is too stiff for it.
        unstable = solution.status == Status.UNSTABLE
        cause = again(schur.invert, unstable, solution).status
        solution = solution._replace(status=first_failure(cause, (unstable, Status.NOT_CONVERGED)))
    return solution


def _solve(method: DenseMethod, refined: bool, equation: _Equation) -> Outcome:
    """Solve by one method. Without refinement, an item is OK only if its error bound is small."""
    scaled, broken, sign, graded, sourced = equation
    operator, accuracy = scaled.operator, Accuracy.of(scaled.q)
    options, lyapunov, inverse = operator.options, operator.lyapunov, method(operator)

    if refined:
        x, status = refine(operator, inverse, scaled.q, graded)
        gain = jnp.full(broken.shape, jnp.inf, x.real.dtype)
    else:
        x, status, gain = inverse(scaled.q, False)
    if sign is not None:  # round-off must not break the symmetry of the answer
        x = jnp.where(sign == 0, x, (x + sign * adjoint(x)) / 2)
    r = scaled.q - operator(x)
    backward = scaled.backward_error(x, r)
    variances = magnitude(diagonal_column(x)) if lyapunov else jnp.zeros_like(backward)

    if not refined:
        least = variances.min(axis=1, keepdims=True)
        condition = accuracy.eps * operator.norm * gain
        error = gain * norm(r) + condition * norm(x) * 2 / sum(x.shape[1:])
        size = jnp.where(graded, least, norm(x))
        trusted = (error <= accuracy.trusted * size) & (error < jnp.inf)
        trusted &= (condition <= accuracy.suspect) & (backward <= accuracy.refine_above)
        status = first_failure(status, (~trusted, Status.ILL_CONDITIONED))
    elif options.covariance:  # a source may be so small beside the others that it has underflowed
        lost = anywhere(sourced & (variances < accuracy.tiniest))
        status = first_failure(status, (lost, Status.ILL_CONDITIONED))

    x = scaled.restore(x)
    status = first_failure(
        (broken, Status.NOT_FINITE),
        status,
        (~(backward <= accuracy.refuse_above), Status.NOT_CONVERGED),
        (anywhere(~jnp.isfinite(x)), Status.OVERFLOW),
    )
    per_equation = status, jnp.where(broken, jnp.nan, backward), scaled.gain(gain)
    x = jnp.where(status, jnp.nan, x)
    return Outcome(x, *(jnp.broadcast_to(y, broken.shape).reshape(-1) for y in per_equation))


def _symmetry(q: Array) -> tuple[Array, Array]:
    """The `sign` and `graded` of an `_Equation` with this right side."""
    even, odd = ~anywhere(q != adjoint(q)), ~anywhere(q != -adjoint(q))
    sources = diagonal_column(q).real
    sign = jnp.where(even, 1, jnp.where(odd, -1, 0)).astype(sources.dtype)
    return sign, even & (anywhere(sources > 0) != anywhere(sources < 0))
