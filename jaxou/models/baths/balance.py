"""The balance of energy in a stationary state: each bath's heat, and their entropy production.

The forces K x have a covariance T̄ (K + Kᵀ)/2 + M, for any reference temperature T̄. With δT = T − T̄,
U = C Kᵀ and X = M + T̄ (K − Kᵀ)/2, the departure M from equilibrium is found from

    Z = C X − δT U,    K (Cᵀ Z + J X) is antisymmetric,    heat_b = (Z Cᵀ)_bb.

That is a Lyapunov equation with the matrix K (CᵀC + J), and it needs no inverse of K. Where the
baths are weakly linked, the heat is still a tiny difference of large terms. So M is corrected, and
the heat is summed, in twice the working precision.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Solution, Status, first_failure
from jaxou.linalg.batched import matmul
from jaxou.linalg.equations.compensated import Wide, subtract_products
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.matrices import antisymmetric_part, choose, epsilon, symmetric_part
from jaxou.linalg.options import EquationOptions, forward_tolerance, round_off
from jaxou.process.definition.pytree import fill_padding
from jaxou.transforms.promotion import standard_promotion

_MOST_CORRECTIONS = 4


class Baths(NamedTuple):
    """The stiffness, the coupling, the temperatures and the reversible part, in one batch shape."""

    K: Array
    C: Array
    T: Array
    J: Array | None

    @property
    def kinetic(self) -> Array:
        """CᵀC + J, which turns forces into velocities."""
        dissipative = matmul(self.C.mT, self.C)
        return dissipative if self.J is None else dissipative + self.J

    @property
    def coldest(self) -> Array:
        """The reference temperature, of shape (..., 1). No result depends on it."""
        return lax.stop_gradient(self.T.min(axis=-1, keepdims=True))

    @property
    def coldness(self) -> Array:
        """1/T, and 0 for a bath at T = 0."""
        return jnp.where(self.T > 0, 1 / jnp.where(self.T > 0, self.T, 1), 0)

    def with_entropy(self, heat: Array) -> Array:
        """Append the entropy production Σ heat/T to the heat of the baths, on the last axis."""
        return jnp.concatenate([heat, (heat * self.coldness).sum(axis=-1, keepdims=True)], axis=-1)


def solve_balance(baths: Baths, n: int | Array, method: str) -> tuple[Solution, Solution]:
    """The heat into each bath, and Σ heat/T over those with T > 0, for n variables."""
    K, C, T, _ = baths
    friction, U = fill_padding(matmul(K, baths.kinetic), n), matmul(C, K.mT)
    drive = (T - baths.coldest)[..., None] * U
    stirring = baths.coldest[..., None] * matmul(friction, antisymmetric_part(K))
    source = 2 * symmetric_part(matmul(U.mT, drive) - stirring)
    M, status, residual = solve(friction, None, source, EquationOptions(method, stable=True))
    M = symmetric_part(M)
    rough = baths.with_entropy(((matmul(C, M) - drive) * C).sum(axis=-1))

    values, uncertain = _corrected(*lax.stop_gradient((baths, friction, M)), method)
    values = _with_derivatives_of(rough, values)
    status = first_failure((status == Status.NOT_FINITE, Status.OVERFLOW), status)
    heat, entropy = (
        first_failure(status, (flags, Status.ILL_CONDITIONED))
        for flags in (uncertain[..., :-1].any(axis=-1), uncertain[..., -1])
    )
    return Solution(values[..., :-1], heat, residual), Solution(values[..., -1], entropy, residual)


@jax.custom_jvp
def _with_derivatives_of(rough: Array, exact: Array) -> Array:
    """The value `exact`, with the derivatives of its uncorrected approximation `rough`."""
    return exact


@_with_derivatives_of.defjvp
@standard_promotion
def _with_derivatives_of_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Use the derivatives of `rough`, or NaN if that has lost its leading digits."""
    rough, exact = (lax.stop_gradient(x[..., :-1]) for x in primals)
    error, size = (abs(x).max(axis=-1, keepdims=True) for x in (rough - exact, exact))
    lost = (size > 0) & (error > forward_tolerance(size.dtype) * size)
    return _with_derivatives_of(*primals), tangents[0] * jnp.where(lost, jnp.nan, 1)


class _Correction(NamedTuple):
    """The state of the refinement of X, and of the heat and the entropy production with it."""

    passes: Array
    X: Wide
    values: Array
    change: Array
    """The change of the values in the last correction."""
    running: Array


