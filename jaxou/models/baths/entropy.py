"""Φ of a `BathSystem`, which its rounded B and D cannot give near equilibrium.

In the symbols of balance.py, the irreversible current times Kᵀ is H = Cᵀ Z + Λ F, where
Λ K = B_even − CᵀC K, and Φ = tr(D⁺ H F⁻¹ Hᵀ). Λ is 0 for even variables with no J, and for masses
with their parity.

If the rows of C are independent and Λ = Cᵀ ν, this is Σ q/T with q_b = ((Z + ν F)(C + ν)ᵀ)_bb. That
is linear in T, so it is superposed like the heat, which it equals for ν = 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Solution
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.cholesky import factor
from jaxou.linalg.equations.compensated import Wide
from jaxou.linalg.options import forward_tolerance, round_off
from jaxou.linalg.wide import product
from jaxou.models.baths.balance import Baths, force_covariance, solve_balance, with_derivatives_of
from jaxou.models.baths.flows import Flows, compliance, flows_of, in_tiles, solve_flows, work
from jaxou.process.definition.pytree import fill_padding
from jaxou.transforms.tiling import any_item


def is_nearly_uniform(T: Any) -> Any:
    """Whether the rounding of D hides too many digits of the differences of the temperatures."""
    return T.min(axis=-1) >= (1 - forward_tolerance(T.dtype)) * T.max(axis=-1)


def near_equilibrium(baths: Baths, n: int | Array, dense: Solution) -> Solution:
    """Replace Φ from B and D wherever it is so small that their rounding shows."""
    K, T = lax.stop_gradient((baths.K, baths.T))
    rate = mx.inner(abs(lax.stop_gradient(baths.kinetic)), abs(K.mT))
    is_near = is_nearly_uniform(T) & (dense.value < forward_tolerance(T.dtype) ** 2 * rate)

    def mended(baths: Baths, wanted: Array, phi: Array) -> Array:
        own, is_sound = _sum_of_squares(baths, n)
        return jnp.where(wanted & is_sound, own, phi)

    def of_tile(baths: Baths, wanted: Array, phi: Array) -> Array:
        return lax.cond(
            any_item(wanted), jax.checkpoint(mended), lambda *_: phi, baths, wanted, phi
        )

    return dense._replace(
        value=in_tiles(of_tile, baths, is_near & (dense.status == 0), dense.value)
    )


def _sum_of_squares(baths: Baths, n: int | Array) -> tuple[Array, Array]:
    """tr(D⁺ H F⁻¹ Hᵀ), and whether the solve and the inverse of F have succeeded."""
    balance = solve_balance("auto", baths, n)
    F = force_covariance(balance, baths)
    fixed, Z, exact = lax.stop_gradient((baths, balance.Z, F))
    H = with_derivatives_of(matmul(baths.C.mT, balance.Z.high), product(fixed.C.mT, Z).high)
    if (extra := _extra_mobility(baths, n)) is not None:
        H += matmul(extra, F.high)
    forces = factor(fill_padding(mx.symmetric_part(F.high), n))
    W = factor(mx.symmetric_part(matmul(baths.C.mT, baths.T[..., None] * baths.C))).whitening
    Y = matmul(matmul(H, forces.whitening.mT), forces.whitening)
    # What H − Y F leaves takes the round-off of a stiff F out of Φ, to first order.
    rest = product(-lax.stop_gradient(Y), exact, Wide.of(lax.stop_gradient(H))).high
    is_sound = (balance.status == 0) & forces.definite & ~forces.ill_conditioned
    return mx.inner(matmul(W, Y), matmul(W, H + rest)), is_sound


def _extra_mobility(baths: Baths, n: int | Array) -> Array | None:
    """Λ: the part of J that time reversal keeps, less the part of CᵀC that it turns round."""
    K, C, _, J, parity = baths
    if parity is None:
        return J
    friction = matmul(matmul(C.mT, C), K)
    extra = mx.even_part(friction, parity) - friction
    extra = extra if J is None else extra + mx.even_part(matmul(J, K), parity)
    return matmul(extra, compliance(baths, n))


def visible_flows(
    baths: Baths, n: int | Array
) -> tuple[Callable[..., Flows], list[Array], Array | None]:
    """A solver for the flows q with Φ = Σ q/T, its further arguments, and the least Φ they resolve.

    That is ∞ for a system that has no such flows, and None if the shapes show that q is the heat.
    """
    K, C, _, J, parity = baths
    if J is None and parity is None and isinstance(n, int) and C.shape[-2] == n:
        return partial(solve_flows, "auto", n), [], None
    nu, is_spanned = _per_bath(baths, n)
    terms = mx.inner(matmul(abs(nu), abs(K)), abs(nu))
    least = jnp.where(is_spanned, mx.epsilon(K) ** (1 / 3) * terms, jnp.inf)
    return partial(_solve_visible_flows, n), [nu], lax.stop_gradient(least)


def _per_bath(baths: Baths, n: int | Array) -> tuple[Array, Array]:
    """ν, and whether Λ = Cᵀ ν with independent rows of C. Rows of zeros do not count."""
    units = mx.units_of(matmul(baths.C.mT, baths.C))
    C, extra = baths.C / units[..., None, :], _extra_mobility(baths, n)
    extra = jnp.zeros_like(baths.K) if extra is None else extra / units[..., None]
    gram = factor(matmul(C, C.mT))
    nu = matmul(gram.inverse, matmul(C, extra))
    rank, rows = ((m != 0).any(axis=-1).sum(axis=-1) for m in (gram.whitening, C))
    miss = abs(matmul(C.mT, nu) - extra) > round_off(C.dtype) * matmul(abs(C.mT), abs(nu))
    return nu, (rank == rows) & ~gram.ill_conditioned & ~miss.any(axis=mx.MATRIX)


def _solve_visible_flows(n: int | Array, baths: Baths, nu: Array) -> Flows:
    """The flows q and their sum. A derivative may lead away from ν = 0, so ν is always kept."""
    (K, C, T, J, _), coldest = baths, baths.coldest
    balance = solve_balance("auto", baths, n)
    flows, F = flows_of(balance, baths, n), balance.X.high + coldest[..., None] * K.mT
    own = (matmul(nu, K) * C).sum(axis=-1)  # which sums to tr(J K)
    more = ((2 * balance.Z.high + matmul(nu, F)) * nu).sum(axis=-1)
    power = flows.power if J is None else flows.power - coldest[..., 0] * mx.inner(J, baths.curl)
    power = with_derivatives_of(work(balance, baths, n), power)
    power += ((T - coldest) * own + more).sum(axis=-1)
    return flows._replace(heat=flows.heat + T * own + more, power=power)
