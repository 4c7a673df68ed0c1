"""The wave vectors of a periodic lattice, and Fourier transforms between them and the sites."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxou.linalg.batched import matmul


class Zone(NamedTuple):
    """The Brillouin zone: the wave vectors 2π k/shape, where k has an integer for each axis.

    A real process at −k is the complex conjugate of that at k. So the *modes* are the half of the
    zone that `rfftn` gives. Arrays have the sites or the modes on their last axis, in C order.
    """

    shape: tuple[int, ...]
    length: int | Array
    """The length of the last axis. It is traced, and less, for a ring that a sweep has padded."""

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    @property
    def half(self) -> tuple[int, ...]:
        """The shape of the half of the zone that holds the modes."""
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    @property
    def modes(self) -> Array:
        """The integers k of each mode, of shape (dimensions, modes)."""
        return _points(self.half)

    @property
    def points(self) -> Array:
        """The coordinates of each site, or the k of each wave, of shape (dimensions, sites)."""
        return _points(self.shape)

    @property
    def copies(self) -> Array:
        """How many wave vectors each mode stands for: 1 or 2, and 0 for padding."""
        k = self.modes[-1]
        alone = (k == 0) | (2 * k == self.length)
        return jnp.where(2 * k > self.length, 0, jnp.where(alone, 1, 2)).astype(jnp.int8)

    def position(self, points: Array, shape: tuple[int, ...]) -> Array:
        """The place of each point in a flattened array of that shape, with periodic boundaries."""
        place = jnp.zeros_like(points[0])
        for x, length, size in zip(points, (*self.shape[:-1], self.length), shape, strict=True):
            place = place * size + x % length
        return place

    def phases(self, k: Array, dtype: jnp.dtype) -> Array:
        """The phase of each of these waves at each site, of shape (waves, sites)."""
        axes = zip(k, self.points, (*self.shape[:-1], self.length), strict=True)
        turns = [(k[:, None].astype(int) * r % n).astype(dtype) / n for k, r, n in axes]
        return 2 * jnp.pi * sum(turns[1:], turns[0])

    def mirrored(self, row: Array) -> Array:
        """The values at the opposite offsets."""
        points = self.points
        return jnp.where(points[-1] < self.length, row[..., self.position(-points, self.shape)], 0)

    def unfolded(self, values: Array) -> Array:
        """Extend values from the modes to the whole zone, in the order of an FFT."""
        k = self.points
        opposite = 2 * k[-1] > self.length
        picked = values.take(self.position(jnp.where(opposite, -k, k), self.half), -1, mode="clip")
        return jnp.where(opposite, picked.conj(), picked)

    def transform(self, row: Array) -> Array:
        """Σ row[δ] exp(i k·δ) for each mode."""
        if not isinstance(self.length, int):  # an FFT needs a static length
            return matmul(row, jnp.exp(1j * self.phases(self.modes, row.dtype)).T)
        # JAX 0.8 cannot transpose `rfft` under `shard_map`, and XLA takes three axes at most.
        values = row.reshape(row.shape[:-1] + self.shape)
        for axis in range(-1, -len(self.shape) - 1, -1):
            values = jnp.fft.fft(values, axis=axis)[..., : self.half[-1]]
        return values.conj().reshape(*row.shape[:-1], math.prod(self.half))

    def row(self, values: Array) -> Array:
        """The inverse of `transform`."""
        if not isinstance(self.length, int):
            waves = jnp.exp(1j * self.phases(self.modes, values.real.dtype))
            return matmul(values.conj() * self.copies, waves).real / self.length
        row = values.conj().reshape(values.shape[:-1] + self.half)
        for axis in range(-len(self.shape), -1):
            row = jnp.fft.ifft(row, axis=axis)
        return jnp.fft.irfft(row, self.length).reshape(*values.shape[:-1], self.sites)

    def circulant(self, rows: Array) -> Array:
        """The matrix with the block rows[..., :, :, δ] from site r + δ to site r."""
        points, N = self.points, self.sites * rows.shape[-2]
        offsets = self.position(points[:, None] - points[..., None], self.shape)
        inside = points[-1] < self.length
        blocks = jnp.where(inside[:, None] & inside, rows[..., offsets], 0)
        return jnp.moveaxis(blocks, (-2, -1), (-4, -2)).reshape(*rows.shape[:-3], N, N)


def _points(shape: tuple[int, ...]) -> Array:
    return jnp.indices(shape, jnp.int32).reshape(len(shape), -1)
