"""The integrand of the chain's Φ and its derivatives, site by site. See docs/methods.md.

Arrays are real and of one shape, so that the compiler joins several sites into one kernel, which
keeps the state in registers meanwhile. A complex number is a pair.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

Pair = tuple[Array, Array]


class _Rates(NamedTuple):
    """a², b² and a b for the couplings a = K(1 + V) and b = K(1 − V), or their derivatives."""

    aa: Array
    bb: Array
    ab: Any


class _Site(NamedTuple):
    """The state of the recursion after one site.

    In the notation of docs/methods.md, ξ = a x, η = b y, g2 = |g|², h = g r and cross = ξ η |g|².
    `lost` is the rounding error of the sum f.
    """

    g: Pair
    g2: Array
    h: Pair
    x: Array
    y: Array
    cross: Array
    f: Array
    lost: Array


class _Slope(NamedTuple):
    """The derivative of a `_Site` in one direction. That of g is None if a b stays fixed."""

    g: Pair | None
    log_g2: Any
    h: Pair
    x: Array
    y: Array
    cross: Array
    f: Array


class Walk(NamedTuple):
    """The options of a pass along the chain that are fixed at compile time."""

    longest: int
    """An upper bound on the sizes."""
    together: int
    """The number of sites that one fused GPU kernel takes."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_nodes(walk: Walk, sizes: Array, K: Array, V: Array, omega: Array, weight: Array) -> Array:
    """Σ weight · f(ω) over the nodes on the first axis, of shape (sizes, items).

    It is differentiable in K and V alone.
    """
    return _sums(walk, sizes, K, V, omega, weight, [])[0]


