"""The stationary state of a system in baths, found as its departure from equilibrium.

The forces K x have the covariance F = T̄ Kᵀ + X, for any reference temperature T̄. With δT = T − T̄,

    Z = C X − δT C Kᵀ,    K (Cᵀ Z + J X) is antisymmetric,    X − T̄ (K − Kᵀ)/2 is symmetric.

That is a Lyapunov equation with the matrix K (CᵀC + J), and the heat into bath b is (Z Cᵀ)_bb. Both
X and Z vanish at equilibrium. Where the baths are weakly linked, Z is still a tiny difference of
large terms. So it is an unknown of its own, and the solution is refined in twice the working
precision. Derivatives solve the same equations or their transpose, in the same way.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxou.base.status import Status, first_failure
from jaxou.linalg.batched import largest, matmul
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.linalg.equations.compensated import Wide
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.matrices import choose, epsilon, symmetric_part
from jaxou.linalg.options import EquationOptions, round_off
from jaxou.linalg.wide import product, scaled_rows
from jaxou.process.definition.pytree import fill_padding
from jaxou.transforms.devices import varying_like
from jaxou.transforms.promotion import standard_promotion

_MOST_PASSES = 8


class Baths(NamedTuple):
    """The stiffness, the coupling, the temperatures, the reversible part and the parity.

    All have equally many batch axes. The matrices have length 1 along those that share them.
    """

    K: Array
    C: Array
    T: Array
    J: Array | None
    parity: Array | None = None

    @property
    def kinetic(self) -> Array:
        """CᵀC + J, which turns forces into velocities."""
        dissipative = matmul(self.C.mT, self.C)
        return dissipative if self.J is None else dissipative + self.J

    @property
    def curl(self) -> Array:
        """(K − Kᵀ)/2, the part of the forces that has no potential."""
        half = self.K / 2  # one operand, so that the diagonal's gradient is exactly 0
        return half - half.mT

    @property
    def coldest(self) -> Array:
        """The reference temperature T̄, of shape (..., 1). No result depends on it."""
        return lax.stop_gradient(self.T.min(axis=-1, keepdims=True))

    @property
    def reciprocal(self) -> "Baths":
        """The system with Kᵀ and Jᵀ, whose matrix of conductances is the transpose."""
        return self._replace(K=self.K.mT, J=None if self.J is None else self.J.mT)


class Balance(NamedTuple):
    """The solution. Only the high parts of Z and X have derivatives."""

    Z: Wide
    X: Wide
    noise: Array
    """For each bath, the size below which its heat is only round-off."""
    status: Array
    residual: Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_balance(method: str, baths: Baths, n: int | Array) -> Balance:
    """Solve for Z and X, with n variables. All arrays have one batch shape."""
    (K, C, T, *_), coldest = baths, baths.coldest
    U, shortfall = product(C, Wide.of(K.mT)), Wide.of(-T).plus(coldest)
    drive = scaled_rows(shortfall.high, U, Wide.of(shortfall.low[..., None] * U.high))
    X = scaled_rows(coldest / 2, Wide.of(K).plus(-K.mT))
    return _refine(method, False, baths, n, product(C, X, drive), X, jnp.zeros_like(K))


def _left_sides(baths: Baths, Z: Array, X: Array) -> tuple[Array, Array]:
    """The terms of the first two equations that hold the unknowns."""
    K, C, _, J, _ = baths
    flow = matmul(C.mT, Z) if J is None else matmul(C.mT, Z) + matmul(J, X)
    return Z - matmul(C, X), symmetric_part(matmul(K, flow))


def force_covariance(balance: Balance, baths: Baths) -> Wide:
    """F = K S Kᵀ, of which only the high part has derivatives."""
    fixed, X = lax.stop_gradient((baths, balance.X))
    high, low = scaled_rows(fixed.coldest, Wide.of(fixed.K.mT), X)
    return Wide(
        with_derivatives_of(balance.X.high + baths.coldest[..., None] * baths.K.mT, high), low
    )


@solve_balance.defjvp
@standard_promotion
def _solve_balance_jvp(
    method: str, primals: tuple[Baths, int | Array], tangents: tuple[Baths, Array]
) -> tuple[Balance, Balance]:
    (baths, n), change = primals, tangents[0]
    solution, fixed = solve_balance(method, baths, n), lax.stop_gradient(baths)

    def shortfalls(baths: Baths, X: Array) -> tuple[Array, Array]:
        first, second = _left_sides(baths, solution.Z.high, X)
        return (baths.coldest - baths.T)[..., None] * matmul(baths.C, baths.K.mT) - first, -second

    # The two unknowns are stacked, since JAX cannot transpose a solve with one constant side.
    def apart(both: Array) -> list[Array]:
        return jnp.split(both, [baths.T.shape[-1]], axis=-2)

    def operator(both: Array) -> Array:
        Z, X = apart(both)
        return jnp.concatenate(_left_sides(baths, Z, symmetric_part(X)), axis=-2)

    def solve_for(transposed: bool, _: object, both: Array) -> Array:
        sign, (first, second) = -1 if transposed else 1, apart(both)
        start = Wide.of(sign * first), Wide.of(jnp.zeros_like(second))
        Z, X, *_ = _refine(method, transposed, fixed, n, *start, second)
        return jnp.concatenate([sign * Z.high, X.high], axis=-2)

    turning = baths.coldest[..., None] * change.curl
    sides = jax.jvp(shortfalls, (baths, solution.X.high), (change, turning))[1]
    solvers = partial(solve_for, False), partial(solve_for, True)
    dZ, dX = apart(lax.custom_linear_solve(operator, jnp.concatenate(sides, axis=-2), *solvers))
    still = jax.tree.map(zero_from_primal, solution)
    return solution, still._replace(Z=Wide(dZ, still.Z.low), X=Wide(dX + turning, still.X.low))


class _Refinement(NamedTuple):
    """The state of the refinement."""

    passes: Array
    solution: Balance
    V: Wide
    """What C and J act on: X, or Kᵀ X in the transposed equations."""
    error: Array
    """The change of each bath's heat in the last pass."""
    running: Array


