"""The Gaussian spin model on an open chain."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxou.base.status import Solution, Status, first_failure
from jaxou.models.spins import chain_entropy as entropy
from jaxou.models.spins import chain_quadrature as quadrature
from jaxou.models.spins.model import SpinModel
from jaxou.process.definition.base import Constructor
from jaxou.process.observables.dissipation import entropy_production
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.relaxation import spectral_gap, spectrum
from jaxou.transforms.promotion import standard_promotion


class SpinChain(SpinModel):
    """N Gaussian spins on an open chain, with coupling K and asymmetry V.

        dx_n/dt = −x_n + K ((1 + V) x_{n−1} + (1 − V) x_{n+1}) + η_n,    x_0 = x_{N+1} = 0,  D = 1

    K and V broadcast to a batch. The chain is stable if |V| ≥ 1 or if
    2|K| √(1 − V²) cos(π/(N + 1)) < 1, which includes some K > ½.

    Φ costs O(N), by a quadrature with error control. Where that does not converge, a dense solve
    takes over for N ≤ 1024. The spectrum and the gap are closed forms, and the rest is dense.
    """

    _constructor = Constructor(any_size=True)
    _explanations: ClassVar[Mapping[Status, str]] = {
        **SpinModel._explanations,
        Status.UNSTABLE: (
            "the chain is unstable, so there is no stationary state. It needs |V| ≥ 1 or "
            "2|K| √(1 − V²) cos(π/(N + 1)) < 1; any |K| ≤ 1/2 will do"
        ),
        Status.NOT_CONVERGED: (
            "the solver did not converge. For a very long chain with a very large |K V|, or at "
            "the edge of stability, try method='doubling' or 'schur'"
        ),
        Status.OVERFLOW: (
            "the result overflows the floating-point type; for |K| > 1/2 it grows exponentially "
            "with N"
        ),
    }

    def _left_neighbours(self) -> Array:
        return jnp.eye(self.N, k=-1, dtype=self.dtype) * (jnp.arange(self.N) < self._n)[:, None]

    def _stability(self) -> Array:
        return first_failure((~quadrature.is_stable(self.K, self.V, self._n), Status.UNSTABLE))

    @standard_promotion
    def _entropy_production_by_size(self, sizes: Sequence[int]) -> Solution:
        """Φ for chains of all these increasing sizes, on a last axis, from one pass."""
        dense = max((size for size in sizes if size <= entropy.DENSE_UP_TO), default=0)
        listed = jnp.array(sizes, jnp.int32)
        return entropy.entropy_production(listed, self.K, self.V, dense, sizes[-1])

    def _workspace(self, observable: str, method: str) -> int:
        numbers = ("entropy_production", "spectral_gap", "stationarity")
        if observable in (*numbers, "spectrum") and method == "auto":
            return 8 if observable in numbers else 4 * self.N
        return super()._workspace(observable, method)


@entropy_production.shortcut(SpinChain, all_sizes=SpinChain._entropy_production_by_size)
def chain_entropy_production(p: Problem[SpinChain]) -> Array:
    N, K, V = p.process.N, p.process.K, p.process.V
    too_long = isinstance(p.n, int) and N > entropy.DENSE_UP_TO
    dense = 0 if too_long else min(N, entropy.DENSE_UP_TO)
    by_size = entropy.entropy_production(jnp.asarray(p.n, jnp.int32)[None], K, V, dense, N)
    return p.accept(Solution(*(x[..., 0] for x in by_size)))


@spectrum.shortcut(SpinChain)
def chain_spectrum(p: Problem[SpinChain]) -> Array:
    """The eigenvalues of B, from eq. 4.13 of the paper.

    B is so far from normal that numerical eigenvalues would be wrong.
    """
    p.require(p.process._validity())
    K, V, n = p.process.K, p.process.V, p.n
    offset = jnp.minimum(2 * jnp.arange(1, p.process.N + 1) - n - 1, n - 1)
    cosines = jnp.sin(jnp.pi * offset.astype(K.dtype) / (2 * (n + 1)))
    width = 2 * abs(K) * jnp.sqrt(abs((1 - V) * (1 + V)))
    return 1 + (width * jnp.where(abs(V) < 1, 1, 1j))[..., None] * cosines


@spectral_gap.shortcut(SpinChain)
def chain_spectral_gap(p: Problem[SpinChain]) -> Array:
    """The gap, from eq. 4.14 of the paper, in a form that does not cancel near K = ½."""
    p.require(p.process._validity())
    real = (abs(p.process.V) < 1) & (p.n > 1)
    K, V = abs(p.process.K), jnp.where(real, p.process.V, 0)
    root = jnp.sqrt((1 - V) * (1 + V))
    sine = jnp.sin(jnp.pi / (2 * (jnp.asarray(p.n, K.dtype) + 1)))
    return jnp.where(real, (1 - 2 * K) + 2 * K * (V**2 / (1 + root) + 2 * root * sine**2), 1)
