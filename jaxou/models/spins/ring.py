"""The Gaussian spin model on a ring."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Status, first_failure
from jaxou.models.periodic.cyclic import CyclicProcess
from jaxou.models.periodic.lattice import Result
from jaxou.models.periodic.modes import Modes, ScalarModes
from jaxou.models.spins.model import SpinModel
from jaxou.process.definition.base import Constructor


class SpinRing(SpinModel, CyclicProcess):
    """N Gaussian spins on a ring, with coupling K and asymmetry V.

        dx_n/dt = −x_n + K ((1 + V) x_{n−1} + (1 − V) x_{n+1}) + η_n,    D = 1

    K and V broadcast to a batch. Φ and the other scalars cost O(N), and matrices O(N²).

    The ring is stable for −½ < K < ½, and down to −1/(2 cos(π/N)) if N is odd. At the critical
    point K = ½ (and K = −½ for even N) one mode diffuses freely but carries no current. There Φ,
    Q, L, H, μ and X return their finite limits, with Φ = (N − 2) V², and derivatives are one-sided.
    S diverges, so `covariance`, `status` and the dense methods report `Status.CRITICAL`.
    """

    _ranks = SpinModel._ranks
    _constructor = Constructor(any_size=True)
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
        return (1 - 2 * abs(K)) + K * jnp.where(K >= 0, 4 * sine**2, -4 * cosine**2)

    def _sine(self, k: Array) -> Array:
        """sin(πk/N), exactly 0 at k = 0 and k = N."""
        folded = jnp.where(2 * k > self._n, self._n - k, k).astype(self.dtype)
        return jnp.sin(jnp.pi * folded / self._n)

    def _by_mode(self, formula: Callable[[Modes], Result], method: str = "auto") -> Result:
        k, copies = jnp.arange(self.N // 2 + 1), self._zone.copies
        damping = jnp.where(copies > 0, self._damping(k), 0)
        sine = jnp.where(copies == 2, self._sine(2 * k), 0)
        rotation = self.K[..., None] * (self.V[..., None] * (2 * sine))
        moves, stability = jnp.broadcast_to(copies > 0, damping.shape), self._stability()[..., None]
        noise = moves.astype(self.dtype)
        return formula(ScalarModes(damping, rotation, noise, moves, 0 * stability, stability))

    def _diagnosis(self, status: Status) -> None:
        """The ring's own messages give the limits on K."""

    def _stability(self) -> Array:
        K, even = self.K, self._n % 2 == 0
        staggered = self._damping(jnp.asarray(self._n // 2)[None])[..., 0]
        # On an odd ring the threshold is irrational, and round-off must not pass for a gap.
        frustrated = staggered <= 8 * jnp.finfo(self.dtype).eps * abs(1 + 2 * K)
        unstable = (K > 0.5) | ((K < -0.5) & (even | frustrated))
        critical = (K == 0.5) | ((K == -0.5) & even)
        return first_failure((unstable, Status.UNSTABLE), (critical, Status.CRITICAL))
