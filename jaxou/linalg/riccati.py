"""The stabilising solution of a Riccati equation, by Newton's method and Smith's doubling.

The equation is Fᵀ X + X F + Zᵀ G Z = H, with Z = X − C and a positive semi-definite G. The solution
is the symmetric X for which the closed loop F + G Z is stable.

Each of Newton's steps is a Lyapunov equation in the closed loop, which the dense solver sums by
doubling, with no eigenvectors. If a solution exists, every closed loop on the way is stable
(Kleinman's theorem), whatever the sign of H. So an unstable one shows that there is none. Each step
also corrects the round-off of the last, which matters when the rates are far apart.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base.status import Solution, Status, exact, first_failure, tangent_of
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.equations.primitive import solve, solve_tangent
from jaxou.linalg.options import EquationOptions
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion
from jaxou.transforms.tiling import any_item

_MOST_STEPS = 100
"""Most equations need about five steps. From far away, each step only halves the distance."""


class Riccati(NamedTuple):
    """The matrices of the equation Fᵀ X + X F + (X − C)ᵀ G (X − C) = H."""

    F: Array
    G: Array
    H: Array
    C: Array

    def residual(self, X: Array, Z: Array, GZ: Array) -> Array:
        """H minus the left side, with the quadratic term replaced by its tangent at Z."""
        left = 2 * matmul(X, self.F) + matmul((2 * (X - self.C) - Z).mT, GZ)
        return mx.symmetric_part(self.H - left)


def solve_riccati(equation: Riccati, start: Array, scales: Array, method: str) -> Solution:
    """Solve a batch of equations, differentiably to any order.

    Args:
        equation: the matrices, whose batches broadcast.
        start: any Z for which F + G Z is stable.
        scales: a weight for each column of Z, which makes those of Zᵀ G Z comparable.
        method: the dense method for the Lyapunov equations.

    Returns:
        X, with the status UNSTABLE where there is no such solution. A failed item is 0 and has
        finite derivatives, so that it cannot spoil those of items with which it shares matrices.
    """
    *matrices, start = jnp.broadcast_arrays(*equation, start)
    scales = jnp.broadcast_to(scales[..., None, :], start[..., :1, :].shape)
    options = EquationOptions(method, stable=True)
    return _solve(options, Riccati(*matrices), *lax.stop_gradient((start, scales)))


class _Iterate(NamedTuple):
    steps: Array
    X: Array
    Z: Array
    GZ: Array
    status: Array
    """NOT_CONVERGED for the items that are still running."""


def _portable(*operands: Array, options: EquationOptions) -> list[Array]:
    """The kernel in `lax`, as in native/cpu/kernels/riccati.cc."""
    *matrices, start, scales = operands
    equation, eps = Riccati(*matrices), mx.epsilon(start)
    F, G, _, C = equation

    def columns(Z: Array, GZ: Array) -> Array:
        """The diagonal of Zᵀ G Z, in comparable units."""
        return abs((Z * GZ * scales).sum(axis=-2))

    # A column that is truly 0 holds the round-off of the others, or what is left of the start.
    weights = mx.diagonal(G)[..., None] * scales
    least = mx.inner(weights, (256 * eps * C) ** 2 + eps**3 * start**2)[..., None]

    def step(old: _Iterate) -> _Iterate:
        running = old.status == Status.NOT_CONVERGED
        closed = mx.choose(running, F + old.GZ, jnp.full_like(F, jnp.nan))  # NaN is skipped
        change, status, _ = solve(closed.mT, None, equation.residual(*old[1:4]), options)
        X = mx.choose(status == 0, old.X + change, old.X)
        Z = X - C
        GZ = matmul(G, Z)
        # The residual that is left is the quadratic term of the change.
        left, size = columns(Z - old.Z, GZ - old.GZ), columns(Z, GZ)
        noise = (256 * eps) ** 2 * size.sum(axis=-1, keepdims=True) + least
        settled = (left <= 4 * eps * size + noise).all(axis=-1)
        status = first_failure(
            (status == Status.NOT_FINITE, Status.OVERFLOW),
            ((status != 0) & (status != Status.UNSTABLE), Status.ILL_CONDITIONED),
            status,
            (~settled, Status.NOT_CONVERGED),
        )
        return _Iterate(old.steps + 1, X, Z, GZ, jnp.where(running, status, old.status))

    def is_running(state: _Iterate) -> Array:
        return (state.status == Status.NOT_CONVERGED).any() & (state.steps < _MOST_STEPS)

    running = jnp.full(F.shape[:-2], Status.NOT_CONVERGED, jnp.int8)
    first = _Iterate(jnp.array(0), jnp.zeros_like(F), start, matmul(G, start), running)
    end = lax.while_loop(is_running, step, first)
    return [end.X, end.status]


def _results(F: Array, *others: Array, options: EquationOptions) -> Results:
    return [(F.shape[-2:], F.dtype), ((), np.int8)]


_kernel = define_kernel("riccati", (2,) * 6, _results, _portable)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(options: EquationOptions, equation: Riccati, start: Array, scales: Array) -> Solution:
    (F, G, _, C), (X, status) = equation, _kernel(*equation, start, scales, options=options)
    unstable = status == Status.UNSTABLE

    def is_marginal() -> Array:
        """Whether the last closed loop was unstable only within the round-off of its fast rates."""
        closed = mx.choose(unstable, F + matmul(G, X - C), jnp.full_like(F, jnp.nan))
        rate = jnp.sqrt(mx.inner(abs(closed), abs(closed.mT)))[..., None, None]
        shifted = closed + 256 * mx.epsilon(F) * rate * mx.identity(F)
        return unstable & (solve(shifted, None, G, options).status != Status.UNSTABLE)

    marginal = lax.cond(any_item(unstable), is_marginal, lambda: unstable)
    status = first_failure((marginal, Status.ILL_CONDITIONED), status)
    return exact(mx.choose(status == 0, X, jnp.zeros_like(X)), status)


@_solve.defjvp
@standard_promotion
def _solve_jvp(
    options: EquationOptions,
    primals: tuple[Riccati, Array, Array],
    tangents: tuple[Riccati, Array, Array],
) -> tuple[Solution, Solution]:
    """The change of X solves a Lyapunov equation in the closed loop."""
    solution = _solve(options, *primals)
    X = solution.value

    def residual(equation: Riccati) -> tuple[Array, Array]:
        Z = X - equation.C
        GZ = matmul(equation.G, Z)
        return equation.residual(X, Z, GZ), equation.F + GZ

    _, source, closed = jax.jvp(residual, primals[:1], tangents[:1], has_aux=True)
    closed = mx.choose(solution.status == 0, closed, mx.identity(X))
    return solution, tangent_of(solution, solve_tangent(closed.mT, None, source, options))
