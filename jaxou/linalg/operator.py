"""What every dense method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxou.linalg import batched
from jaxou.linalg.batched import matmul


@dataclass(frozen=True)
class Operator:
    """The map x ↦ a x + x b on one tile."""

    a: Array
    b: Array
    lyapunov: bool
    """Whether b is aᴴ, so that work on a serves for both."""
    stable: bool
    """Whether to report an `a` that has an eigenvalue with real part ≤ 0 as UNSTABLE."""
    norm: Array
    """‖a‖ + ‖b‖ per item."""

    @classmethod
    def of(cls, a: Array, b: Array | None, stable: bool) -> "Operator":
        """With b = aᴴ if it is None."""
        if b is None:
            return cls(a, batched.adjoint(a), True, stable, 2 * batched.norm(a))
        return cls(a, b, False, stable, batched.norm(a) + batched.norm(b))

    def __call__(self, x: Array) -> Array:
        return matmul(self.a, x) + matmul(x, self.b)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.a.dtype).eps)

    @property
    def margin(self) -> Array:
        """A sum of an eigenvalue of a and one of b counts as zero below this."""
        return 4 * self.eps * self.norm


Inverse = Callable[[Array], tuple[Array, Array]]
"""From a right-hand side to an approximate solution and a status per item."""
