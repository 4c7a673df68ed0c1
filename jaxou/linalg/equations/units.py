"""An equation in the units in which it is balanced and its largest entries are near 1."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxou.linalg.batched import MATRIX, adjoint, anywhere, largest, magnitude, norm
from jaxou.linalg.equations.operator import Operator
from jaxou.linalg.options import EquationOptions
from jaxou.linalg.scaling import balance, exponent, imbalance, shift_exponent
from jaxou.transforms.tiling import redo, share


class Scaled(NamedTuple):
    """A rescaled equation `operator(x) = q`. The caller's x is 2^(units + size) times its x."""

    operator: Operator
    q: Array
    size: Array
    exponents: list[Array]
    """For a and for b, a column with the exponents of two that balance that matrix."""
    scale: Array
    """The operator has been divided by 2^scale."""

    @classmethod
    def of(cls, sides: list[Array], q: Array, options: EquationOptions) -> "Scaled":
        exponents = [exponent(_balance(m)) for m in [sides[0], *map(adjoint, sides[1:])]]
        sides = [shift_exponent(m, -t) for m, t in zip(sides, _of_sides(exponents), strict=True)]
        scale = 0 if options.discrete else exponent(reduce(jnp.maximum, map(largest, sides)))
        if not options.discrete:
            sides = [shift_exponent(m, -jnp.asarray(scale)) for m in sides]
        units = exponents[0] + exponents[-1].mT
        top = _top_exponent(q, -units)
        q = shift_exponent(q, -units - top)
        return cls(
            Operator(tuple(sides), options), q, top - scale, exponents, jnp.zeros_like(top) + scale
        )

    @property
    def units(self) -> Array:
        return self.exponents[0] + self.exponents[-1].mT

    def restore(self, x: Array) -> Array:
        return shift_exponent(x, self.units + self.size)

    def gain(self, in_these: Array) -> Array:
        """Convert a bound on ‖L⁻¹‖ from these units to the caller's."""
        return shift_exponent(in_these, jnp.ptp(self.units, MATRIX, keepdims=True) - self.scale)

    def backward_error(self, x: Array, r: Array) -> Array:
        """‖r‖/(‖L‖‖x‖ + ‖q‖) in the caller's units, computed so that no square overflows."""
        pairs = list(zip(self.operator.sides, _of_sides(self.exponents), strict=True))
        top = reduce(jnp.maximum, [_top_exponent(m, t) for m, t in pairs])
        top *= not self.operator.options.discrete
        operator = self.operator._replace(sides=tuple(shift_exponent(m, t - top) for m, t in pairs))
        units = self.units - _top_exponent(x, self.units)
        q, r = (norm(shift_exponent(m, units - top)) for m in (self.q, r))
        terms = operator.norm * norm(shift_exponent(x, units)) + q
        return jnp.where(terms == 0, 0, r / terms)


def _balance(m: Array) -> Array:
    """The factors that balance each matrix. Only the unbalanced items are iterated."""
    step = imbalance(magnitude(m))
    wanted = anywhere(step != 1)[:, 0, 0]
    return redo(lambda items: balance(m[items]), share(m), wanted, jnp.ones_like(step))


def _of_sides(exponents: list[Array]) -> list[Array]:
    """The exponents that take a and b back to the caller's units."""
    return [sign * (u - u.mT) for sign, u in zip((1, -1), exponents, strict=False)]


def _top_exponent(m: Array, units: Array) -> Array:
    """The binary exponent of the largest entry of 2^units · m, or 0 if m is zero."""
    none = -(2**20)
    top = jnp.where(m != 0, exponent(magnitude(m)) + units, none).max(axis=MATRIX, keepdims=True)
    return jnp.where(top > none, top, 0)
