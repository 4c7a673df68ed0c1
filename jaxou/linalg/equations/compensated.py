"""Residuals in twice the working precision, from sums and products whose errors are kept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.equations.operator import Operator


class Wide(NamedTuple):
    """An array in twice the working precision, as the unevaluated sum high + low."""

    high: Array
    low: Array

    @classmethod
    def of(cls, x: Array) -> "Wide":
        return cls(x, jnp.zeros_like(x))

    def plus(self, x: Array) -> "Wide":
        """Add an array, and keep the rounding error of that sum in the low part."""
        total = self.high + x
        taken = total - self.high
        return Wide(total, self.low + ((self.high - (total - taken)) + (x - taken)))

    def rounded(self) -> Array:
        return self.high + self.low

    def normalized(self) -> "Wide":
        """The same number, with its rounded value as the high part."""
        return Wide.of(self.high).plus(self.low)


def residual(operator: Operator, q: Array, x: Wide) -> Array:
    """q − L x, correct to about the square of the machine epsilon times its terms."""
    if operator.options.discrete:
        half = subtract_products(Wide.of(jnp.zeros_like(q)), [operator.a], [x.high])
        total = subtract_products(Wide.of(q).plus(-x.high), [*half], [operator.b] * 2)
    else:
        total = subtract_products(Wide.of(q), [operator.a, x.high], [x.high, operator.b])
    return total.rounded() - operator(x.low)


def subtract_products(total: Wide, lefts: list[Array], rights: list[Array]) -> Wide:
    """total − Σ left · right over pairs of matrices, in twice the working precision."""
    left, right = jnp.concatenate(lefts, axis=2), jnp.concatenate(rights, axis=1)
    if jnp.iscomplexobj(left):  # as real matrices, with the real parts above the imaginary ones
        *stacked, right = (jnp.concatenate([m.real, m.imag], axis=1) for m in (*total, right))
        left = jnp.block([[left.real, -left.imag], [left.imag, left.real]])
        parts = subtract_products(Wide(*stacked), [left], [right])
        return Wide(*(lax.complex(*jnp.split(m, 2, axis=1)) for m in parts))

    def add_term(k: Array, total: Wide) -> Wide:
        x, x_rest = _halves(-lax.dynamic_slice_in_dim(left, k, 1, axis=2))
        y, y_rest = _halves(lax.dynamic_slice_in_dim(right, k, 1, axis=1))
        high, low = total.plus(x * y).plus(x * y_rest).plus(x_rest * y)
        return Wide(high, low + x_rest * y_rest)

    return lax.fori_loop(0, left.shape[2], add_term, total)


def _halves(x: Array) -> tuple[Array, Array]:
    """Split x into two numbers with half of its digits each.

    Their products are exact, so it does no harm if the compiler fuses them with an addition.
    """
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}"))
    head = lax.bitcast_convert_type(bits & -(1 << (info.nmant + 2) // 2), x.dtype)
    return head, x - head
