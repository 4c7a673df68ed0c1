"""Chains of matrix products, in the layout that takes a GPU the fewest trips through its memory.

A library's kernel works on tiles of at least 16 × 16, and little can be fused into it. So small
matrices get the items on their last axis, and their products are written as sums. The compiler then
joins those with each other and with the arithmetic around them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import matmul


class ProductLayout(NamedTuple):
    """The order of axes for products. `enter` converts a batch to it, and `leave` back."""

    is_small: bool
    """Whether the items are on the last axis, and products are written as sums."""
    is_tiny: bool
    """Whether left · x · right is one sum, whose N⁴ terms cost no more than storing N²."""

    @classmethod
    def of(cls, size: int) -> "ProductLayout":
        return cls(size <= 8, size <= 4)

    @property
    def axes(self) -> tuple[int, int]:
        return (0, 1) if self.is_small else (1, 2)

    def enter(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.moveaxis(x, (1, 2), self.axes), tree)

    def leave(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.moveaxis(x, self.axes, (1, 2)), tree)

    def take(self, tree: Any, items: Array) -> Any:
        return jax.tree.map(lambda x: x[..., items] if self.is_small else x[items], tree)

    def store(self, tree: Any) -> Any:
        """End a fused GPU kernel here. Left alone, the compiler makes more and slower ones.

        The arrays are flattened at the barrier, or the compiler would also undo the layout.
        """
        flat = lax.optimization_barrier(jax.tree.map(jnp.ravel, tree))
        return jax.tree.map(lambda x, like: x.reshape(like.shape), flat, tree)

    def adjoint(self, x: Array) -> Array:
        return x.swapaxes(*self.axes).conj()

    def product(self, x: Array, y: Array) -> Array:
        if self.is_small:
            return (x[:, :, None] * y[None]).sum(axis=1)
        # The compiler would stack two products that share a factor, at the price of two copies.
        return matmul(*lax.optimization_barrier((x, y)))

    def sandwich(self, left: Array, x: Array, right: Array) -> Array:
        """The product left · x · right."""
        if self.is_tiny:
            both = left[:, None, :, None] * right.swapaxes(0, 1)[None, :, None]
            return (both * x[None, None]).sum(axis=(2, 3))
        return self.product(self.product(left, x), right)

    def squared_norms(self, matrices: Sequence[Array]) -> list[Array]:
        """The squared Frobenius norms of several matrices of one shape, in one GPU kernel."""
        stacked = jnp.stack(matrices)
        sums = (stacked * stacked.conj()).real.sum([x + 1 for x in self.axes], keepdims=True)
        return list(self.store(sums))
