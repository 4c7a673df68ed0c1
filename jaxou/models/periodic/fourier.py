"""B(k) = Σ B[δ] exp(i k·δ) and D(k), in twice the working precision.

The sum cancels wherever the physics is interesting: at the long waves of a conserved field, near
a critical point, and, between the entries, near equilibrium. So it runs over the near offsets with
its rounding errors kept. Only the far offsets of a long stencil go through an FFT.
"""

import decimal
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.linalg import wide
from jaxou.linalg.batched import matmul
from jaxou.linalg.equations.compensated import Wide
from jaxou.linalg.matrices import epsilon, flushed
from jaxou.models.periodic.zone import Zone

_PI = decimal.Decimal("3.14159265358979323846264338327950288419716939937510")
_ROUNDINGS = np.array([4, 16], np.int8)[:, None, None]
"""An entry of B(k), or of D(k), is 0 if its terms explain it by this many times their rounding."""


class Transform(NamedTuple):
    """The stencils of B and D, split into their parts that are even and odd in the offset.

    After the batch, arrays have the axes (2, m, m): B and D, and their components. A first axis of
    length 2 holds the even and the odd part, which give the real and the imaginary part.
    """

    zone: Zone
    offsets: np.ndarray
    """One of each pair ±δ of near offsets, of shape (pairs, dimensions)."""
    near: Wide
    """The parts at those offsets, which are on the last axis."""
    far: Array | None
    """For each mode, the change from k = 0 in the transforms of the parts at all other offsets."""
    far_error: Array
    at_zero: Wide
    """B(0) and D(0). An entry that is only the round-off of its terms is exactly 0."""
    size: Array
    """The sum of the magnitudes of each entry over all offsets."""
    waves: Wide
    """cos − 1 and sin at the multiples of the smallest phase that occurs."""

    @classmethod
    def of(cls, zone: Zone, offsets: np.ndarray, near: Array, far: Array | None) -> "Transform":
        """`near` has the entries at 0, the offsets and their opposites, and `far` at all sites."""
        on_site, forward, back = jnp.split(near, [1, 1 + len(offsets)], axis=-1)
        parts = Wide.of(jnp.stack([forward] * 2)).plus(jnp.stack([back, -back]))
        fixed = lax.stop_gradient(parts)
        on_site = on_site[..., 0]
        ones = Wide.of(jnp.ones((len(offsets), 1), near.dtype))
        total = Wide(*(x[0, ..., 0] for x in _product(fixed, ones))).plus(on_site)
        plain, size = on_site + parts.high[0].sum(axis=-1), abs(on_site)
        size += (abs(forward) + abs(back)).sum(axis=-1)
        far_error = jnp.zeros_like(parts.high, shape=(2, *size.shape))
        if far is not None:
            # The odd part is transformed alone, so that it keeps its accuracy near equilibrium.
            halves = jnp.stack([far + zone.mirrored(far), far - zone.mirrored(far)]) / 2
            even, odd = zone.transform(halves)
            far_size, rest = abs(halves).sum(axis=-1), even.real[..., 0]
            total, plain, size = total.plus(rest), plain + rest, size + far_size[0]
            far = jnp.stack([even.real - rest[..., None], odd.imag])
            far_error = epsilon(near) * lax.stop_gradient(far_size)
        size, total = lax.stop_gradient((size, total.normalized()))
        zero = abs(total.high) <= _ROUNDINGS * (epsilon(near) * size)
        high, low = (jnp.where(zero, 0, x) for x in total)
        waves = _waves(math.lcm(*zone.shape) if len(offsets) else 1, near.dtype)
        at_zero = Wide(with_slope(high, plain), low)
        return cls(zone, offsets, parts, far, far_error, at_zero, size, waves)

    def at(self, k: Array) -> Wide:
        """The real and imaginary parts for these modes, which go on a last axis."""
        period, lengths = self.waves.high.shape[-1], np.array(self.zone.shape, np.int32)[:, None]
        turns = self.offsets[..., None] * k % lengths * (period // lengths)
        phase = turns.sum(axis=1) % period
        waves = Wide(*(x[:, phase] for x in self.waves))
        near, size = self.near.high, self.size[..., None]
        start = Wide(*(jnp.stack([x, jnp.zeros_like(x)])[..., None] for x in self.at_zero))
        high, low = _product(lax.stop_gradient(self.near), waves)
        total = Wide(high, low + start.low).plus(start.high)
        plain = start.high + _each(near, waves.high)
        # An entry that vanishes at k = 0 has terms that vanish there too.
        terms = _each(abs(near), abs(waves.high[:1]))
        terms = terms.at[0].set(jnp.where(start.high[0] == 0, terms[0], size))
        if self.far is not None:
            far = self.far[..., self.zone.position(k, self.zone.half)]
            total, plain = total.plus(far), plain + far
        total, terms = lax.stop_gradient((total.normalized(), terms))
        noise = _ROUNDINGS[..., None] * (epsilon(terms) * terms + self.far_error[..., None])
        zero = abs(total.high) <= noise
        return Wide(flushed(with_slope(total.high, plain), zero), jnp.where(zero, 0, total.low))


@jax.custom_jvp
def with_slope(value: Array, plain: Array) -> Array:
    """The value, with the derivatives of a plainer formula for it."""
    return value


with_slope.defjvp(lambda primals, tangents: (with_slope(*primals), tangents[1]))


def _rows(x: Array) -> Array:
    return x.reshape(2, math.prod(x.shape[1:-1]), x.shape[-1])


def _each(left: Array, right: Array) -> Array:
    """The matrix product over the last axis of `left`, for each of the two parts."""
    return matmul(_rows(left), right).reshape(left.shape[:-1] + right.shape[-1:])


def _product(left: Wide, right: Wide) -> Wide:
    """The same as `_each`, in twice the working precision."""
    small = _rows(_each(left.low, right.high))
    total = Wide.of(small)
    if left.high.size:
        total = wide.product(_rows(left.high), right, total)
    return Wide(*(x.reshape(left.high.shape[:-1] + small.shape[-1:]) for x in total))


def _waves(period: int, dtype: np.dtype) -> Wide:
    """cos − 1 and sin of 2πj/period for each j, from two short tables by the addition theorem."""
    count = math.isqrt(period - 1) + 1
    coarse, fine = (_rotations(step, period, count, dtype) for step in (count, 1))
    product = _product(
        Wide(*(x.swapaxes(0, 1) for x in coarse)), Wide(*(x[..., 0].T for x in fine))
    )
    table = Wide(*(x.reshape(2, -1)[:, :period] for x in product))
    return table.plus(jnp.array([[-1], [0]], dtype)).normalized()


def _rotations(step: int, period: int, count: int, dtype: np.dtype) -> Wide:
    """The 2 × 2 matrices of the rotations by the first multiples of 2π step/period."""
    with decimal.localcontext(decimal.Context(prec=50)):
        angle, one = 2 * _PI * step / period, decimal.Decimal(1)
        terms = [*itertools.accumulate(range(1, 90), lambda x, n: x * angle / n, initial=one)]
        cos, sin = (sum(terms[n::4]) - sum(terms[n + 2 :: 4]) for n in (0, 1))
        steps = [np.eye(2, dtype=object)] + [np.array([[cos, -sin], [sin, cos]])] * (count - 1)
        exact = np.array([*itertools.accumulate(steps, np.matmul)])
        high = exact.astype(dtype)
        low = exact - np.frompyfunc(decimal.Decimal, 1, 1)(high.astype(float))
    return Wide(jnp.asarray(high), jnp.asarray(low.astype(dtype)))
