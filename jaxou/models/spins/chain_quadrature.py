"""The chain's Φ in O(N), for many sizes at once, as an integral over frequency.

Φ = (KV)² (2/π) ∫₀^∞ f(ω) dω, with f = tr(Aᵀ G A Gᴴ), G = (B + iω)⁻¹, and A the antisymmetric
part of B divided by KV. f obeys a recursion in the size. See docs/methods.md.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxou.base.status import Solution, Status, first_failure
from jaxou.models.spins.chain_recursion import Walk, sum_nodes
from jaxou.transforms.tiling import positions

_BLOCK = 8  # nodes evaluated together; the rules have 8, 16, 32, … nodes
_LANDEN_STEPS = 9  # enough for the two scales of the node map to differ by 1e16
_PASS = 2**23  # nodes of one pass along the chain, whose state then takes under 2 GB
_FILLS_A_GPU = 2**14  # blocks
_TOGETHER = (9, 3)  # sites in a kernel, by the order; the compiler would cut a longer one in pieces

_Extra = TypeVar("_Extra")


def _band(K: Array, V: Array, n: int | Array) -> tuple[Array, Array]:
    """The half-width of B's spectrum, and whether it is real: 1 ± width, or else 1 ± i width."""
    n = jnp.asarray(n, K.dtype)
    cosine = jnp.sin(jnp.pi * (n - 1) / (2 * (n + 1)))  # cos(π/(n + 1)), exactly 0 at n = 1
    return 2 * abs(K) * jnp.sqrt(abs((1 - V) * (1 + V))) * cosine, abs(V) < 1


def is_stable(K: Array, V: Array, n: int | Array) -> Array:
    """Whether the spectral gap is positive by more than round-off."""
    width, real = _band(K, V, n)
    return ~real | (abs(K) <= 0.5) | (1 - width > 4 * jnp.finfo(K.dtype).eps)


def jet(
    function: Callable[[Array, Array], tuple[Array, _Extra]], order: int, K: Array, V: Array
) -> tuple[Array, _Extra]:
    """The jet of a function of K and V: its value with its partial derivatives up to an order.

    The function acts item by item. Its second result is passed on without derivatives. A new first
    axis of length 3^order holds the jet of one order less, then the derivatives of that in K and in
    V.
    """
    if order == 0:
        value, extra = function(K, V)
        return value[None], extra

    def along(direction: Array) -> tuple[Array, Array, _Extra]:
        tangents = tuple(jnp.full_like(K, direction[i]) for i in (0, 1))
        return jax.jvp(lambda *x: jet(function, order - 1, *x), (K, V), tangents, has_aux=True)

    value, slopes, extra = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(2, dtype=K.dtype))
    return jnp.concatenate([value, *slopes]), extra


class _Rule(NamedTuple):
    """The trapezoidal rule at one level of refinement. The last axes are (sizes, items)."""

    blocks: Array
    total: Array  # the sum over all nodes so far
    value: Array
    error: Array  # its relative distance from the rule before
    settled: Array