@partial(jax.jit, static_argnums=(0, 1))
def _refine(
    method: str, transposed: bool, baths: Baths, n: int | Array, Z: Wide, X: Wide, source: Array
) -> Balance:
    """Add a symmetric matrix to X, and C times it to Z, until K (Cᵀ Z + J X) − source is skew.

    The transposed equations have Jᵀ, and Kᵀ before X in place of the K in front. There X starts at
    0. Each pass is one dense solve, and the last is one that hardly changes the heat.
    """
    (K, C, _, J, _), eps = baths, epsilon(source)
    friction = fill_padding(matmul(K, baths.kinetic), n)
    friction, rows = (friction.mT, matmul(C, K.mT)) if transposed else (friction, C)
    rates = (matmul(abs(C), abs(K)) * abs(C)).sum(axis=-1)
    drive = abs(Z.high * rows).sum(axis=-1)

    def advance(state: _Refinement) -> _Refinement:
        (Z, X, _, status, residual), V, is_first = state.solution, state.V, state.passes == 0
        flow = product(C.mT, Z)
        flow = flow if J is None else product(J.mT if transposed else J, V, flow)
        half = (flow if transposed else product(K, flow)).plus(-source)
        mismatch = Wide(half.high, half.low + half.low.mT).plus(half.high.mT).rounded()
        # The solver spends no time on an item that holds NaN.
        wanted = choose(state.running, friction, jnp.nan * friction)
        found = solve(wanted, None, -_lopsided(mismatch), EquationOptions(method, stable=True))
        status = jnp.where(is_first, found.status, status)
        usable = is_first | (found.status == 0)
        step = Wide.of(choose(usable, symmetric_part(found.value), jnp.zeros_like(friction)))

        X = X.plus(step.high).normalized()
        V, moved = (product(K.mT, step, V), product(K.mT, step)) if transposed else (X, step)
        before, Z = Z, product(C, moved, Z)
        change = abs((((Z.high - before.high) + (Z.low - before.low)) * rows).sum(axis=-1))
        error = jnp.where(usable[..., None], change, state.error)
        # Round-off spreads from the bath whose terms are largest, in units of a temperature.
        terms = drive + (matmul(abs(C), abs(V.high)) * abs(rows)).sum(axis=-1)
        noise = eps**1.75 * rates * jnp.where(rates > 0, terms / rates, 0).max(-1, keepdims=True)
        unsettled = error > round_off(K.dtype) * abs((Z.high * rows).sum(axis=-1)) + noise
        running = (found.status == 0) & (is_first | unsettled.any(axis=-1))
        solution = Balance(Z, X, noise, status, jnp.where(is_first, found.residual, residual))
        return _Refinement(state.passes + 1, solution, V, error, running)

    def is_running(state: _Refinement) -> Array:
        return state.running.any() & (state.passes < _MOST_PASSES)

    zero = jnp.zeros(K.shape[:-2], K.dtype)
    start = Balance(Z, X, drive, zero.astype(jnp.int8), zero)
    first = varying_like(_Refinement(jnp.array(0), start, X, drive, zero == 0), (baths, Z, source))
    _, solution, _, error, _ = lax.while_loop(is_running, advance, first)
    heat = (solution.Z.high * rows).sum(axis=-1)
    sharp = error <= Accuracy.of(K).promised * abs(heat) + solution.noise / eps**0.25
    status = first_failure(
        (solution.status == Status.NOT_FINITE, Status.OVERFLOW),  # the inputs were finite
        solution.status,
        (~sharp.all(axis=-1), Status.ILL_CONDITIONED),
    )
    return solution._replace(status=status)


def _lopsided(source: Array) -> Array:
    """The source, with one entry moved by round-off so that it is not symmetric.

    The dense solver takes a symmetric one for a noise, and refines even the smallest variance. That
    costs several solves, and is of no use to a caller that refines the solution itself.
    """
    eps, size = epsilon(source), source.shape[-1]
    corner = jnp.eye(size, k=max(size - 1, 1), dtype=bool)
    return jnp.where(corner, source * (1 + 4 * eps) + eps**4 * largest(source), source)


@jax.custom_jvp
def with_derivatives_of(formula: Array, value: Array) -> Array:
    """The value, found in twice the precision, with the derivatives of a plain formula for it."""
    return value


@with_derivatives_of.defjvp
def _with_derivatives_of_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[0]
