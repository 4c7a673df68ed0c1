"""A network's Φ in O(N²), exactly, at any temperatures. docs/methods.md has the formula.

native/core/models/network.h does the same in C++. Here, arrays have the items on their last axis,
so that every row of the double sum is a slice.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxou.base.status import Solution, Status, exact, first_failure, tangent_of
from jaxou.linalg.batched import matmul
from jaxou.linalg.generators import indices, wave
from jaxou.linalg.matrices import epsilon
from jaxou.linalg.options import forward_tolerance
from jaxou.models.networks.modes import Size, eigenvalues, shared_operands
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion
from jaxou.transforms.tiling import map_tiles

_TILE = 2**24
"""The most temperatures that the portable kernel takes at once."""
_TOGETHER = 8  # rows of a double sum in one kernel


def entropy_production(T: Array, R: Array, element: Array, n: Size, power: int | Array) -> Solution:
    """Φ of n loops with the friction rate · Δ^power, and NaN for bad parameters.

    T has shape (..., N + 1), of which the first n + 1 count. R and the element have the batch
    shape. The element is L for the power 1, and C for the power −1. All items share n and the
    power, also under `vmap`.
    """
    return _phi(T, R, element, *shared_operands(n, power))


@jax.custom_jvp
def _phi(*operands: Array) -> Solution:
    return exact(*_kernel(*operands, options=(False,)))


@_phi.defjvp
@standard_promotion
def _phi_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Solution, Solution]:
    (_, R, element, _, power), (dT, dR, d_element, _, _) = primals, tangents
    phi, status, by_T = _with_gradient(*primals)
    by_R, by_element = power.astype(phi.dtype) * phi / R, -phi / element
    solution = exact(phi, status)
    tangent = (by_T * dT).sum(axis=-1) + by_R * dR + by_element * d_element
    return solution, tangent_of(solution, tangent)


@jax.custom_jvp
def _with_gradient(*operands: Array) -> tuple[Array, ...]:
    """Φ, its status, and its gradient by T."""
    return tuple(_kernel(*operands, options=(True,)))


@_with_gradient.defjvp
@standard_promotion
def _with_gradient_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return jax.jvp(partial(_portable, options=(True,)), primals, tangents)


def _results(T: Array, *_: Array, options: tuple[bool]) -> Results:
    (gradient,) = options
    return [((), T.dtype), ((), np.int8), *([(T.shape[-1:], T.dtype)] if gradient else [])]


def _portable(
    T: Array, R: Array, element: Array, n: Array, power: Array, options: tuple[bool]
) -> tuple[Array, ...]:
    (gradient,), sites = options, T.shape[-1]
    tables = ModeTables.build(sites - 1, n, power, T.dtype)
    inside = jnp.arange(sites) <= n
    T = jnp.where(inside, T, T[..., :1])
    status = first_failure(
        (~(jnp.isfinite(T).all(-1) & jnp.isfinite(R) & jnp.isfinite(element)), Status.NOT_FINITE),
        ((T <= 0).any(-1) | (R <= 0) | (element <= 0), Status.NOT_POSITIVE),
    )
    rate = jnp.where(status, jnp.nan, jnp.where(power > 0, R / element, 1 / (R * element)))

    def one_tile(T: Array) -> tuple[Array, ...]:
        if not gradient:
            return _tile(tables, T.T)
        phi, pull, ill_conditioned = jax.vjp(partial(_tile, tables), T.T, has_aux=True)
        return phi, ill_conditioned, pull(jnp.ones_like(phi))[0].T

    phi, ill_conditioned, *by_T = map_tiles(
        one_tile, max(1, _TILE // sites), T.reshape(R.size, sites)
    )
    status = first_failure(status, (ill_conditioned.reshape(R.shape), Status.ILL_CONDITIONED))
    by_T = [jnp.where(inside, rate[..., None] * x.reshape(T.shape), 0) for x in by_T]
    return rate * phi.reshape(R.shape), status, *by_T


_kernel = define_kernel("network", (1, 0, 0, None, None), _results, _portable)


class ModeTables(NamedTuple):
    """The tables of the double sum, which do not depend on T, for n loops padded to N."""

    n: Size
    cosines: Array
    """cos((m + ½) j π/(n + 1)) for j and m from 0 to N."""
    weights: Array
    """The weights w_kl = (β_k − β_l)²/(2(β_k + β_l)), for k and l from 1 to N."""
    form: Array
    """The matrix of (a, c) ↦ Σ w_kl (a_|k−l| + a_{k+l}) (c_|k−l| + c_{k+l})."""
    rates: Array
    """β_k, the eigenvalues of Δ^power, for k from 1 to N."""

    @classmethod
    def build(cls, N: int, n: Size, power: Array, dtype: DTypeLike) -> "ModeTables":
        """Build the tables for the friction matrix Δ^power."""
        j, k = indices(0, N + 1), indices(1, N + 1)
        cosines = wave(jnp.cos, j[:, None] * (2 * j + 1), 4 * (n + 1), N, dtype)
        values = eigenvalues(N, n, dtype)
        rates = jnp.where(power > 0, values, 1 / values)

        def weight(first: Array, second: Array, wanted: Array) -> Array:
            return jnp.where(wanted, (first - second) ** 2 / (2 * (first + second)), 0)

        def pairs(difference: Array, total: Array) -> Array:
            """w_kl + w_lk for the given k − l ≥ 0 and k + l, or 0 if there is no such pair."""
            high, low = (total + difference) >> 1, (total - difference) >> 1
            exists = (high + low == total) & (low >= 1) & (high <= n)
            first, second = (jnp.take(rates, index - 1, mode="clip") for index in (high, low))
            return 2 * weight(first, second, exists)

        # k + l reads a and c at that index, or beyond n + 1 at its mirror image with a minus sign.
        direct, mirrored = (
            jnp.where(j <= n, pairs(j[:, None], total), 0) for total in (j, 2 * (n + 1) - j)
        )
        both, cross = direct + mirrored, direct - mirrored
        diagonal = both.sum(axis=0) + both.sum(axis=1) + pairs(j, jnp.asarray(n + 1))
        form = cross + cross.T + jnp.where(j[:, None] == j, diagonal, 0)
        weights = weight(rates[:, None], rates, (k[:, None] <= n) & (k <= n))
        return cls(n, jnp.where(j <= n, cosines, 0), weights, form, rates)


def _fold(j: Array, n: Size) -> tuple[Array, Array]:
    """Reduce any index j of a cosine transform to one from 0 to n, and the sign that it gets."""
    sign = jnp.sign(n + 1 - abs(j)).astype(jnp.int8)
    return jnp.clip(n + 1 - abs(n + 1 - abs(j)), 0, n), sign


def _tile(tables: ModeTables, T: Array) -> tuple[Array, Array]:
    """Φ/rate for profiles of shape (N + 1, items), and whether cancellation has spoiled it.

    Padding must repeat a real temperature.
    """
    n, cosines, weights, form, rates = tables
    N = len(weights)
    site = jnp.arange(N + 1)[:, None]
    frozen = lax.stop_gradient(T)
    lowest = frozen.min(axis=0)
    reference = lowest + jnp.where(site <= n, frozen - lowest, 0).sum(axis=0) / (n + 1)
    a = matmul(cosines, (T - reference) * (1 / (reference * (n + 1))))

    # The last factor is a covariance with weights 1/T. The coldest site would make it cancel by
    # the ratio of the temperatures, so it enters apart, as an exact update of rank one.
    u = (reference - T) / (T * (n + 1))
    coldest = jnp.where(frozen == lowest, site, N).min(axis=0).clip(max=n)
    c, v = matmul(cosines, jnp.where(site == coldest, 0, u)), cosines[:, coldest]
    cold, rest = jnp.where(site == coldest, u, 0).sum(axis=0), 1 + c[0]
    share = cold / (rest + cold)
    form_a = matmul(form, a)
    bilinear = (form_a * (c + rest * share * v)).sum(axis=0)
    left = (2 / (rest + cold)) * c[1:] + 4 * share * v[1:]
    phi = _trilinear(n, weights, a, left, c[1:]) - bilinear
    error = 4 * epsilon(T) * abs(form_a * c).sum(axis=0)
    ill_conditioned = (error > forward_tolerance(T.dtype) * abs(phi)) & (n != 2)
    if N < 2:
        return phi, ill_conditioned
    # Two loops are at equilibrium whenever T₀ = T₂, and only the closed form sees that exactly.
    t = T[:3] / reference
    pair = ((T[2] - T[0]) / reference) ** 2 / (t[0] * t[1] + t[0] * t[2] + t[1] * t[2])
    return jnp.where(n == 2, rates[:2].sum() / 16 * pair, phi), ill_conditioned


@jax.custom_jvp
def _trilinear(n: Size, weights: Array, a: Array, p: Array, c: Array) -> Array:
    """Σ w_kl (a_|k−l| + a_{k+l}) p_k c_l, with a from index 0 and p and c from index 1."""
    return (p * _contract(weights, _unfolded(a, n), c)).sum(axis=0)


@_trilinear.defjvp
@standard_promotion
def _trilinear_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Transposing the slices would add a whole array for each row. The weights are constants.
    (n, weights, a, p, c), (_, _, da, dp, dc) = primals, tangents
    a = _unfolded(a, n)
    by_p, by_c, by_a = (
        _contract(weights, a, c),
        _contract(weights, a, p),
        _convolve(n, weights, p, c),
    )
    return (p * by_p).sum(axis=0), (dp * by_p + dc * by_c + da[1:] * by_a).sum(axis=0)


def _unfolded(x: Array, n: Size) -> Array:
    """Extend a cosine transform from the indices 0 … N to −N … 2N, by its symmetries."""
    index, sign = _fold(jnp.arange(1 - len(x), 2 * len(x) - 1), n)
    return x[index] * sign[:, None]


def _around(x: Array, k: Array, N: int) -> tuple[Array, Array]:
    """The entries l − k and l + k of an unfolded array, for l from 1 to N."""
    near, far = (lax.dynamic_slice_in_dim(x, N + 1 + sign * k, N) for sign in (-1, 1))
    return near, far


def _contract(weights: Array, a: Array, c: Array) -> Array:
    """For each l, Σ_k w_kl (a_|k−l| + a_{k+l}) c_k, with a unfolded."""
    N = len(weights)

    def add_row(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        k, weight, c_k = row
        near, far = _around(a, k, N)
        return total + weight[:, None] * (near + far) * c_k, None

    rows = (jnp.arange(1, N + 1), weights, c)
    return lax.scan(add_row, jnp.zeros_like(c), rows, unroll=_TOGETHER)[0]


def _convolve(n: Size, weights: Array, p: Array, c: Array) -> Array:
    """The derivative of `_trilinear` by a_j for j from 1 to N. That by a_0 vanishes with w_kk.

    With w and c unfolded in l like a, only l = j − k and l = j + k contribute.
    """
    N, site = len(weights), jnp.arange(1, len(weights) + 1)
    c = _unfolded(jnp.pad(c, [(1, 0), (0, 0)]), n)
    columns, _ = _fold(jnp.arange(-N, 2 * N + 1), n)

    def add_row(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        k, weight, p_k = row
        (w_near, w_far), (near, far) = _around(weight[:, None], k, N), _around(c, k, N)
        return total + (w_near * near + w_far * far) * p_k, None

    rows = (site, jnp.pad(weights, [(0, 0), (1, 0)])[:, columns], p)
    total, _ = lax.scan(add_row, jnp.zeros_like(p), rows, unroll=_TOGETHER)
    return jnp.where(site[:, None] <= n, total, 0)