def _corrected(baths: Baths, friction: Array, M: Array, method: str) -> tuple[Array, Array]:
    """Refine M. Return the heat with Σ heat/T appended, and which of these stay inaccurate."""
    (K, C, T, J), eps, coldness = baths, epsilon(M), baths.coldness
    excess, U = Wide.of(T[..., None]).plus(-baths.coldest[..., None]), _product(C, Wide.of(K.mT))
    drive = _times(-excess.high, U)
    drive = drive._replace(low=drive.low - excess.low * U.high)
    start = _times(baths.coldest[..., None] / 2, Wide.of(K).plus(-K.mT)).plus(M)
    one = _times(T, Wide.of(coldness))
    rest_of_coldness = coldness * ((1 - one.high) - one.low)
    largest_drive = excess.high.max(axis=-2, keepdims=True) * abs(U.high)
    terms = ((matmul(abs(C), abs(M)) + largest_drive) * abs(C)).sum(axis=-1)

    def noise(values: Array) -> Array:
        """The size below which each value is only round-off, and counts as zero."""
        entropy = eps * (abs(values[..., :-1]) * coldness).sum(axis=-1, keepdims=True)
        return jnp.concatenate([eps**1.75 * terms, entropy], axis=-1)

    def correct(state: _Correction) -> _Correction:
        X, Z = state.X, _product(C, state.X, drive).normalized()
        heat = _product(C[..., None, :], jax.tree.map(lambda z: z[..., None], Z))
        heat = jax.tree.map(lambda q: q[..., 0], heat.normalized())
        small = matmul(rest_of_coldness[..., None, :], heat.rounded())
        entropy = _product(coldness[..., None, :], heat, Wide.of(small))
        values = jnp.concatenate([heat.rounded(), entropy.rounded()], axis=-2)[..., 0]

        if J is None:
            flow = _product(C.mT, Z)
        else:
            both = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-2), Z, X)
            flow = _product(jnp.concatenate([C.mT, J], axis=-1), both)
        half = _product(K, flow)
        residual = -Wide(*(x + x.mT for x in half)).rounded()
        # The solver spends no time on an item that holds NaN.
        wanted = choose(state.running, friction, jnp.nan * friction)
        step = symmetric_part(solve(wanted, None, residual, EquationOptions(method)).value)
        change = baths.with_entropy((matmul(C, step) * C).sum(axis=-1))
        unsettled = abs(change) > round_off(M.dtype) * abs(values) + noise(values)
        moving = state.running[..., None]
        return _Correction(
            state.passes + 1,
            X.plus(step).normalized(),
            jnp.where(moving, values + change, state.values),
            jnp.where(moving, change, state.change),
            state.running & unsettled.any(axis=-1),
        )

    def is_running(state: _Correction) -> Array:
        return state.running.any() & (state.passes < _MOST_CORRECTIONS)

    unknown, solved = jnp.nan * baths.with_entropy(terms), jnp.isfinite(terms).all(axis=-1)
    first = _Correction(jnp.array(0), start, unknown, unknown, solved)
    _, _, values, change, _ = lax.while_loop(is_running, correct, first)
    floor = noise(values)
    sharp = abs(change) <= forward_tolerance(M.dtype) * abs(values) + floor / eps**0.25
    still = (abs(values) <= floor)[..., :-1].all(axis=-1, keepdims=True)
    return jnp.where(still, 0, values), ~(sharp | still)


def _product(a: Array, b: Wide, total: Wide | None = None) -> Wide:
    """total + a b in twice the working precision, for matrices with one batch shape."""
    small = matmul(a, b.low)
    high, low = Wide.of(jnp.zeros_like(small)) if total is None else total
    items = math.prod(a.shape[:-2])
    high, low, a, right = (x.reshape(items, *x.shape[-2:]) for x in (high, low + small, a, b.high))
    product = subtract_products(Wide(high, low), [-a], [right])
    return Wide(*(x.reshape(small.shape) for x in product))


def _times(a: Array, b: Wide) -> Wide:
    """The product of a and b entry by entry, in twice the working precision."""
    a, *parts = (x[..., None, None] for x in jnp.broadcast_arrays(a, *b))
    return Wide(*(x[..., 0, 0] for x in _product(a, Wide(*parts))))
