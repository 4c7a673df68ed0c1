"""What the ring and the chain share: the Gaussian spin model with asymmetric dynamics."""

from collections.abc import Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxou.base.arguments import as_arrays, as_size
from jaxou.base.status import Status, first_failure
from jaxou.base.types import ArrayLike
from jaxou.models.base import Model
from jaxou.process.definition.pytree import derived


class SpinModel(Model):
    """dx_n/dt = −x_n + K ((1 + V) x_{n−1} + (1 − V) x_{n+1}) + η_n, with D = 1."""

    _ranks: ClassVar[Mapping[str, int]] = {"K": 0, "V": 0}
    _explanations: ClassVar[Mapping[Status, str]] = {
        **Model._explanations,
        Status.NOT_FINITE: "K or V is NaN or infinite; both must be finite",
    }

    def __init__(self, N: int, K: ArrayLike, V: ArrayLike) -> None:
        K, V = as_arrays({"K": K, "V": V}, real=True, axes={})
        self._set(as_size("N", N), K=K, V=V)

    @property
    def K(self) -> Array:
        """The coupling, of the batch shape."""
        return self._arrays["K"]

    @property
    def V(self) -> Array:
        """The asymmetry, of the batch shape."""
        return self._arrays["V"]

    @property
    @derived
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        K, V, left = self.K[..., None, None], self.V[..., None, None], self._left_neighbours()
        return jnp.eye(self.N, dtype=self.dtype) - K * (1 + V) * left - K * (1 - V) * left.T

    @property
    @derived
    def D(self) -> Array:
        """The diffusion matrix, which is the identity, of shape (..., N, N)."""
        shape = (*self.batch_shape, self.N, self.N)
        return jnp.broadcast_to(jnp.eye(self.N, dtype=self.dtype), shape)

    def _left_neighbours(self) -> Array:
        """The matrix with a 1 at (m, n) if site n is the left neighbour of site m."""
        raise NotImplementedError

    def _validity(self) -> Array:
        return first_failure((~(jnp.isfinite(self.K) & jnp.isfinite(self.V)), Status.NOT_FINITE))

    def _skew(self) -> Array:
        left = self._left_neighbours()
        return (self.K * self.V)[..., None, None] * (left.T - left)

    def _padded(self, N: int) -> Self:
        return self._replace(N, None)._restricted(self.N)
