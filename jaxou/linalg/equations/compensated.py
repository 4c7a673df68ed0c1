"""Residuals beyond the working precision, from sums and products whose errors are kept."""

from typing import NamedTuple, TypeVar

import jax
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

    def plus_small(self, x: Array) -> "Wide":
        """Add an array of the size of the low part."""
        return Wide(self.high, self.low + x)

    def rounded(self) -> Array:
        return self.high + self.low

    def normalized(self) -> "Wide":
        """The same number, with its rounded value as the high part."""
        return Wide.of(self.high).plus(self.low)


class _Wider(NamedTuple):
    """The same as `Wide`, in three times the working precision."""

    high: Array
    low: Wide

    @classmethod
    def of(cls, x: Array) -> "_Wider":
        return cls(x, Wide.of(jnp.zeros_like(x)))

    def plus(self, x: Array) -> "_Wider":
        high, lost = Wide.of(self.high).plus(x)
        return _Wider(high, self.low.plus(lost))

    def plus_small(self, x: Array) -> "_Wider":
        return _Wider(self.high, self.low.plus(x))

    def rounded(self) -> Array:
        return (self.high + self.low.high) + self.low.low


Sum = TypeVar("Sum", Wide, _Wider)


def residual(operator: Operator, q: Array, x: Wide) -> Array:
    """q − L x, correct to about the square of the machine epsilon times its terms.

    A discrete equation gets the cube. The companion matrix of a narrow filter magnifies a residual
    by 1e20 and more, although its entries determine x well.
    """
    if operator.options.discrete:
        half = subtract_products(_Wider.of(jnp.zeros_like(q)), [operator.a] * 2, [*x])
        rest = _Wider.of(q).plus(-x.high).plus(-x.low)
        return subtract_products(rest, [half.high, *half.low], [operator.b] * 3).rounded()
    total = subtract_products(Wide.of(q), [operator.a, x.high], [x.high, operator.b])
    return total.rounded() - operator(x.low)


def subtract_products(total: Sum, lefts: list[Array], rights: list[Array]) -> Sum:
    """total − Σ left · right over pairs of matrices, in the precision of the total."""
    left, right = jnp.concatenate(lefts, axis=2), jnp.concatenate(rights, axis=1)
    if jnp.iscomplexobj(left):  # as real matrices, with the real parts above the imaginary ones
        total, right = jax.tree.map(lambda m: jnp.concatenate([m.real, m.imag], 1), (total, right))
        left = jnp.block([[left.real, -left.imag], [left.imag, left.real]])
        parts = subtract_products(total, [left], [right])
        return jax.tree.map(lambda m: lax.complex(*jnp.split(m, 2, axis=1)), parts)

    def add_term(k: Array, total: Sum) -> Sum:
        x, x_rest = _halves(-lax.dynamic_slice_in_dim(left, k, 1, axis=2))
        y, y_rest = _halves(lax.dynamic_slice_in_dim(right, k, 1, axis=1))
        return total.plus(x * y).plus(x * y_rest).plus(x_rest * y).plus_small(x_rest * y_rest)

    return lax.fori_loop(0, left.shape[2], add_term, total)


def _halves(x: Array) -> tuple[Array, Array]:
    """Split x into two numbers with half of its digits each.

    Their products are exact, so it does no harm if the compiler fuses them with an addition.
    """
    info = jnp.finfo(x.dtype)
    bits, unit = lax.bitcast_convert_type(x, f"int{info.bits}"), 1 << (info.nmant + 2) // 2
    head = lax.bitcast_convert_type((bits + unit // 2) & -unit, x.dtype)  # rounded to the nearest
    return head, x - head
