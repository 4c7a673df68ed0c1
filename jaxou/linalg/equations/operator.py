"""The linear operator of a matrix equation, and the interface of the dense methods."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.status import Status
from jaxou.linalg.batched import adjoint, matmul, norm
from jaxou.linalg.options import EquationOptions


class Operator(NamedTuple):
    """The map L: x ↦ a x + x b, or x − a x b if it is discrete, for a batch of items."""

    sides: tuple[Array, ...]
    """a and b, or a alone in a Lyapunov equation, where b is aᴴ."""
    options: EquationOptions

    def __call__(self, x: Array) -> Array:
        if self.options.discrete:
            return x - matmul(matmul(self.a, x), self.b)
        return matmul(self.a, x) + matmul(x, self.b)

    @property
    def lyapunov(self) -> bool:
        return len(self.sides) == 1

    @property
    def a(self) -> Array:
        return self.sides[0]

    @property
    def b(self) -> Array:
        return adjoint(self.a) if self.lyapunov else self.sides[1]

    @property
    def norm(self) -> Array:
        """A bound on ‖L‖."""
        first, second = norm(self.a), norm(self.sides[-1])
        return 1 + first * second if self.options.discrete else first + second

    @property
    def singular(self) -> Status:
        """The status for an operator that is singular to within round-off."""
        return Status.UNSTABLE if self.options.stable else Status.SINGULAR

    def probe(self) -> Array:
        """A right side that drives every mode. For a Lyapunov equation it is positive definite."""
        rows, columns = self.a.shape[-1], self.b.shape[-1]
        i, j = jnp.arange(rows)[:, None], jnp.arange(columns)
        if self.lyapunov:
            entries = jnp.where(i == j, 1, jitter(0, jnp.minimum(i, j), jnp.maximum(i, j)) / rows)
        else:
            entries = 2 * jitter(0, i, j)
        return jnp.broadcast_to(entries.astype(self.a.dtype), (len(self.a), rows, columns))


def jitter(sample: int | Array, i: Array, j: Array) -> Array:
    """Fixed numbers between −1 and 1 that look random, the same as in the native kernel."""
    word = np.uint32
    terms = zip((sample + 1, i, j), (0x9E3779B9, 0x7FEB352D, 0x846CA68B), strict=True)
    x, y, z = (jnp.asarray(index).astype(word) * word(factor) for index, factor in terms)
    mixed = x + y + z
    mixed = (mixed ^ mixed >> word(16)) * word(0x85EBCA6B)
    mixed = (mixed ^ mixed >> word(13)) * word(0xC2B2AE35)
    return (mixed >> word(8)).astype(np.float32) * 2.0**-23 - 1


class Attempt(NamedTuple):
    """An approximate solution."""

    x: Array
    status: Array
    gain: Array
    """An estimate of ‖L⁻¹‖ that errs on the large side."""


Solver = Callable[[Array, bool], Attempt]
"""A function of a right side and a flag, set if even the tiniest entries have to converge."""

DenseMethod = Callable[[Operator], Solver]
"""A function that factors an operator, and returns the solver for it."""


def gain_from_probe(response: Array) -> Array:
    """Estimate ‖L⁻¹‖ from the solution for `Operator.probe`.

    The factor of safety allows for a probe that happens to drive the slowest mode weakly.
    """
    return 8 * norm(response)