@sum_nodes.defjvp
def _sum_nodes_jvp(walk: Walk, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    """Differentiate along two directions in the plane of a = K(1 + V) and b = K(1 − V).

    Along (c, −s) the product a b stays fixed, and g with it, which halves the work.
    """
    (sizes, K, V, omega, weight), (_, dK, dV, _, _) = primals, tangents
    a, b, length = K * (1 + V), K * (1 - V), jnp.hypot(1 + V, 1 - V)
    c, s = (1 + V) / length, (1 - V) / length
    directions = [_Rates(2 * a * c, -2 * b * s, None), _Rates(2 * a * s, 2 * b * c, K * length)]
    value, along, across = _sums(walk, sizes, K, V, omega, weight, directions)
    da, db = dK * (1 + V) + K * dV, dK * (1 - V) - K * dV
    return value, along * (c * da - s * db) + across * (s * da + c * db)


def _sums(
    walk: Walk, sizes: Array, K: Array, V: Array, w: Array, weight: Array, directions: list[_Rates]
) -> list[Array]:
    """Σ weight · f(ω), and its derivative in each direction. Every loop has a fixed length."""
    a, b = K * (1 + V), K * (1 - V)
    rates = _Rates(a * a, b * b, a * b)
    # f is read after each leg of at most `stride` sites. Short legs share a GPU kernel.
    stride = max(1, -(-(walk.longest - 1) // len(sizes)))
    kernels = -(-stride // walk.together)
    sites = -(-stride // kernels)
    legs, ends = _legs(
        sizes, walk.longest, kernels * sites, min(walk.together // sites, len(sizes))
    )

    def add_sites(_: Any, carry: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
        left, state = carry
        for i in range(sites):
            site, follow = _next_site(rates, w, state[0])
            new = [site, *map(follow, directions, state[1:])]
            state = jax.tree.map(partial(jnp.where, i < left), new, state)
        return left - sites, state

    def go(state: list[Any], counts: Array) -> tuple[list[Any], Array]:
        readings = []
        for count in counts:
            # Each test of a scalar would be a kernel of its own.
            carry = jnp.broadcast_to(count, w.shape), state
            _, state = lax.fori_loop(0, kernels, add_sites, carry, unroll=kernels == 1)
            readings.append([x.f for x in state])
        # Without the barrier, the compiler would copy the state and redo the sites for the sum.
        state, readings = lax.optimization_barrier((state, readings))
        return state, (weight * jnp.array(readings)).sum(axis=2)

    g2, zero = 1 / (1 + w**2), jnp.zeros_like(w)
    first: list[Any] = [_Site((g2, -w * g2), g2, (zero, zero), *[zero] * 5)]
    for direction in directions:
        g, log_g2 = (None, None) if direction.ab is None else ((zero, zero), zero)
        first.append(_Slope(g, log_g2, (zero, zero), *[zero] * 4))
    sums = lax.scan(go, first, legs)[1]
    return list(sums.reshape(legs.size, len(first), -1)[ends].swapaxes(0, 1))


def _legs(sizes: Array, longest: int, stride: int, row: int) -> Pair:
    """Cut the pass into legs of at most `stride` sites, so that each size ends with a leg.

    Return the number of sites in each leg, in rows of `row` legs, and each size's last leg.
    """
    gaps = jnp.diff(sizes, prepend=jnp.ones_like(sizes[:1]))
    ends = jnp.maximum(-(-gaps // stride), 1).cumsum() - 1
    most = len(sizes) + max(longest - 1 - len(sizes), 0) // stride
    leg = jnp.arange(-(-most // row) * row, dtype=ends.dtype)
    size = jnp.searchsorted(ends, leg, method="compare_all" if len(sizes) < 2**10 else "sort")
    size = jnp.minimum(size, len(sizes) - 1)
    return jnp.clip(gaps[size] - (ends[size] - leg) * stride, 0, stride).reshape(-1, row), ends


def _times(p: Pair, q: Pair) -> Pair:
    return p[0] * q[0] - p[1] * q[1], p[0] * q[1] + p[1] * q[0]


def _plus(p: Pair, q: Pair) -> Pair:
    return p[0] + q[0], p[1] + q[1]


def _next_site(
    rates: _Rates, w: Array, old: _Site
) -> tuple[_Site, Callable[[_Rates, _Slope], _Slope]]:
    """Add one site. Also return the function that takes a derivative through the same step."""
    aa, bb, ab = rates
    u = ab * old.g[0], ab * old.g[1]
    passed_x, passed_y = aa * old.g2 * old.x, bb * old.g2 * old.y
    source = old.cross + old.h[0], old.h[1]
    r = _plus(_times(u, source), (-old.g[0], old.g[1] + passed_x + passed_y))
    g2 = 1 / ((1 - u[0]) ** 2 + (w - u[1]) ** 2)
    x, y = passed_x + 2 * old.g[1], passed_y + 2 * old.g[1]
    g, cross = ((1 - u[0]) * g2, (u[1] - w) * g2), ab * x * y * g2
    h = _times(g, r)
    # Kahan's summation: a plain sum of N nearly equal terms drifts by N eps.
    term = old.lost - cross - 2 * h[0]
    lost = lax.stop_gradient(term - ((old.f + term) - old.f))

    def follow(change: _Rates, d: _Slope) -> _Slope:
        dx = old.g2 * (change.aa * old.x + aa * d.x)
        dy = old.g2 * (change.bb * old.y + bb * d.y)
        dr = _times(u, (d.cross + d.h[0], d.h[1]))
        if d.g is None:
            dr = dr[0], dr[1] + dx + dy
            dg, log_g2, dh, dcross = None, None, _times(g, dr), ab * g2 * (dx * y + x * dy)
        else:
            du = change.ab * old.g[0] + ab * d.g[0], change.ab * old.g[1] + ab * d.g[1]
            dx, dy = dx + passed_x * d.log_g2, dy + passed_y * d.log_g2
            dr = _plus(_plus(dr, _times(du, source)), (-d.g[0], d.g[1] + dx + dy))
            log_g, dx, dy = _times(g, du), dx + 2 * d.g[1], dy + 2 * d.g[1]
            dg, log_g2, dh = _times(g, log_g), 2 * log_g[0], _plus(_times(g, dr), _times(h, log_g))
            dcross = g2 * (change.ab * x * y + ab * (dx * y + x * dy)) + cross * log_g2
        return _Slope(dg, log_g2, dh, dx, dy, dcross, d.f - dcross - 2 * dh[0])

    return _Site(g, g2, h, x, y, cross, old.f + term, lost), follow