def integrate(
    order: int, max_nodes: int, longest: int, sizes: Array, K: Array, V: Array
) -> Solution:
    """The jet of Φ/(KV)², of shape (items, 3^order, sizes), for increasing sizes.

    The trapezoidal rule is refined until two rules agree. It converges geometrically, so the finer
    one is then far more accurate than their difference, which is the reported residual.
    """
    eps = float(jnp.finfo(K.dtype).eps)
    n = sizes[:, None]
    broken = ~(jnp.isfinite(K) & jnp.isfinite(V))
    status = first_failure((broken, Status.NOT_FINITE), (~is_stable(K, V, n), Status.UNSTABLE))
    wanted = status == Status.OK
    scales = _scales(K, V, jnp.where(wanted, n, 1).max(axis=0))
    mean = _NodeMap(*scales).mean
    is_value = (jnp.arange(3**order) == 0)[:, None, None]
    tolerance = jnp.where(is_value, eps ** (2 / 3), eps ** (1 / 2))
    walk = Walk(longest, _TOGETHER[order] if order < len(_TOGETHER) else 1)

    def sum_blocks(items: Array, blocks: Array) -> Array:
        angle, share = _angles(blocks, K.dtype)
        omega, weight = _NodeMap(*(x[items] for x in scales))(angle)

        def sums(K: Array, V: Array) -> tuple[Array, None]:
            return sum_nodes(walk, sizes, K, V, omega, weight * share), None

        return jet(sums, order, K[items], V[items])[0]

    # Even one slow item costs a whole pass, so a pass takes only a part of a large batch.
    fits = max(1, _PASS // (3**order * (_BLOCK + len(sizes) // 4)))
    width = min(len(K), fits, max(-(-len(K) // 4), _FILLS_A_GPU))

    def refine(rule: _Rule) -> _Rule:
        total = _add_blocks(sum_blocks, width, rule.blocks, ~rule.settled.all(axis=0), rule.total)
        blocks = jnp.maximum(2 * rule.blocks, 1)
        value = total / (mean * _BLOCK * blocks.astype(K.dtype))
        change = abs(value - rule.value) / (abs(value) + jnp.where(is_value, 0, abs(value[0])))
        change = jnp.where(value == rule.value, 0, change)
        agreed = (change <= tolerance).all(axis=0) & (blocks > 1)
        return _Rule(
            blocks,
            total,
            jnp.where(rule.settled, rule.value, value),
            jnp.where(rule.settled, rule.error, change[0]),
            rule.settled | agreed | ~jnp.isfinite(value).all(axis=0),
        )

    # The node at ω = ∞, where ω² f = 2(n − 1), has half weight.
    total = jnp.where(is_value, (n - 1) * jnp.ones_like(K), 0)
    start = _Rule(jnp.array(0, jnp.int32), total, 0 * total, 0 * total[0], ~wanted)
    end = lax.while_loop(
        lambda rule: ~rule.settled.all() & (2 * rule.blocks <= max_nodes // _BLOCK), refine, start
    )
    status = first_failure(
        status,
        (~end.settled, Status.NOT_CONVERGED),
        (~jnp.isfinite(end.value).all(axis=0), Status.OVERFLOW),
    )
    return Solution(jnp.moveaxis(end.value, -1, 0), status.T, end.error.T)


def _add_blocks(
    sum_blocks: Callable[[Array, Array], Array],
    width: int,
    done: Array,
    wanted: Array,
    total: Array,
) -> Array:
    """Add the blocks of the next rule to the total of each wanted item, `width` blocks in a pass.

    The few items that need a fine rule fill a pass with many blocks each.
    """
    blocks, count = jnp.maximum(done, 1), wanted.sum(dtype=done.dtype)
    abreast = jnp.minimum(blocks, 1 << (width.bit_length() - 1))  # blocks of one item in a pass
    per_pass, turns = width // abreast, blocks // abreast
    order, (row, column) = positions(wanted), divmod(jnp.arange(width, dtype=done.dtype), abreast)

    def add_pairs(state: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, sums = state
        return 2 * gap, sums + sums.take(jnp.arange(width) + gap, axis=-1, mode="clip")

    def one_pass(number: Array, total: Array) -> Array:
        place = number // turns * per_pass + row
        items = order[jnp.minimum(place, count - 1)]
        sums = sum_blocks(items, done + number % turns * abreast + column)
        # In pairs, since the atomic additions of a scatter would come in any order.
        _, sums = lax.while_loop(
            lambda s: s[0] < abreast, add_pairs, (jnp.ones_like(abreast), sums)
        )
        is_first = (column == 0) & (row < per_pass) & (place < count)
        return total.at[..., jnp.where(is_first, items, len(wanted))].add(sums, mode="drop")

    return lax.fori_loop(0, -(-count // per_pass) * turns, one_pass, total)


def _angles(block: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """A column of angles in (0, π/2] for each block, and their trapezoidal weights.

    Block 0 is the coarsest rule. Blocks 2^k to 2^(k+1) − 1 are the midpoints of the rule before.
    """
    j = jnp.arange(_BLOCK, dtype=dtype)[:, None]
    level = (1 << (31 - lax.clz(jnp.maximum(block, 1)))).astype(dtype)
    position = jnp.where(block == 0, j + 1, (block.astype(dtype) - level) * _BLOCK + j + 0.5)
    share = jnp.where((block == 0) & (j == _BLOCK - 1), 0.5, jnp.ones_like(j))
    return jnp.pi / 2 * position / (level * _BLOCK), share


def _scales(K: Array, V: Array, n: Array) -> tuple[Array, Array]:
    """The highest and lowest frequencies at which f has structure. They affect only the cost."""
    width, real = _band(K, V, n)
    length = n.astype(K.dtype)
    # The distance from the bulk critical point, the time to drift across, and the time to diffuse.
    slow = jnp.minimum(abs(1 - 2 * abs(K)) + 12 * abs(K * V) / length + 5 / length**2, 1)
    high = jnp.where(real, 1 + width, jnp.hypot(1, width))
    low = jnp.where(real, jnp.minimum(1 - width, slow), high * slow)
    return high, jnp.maximum(low, jnp.finfo(K.dtype).eps * high)


class _NodeMap:
    """ω = high · cs(u), the elliptic function that spaces nodes evenly in log ω from low to high.

    f dω is then smooth and periodic in u, for which the trapezoidal rule is the best one.
    """

    def __init__(self, high: Array, low: Array) -> None:
        self.high, self.low, self.levels = high, low, [(high, low)]
        for _ in range(_LANDEN_STEPS):
            a, b = self.levels[-1]
            self.levels.append(((a + b) / 2, jnp.sqrt(a * b)))
        self.mean, _ = self.levels.pop()

    def __call__(self, angle: Array) -> tuple[Array, Array]:
        """ω and |dω/du| at u = angle / mean, by descending Landen transformations."""
        omega, dn = self.mean / jnp.tan(angle), jnp.ones_like(angle)
        for a, b in reversed(self.levels):
            square = 2 * omega**2 / (a + b)
            omega, dn = omega * dn, (b + square) / (a + square)
        return omega, jnp.hypot(omega, self.high) * jnp.hypot(omega, self.low)
