"""The Gaussian spin model on a ring, where every matrix is diagonal in the Fourier basis."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxou.linalg.fallback import is_automatic
from jaxou.linalg.layout import matmul
from jaxou.linalg.status import Solution, Status, exact, first_failure
from jaxou.models.spins import SpinModel


class SpinRing(SpinModel):
    """N Gaussian spins on a ring, with coupling K and asymmetry V.

        dx_n/dt = −x_n + K ((1 + V) x_{n−1} + (1 − V) x_{n+1}) + η_n,    D = 1

    K and V broadcast to a batch. Φ costs O(N), and S and Q cost O(N²).

    The ring is stable for −½ < K < ½, and down to −1/(2 cos(π/N)) if N is odd. At the critical
    point K = ½ (and K = −½ for even N) one mode diffuses freely but carries no current. There Φ
    and Q return their finite limits, with Φ = (N − 2) V², and derivatives are one-sided. S
    diverges, so `covariance`, `status` and the dense methods report `Status.CRITICAL`.
    """

    _explanations: ClassVar[Mapping[Status, str]] = {
        **SpinModel._explanations,
        Status.UNSTABLE: (
            "the ring is unstable, so there is no stationary state. It needs K ≤ 1/2, and "
            "K ≥ −1/2 for even N or K > −1/(2 cos(π/N)) for odd N"
        ),
        Status.CRITICAL: (
            "the ring is critical (|K| = 1/2), where the covariance diverges. Only the limits "
            "that stay finite, such as entropy_production(), exist, and only with method='auto'"
        ),
    }

    def _left_neighbours(self) -> Array:
        site = jnp.arange(self.N)
        linked = ((site[:, None] - 1) % self._n == site) & (site[:, None] < self._n)
        return linked.astype(self.dtype)

    def _damping(self, k: Array) -> Array:
        """Re B_k = 1 − 2K cos q_k, in a form that does not cancel near either critical point."""
        K = self.K[..., None]
        sine, cosine = self._sine(k), self._sine(self._n / 2 - k)
        return jnp.where(K >= 0, (1 - 2 * K) + 4 * K * sine**2, (1 + 2 * K) - 4 * K * cosine**2)

    def _sine(self, k: Array) -> Array:
        """sin(πk/N), exactly 0 at k = 0 and k = N."""
        folded = jnp.where(2 * k > self._n, self._n - k, k).astype(self.dtype)
        return jnp.sin(jnp.pi * folded / self._n)

    def _modes(self) -> tuple[Array, Array, Array]:
        """For k = 0 … N/2: how many momenta ±q_k there are, Re B_k, and H_k = Im B_k / Re B_k."""
        k = jnp.arange(self.N // 2 + 1)
        count = jnp.where(2 * k > self._n, 0, jnp.where((k == 0) | (2 * k == self._n), 1, 2))
        damping = jnp.where(count > 0, self._damping(k), 1)
        rotation = 2 * (self.K * self.V)[..., None] * jnp.where(count == 2, self._sine(2 * k), 0)
        return count.astype(self.dtype), damping, rotation / jnp.where(count == 2, damping, 1)

    def _stability(self) -> Array:
        K, even = self.K, self._n % 2 == 0
        staggered = self._damping(jnp.asarray(self._n // 2)[None])[..., 0]
        # On an odd ring the threshold is irrational, and round-off must not pass for a gap.
        frustrated = staggered <= 8 * jnp.finfo(self.dtype).eps * abs(1 + 2 * K)
        unstable = (K > 0.5) | ((K < -0.5) & (even | frustrated))
        critical = (K == 0.5) | ((K == -0.5) & even)
        return first_failure((unstable, Status.UNSTABLE), (critical, Status.CRITICAL))

    def _check_currents(self) -> Array:
        """The status of the quantities that have a limit at the critical point."""
        status = self._check()
        return jnp.where(status == Status.CRITICAL, 0, status)

    def _circulant(self, eigenvalues: Array, count: Array) -> Array:
        """The real matrix whose eigenvalue on exp(i q_k n) is given for k = 0 … N/2."""
        site = jnp.arange(self.N)
        if isinstance(self._n, int):
            column = jnp.fft.irfft(eigenvalues, self.N)
        else:  # an FFT needs a static length
            turns = (site[: len(count), None] * site % self._n).astype(self.dtype) / self._n
            waves = count[:, None] * jnp.exp(2j * jnp.pi * turns) / self._n
            column = matmul(eigenvalues, waves).real
        return column[..., (site[:, None] - site) % self._n]

    def _covariance(self, method: str) -> Solution:
        if not is_automatic(method):
            return super()._covariance(method)
        count, damping, _ = self._modes()
        S = self._circulant(1 / damping, count)
        return exact((S + S.mT) / 2, self._check())

    def _irreversibility(self, method: str) -> Solution:
        if not is_automatic(method):
            return super()._irreversibility(method)
        count, _, H = self._modes()
        Q = self._circulant(1j * H, count)
        return exact((Q - Q.mT) / 2, self._check_currents())

    def _entropy_production(self, method: str) -> Solution:
        if not is_automatic(method):
            return super()._entropy_production(method)
        count, damping, H = self._modes()
        return exact((count * damping * H**2).sum(axis=-1), self._check_currents())

    def _workspace(self, observable: str, method: str) -> int:
        if observable == "entropy_production" and is_automatic(method):
            return 4 * self.N
        return super()._workspace(observable, method)
