"""The Gaussian spin model on an open chain."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.linalg.options import Options
from jaxou.linalg.solver import solve
from jaxou.linalg.status import Solution, Status, exact, first_failure, tangent_of
from jaxou.linalg.tiling import absorbing_vmap, map_tiles, redo
from jaxou.models import chain_quadrature as quadrature
from jaxou.models.spins import SpinModel

_DENSE_UP_TO = 1024


class SpinChain(SpinModel):
    """N Gaussian spins on an open chain, with coupling K and asymmetry V.

        dx_n/dt = −x_n + K ((1 + V) x_{n−1} + (1 − V) x_{n+1}) + η_n,    x_0 = x_{N+1} = 0,  D = 1

    K and V broadcast to a batch. The chain is stable if |V| ≥ 1 or if
    2|K| √(1 − V²) cos(π/(N + 1)) < 1, which includes some K > ½.

    Φ costs O(N), by a quadrature with error control. Where that does not converge, a dense solve
    takes over for N ≤ 1024. The spectrum and the gap are closed forms, and the rest is dense.
    """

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

    def _spectrum(self, method: str) -> Solution:
        """`eqb`. Computed eigenvalues of this far from normal matrix would be wrong."""
        offset = jnp.minimum(2 * jnp.arange(1, self.N + 1) - self._n - 1, self._n - 1)
        cosines = jnp.sin(jnp.pi * offset.astype(self.dtype) / (2 * (self._n + 1)))
        width = 2 * abs(self.K) * jnp.sqrt(abs((1 - self.V) * (1 + self.V)))
        direction = jnp.where(abs(self.V) < 1, 1, 1j)
        return exact(1 + (width * direction)[..., None] * cosines, self._validity())

    def _spectral_gap(self, method: str) -> Solution:
        """`gapchain`, arranged so that it does not cancel near the critical point."""
        real = (abs(self.V) < 1) & (self._n > 1)
        K, V = abs(self.K), jnp.where(real, self.V, 0)
        root = jnp.sqrt((1 - V) * (1 + V))
        sine = jnp.sin(jnp.pi / (2 * (jnp.asarray(self._n, self.dtype) + 1)))
        gap = (1 - 2 * K) + 2 * K * (V**2 / (1 + root) + 2 * root * sine**2)
        return exact(jnp.where(real, gap, 1), self._validity())

    def _entropy_production(self, method: str) -> Solution:
        if method != "auto":
            return super()._entropy_production(method)
        fixed = self._restriction is None
        dense = 0 if fixed and self.N > _DENSE_UP_TO else min(self.N, _DENSE_UP_TO)
        solution = self._integrate(jnp.asarray(self._n, jnp.int32)[None], dense)
        return jax.tree.map(lambda x: x[..., 0], solution)

    def _entropy_production_by_size(self, sizes: Sequence[int]) -> Solution:
        """Φ for chains of all these increasing sizes, on a last axis, from one pass."""
        dense = max((size for size in sizes if size <= _DENSE_UP_TO), default=0)
        return self._integrate(jnp.array(sizes, jnp.int32), dense)

    def _integrate(self, sizes: Array, dense: int) -> Solution:
        K, V = (x.reshape(math.prod(self.batch_shape)) for x in (self.K, self.V))
        amplitude, status, residual = _amplitude(0, dense, sizes, K, V)
        solution = Solution((K * V)[:, None] ** 2 * amplitude[:, 0], status, residual)
        return jax.tree.map(lambda x: x.reshape(*self.batch_shape, len(sizes)), solution)

    def _workspace(self, observable: str, method: str) -> int:
        numbers = ("entropy_production", "spectral_gap", "stationarity")
        if observable in (*numbers, "spectrum") and method == "auto":
            return 8 if observable in numbers else 4 * self.N
        return super()._workspace(observable, method)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _amplitude(order: int, dense: int, sizes: Array, K: Array, V: Array) -> Solution:
    """Φ/(KV)² and its partial derivatives up to `order`, of shape (items, 3^order, sizes).

    The derivative of one order is read from the next, so each gets its own error control, and
    reverse mode stores nothing along the chain. Dense solves serve for sizes up to `dense`.
    """
    return absorbing_vmap(partial(_amplitude_batch, order, dense), shared=1)(sizes, K, V)


@_amplitude.defjvp
def _amplitude_jvp(
    order: int, dense: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Solution, Solution]:
    higher, status, residual = _amplitude(order + 1, dense, *primals)
    value, by_K, by_V = jnp.split(higher, 3, axis=1)
    tangent = by_K * tangents[1][:, None, None] + by_V * tangents[2][:, None, None]
    solution = Solution(value, status, residual)
    return solution, tangent_of(solution, tangent)


def _amplitude_batch(order: int, dense: int, sizes: Array, K: Array, V: Array) -> Solution:
    # Past this many nodes the dense solve is cheaper.
    nodes = min(max(4 * dense**2, 2**10), 2**15) if dense else 2**15
    kernel = partial(quadrature.integrate, order, nodes, sizes)
    solution = map_tiles(kernel, quadrature.tile_size(order), K, V)
    if dense < 2:
        return solution
    wanted = (solution.status == Status.NOT_CONVERGED) & (sizes <= dense)

    def solve_pairs(pairs: Array) -> Solution:
        items, n = pairs // len(sizes), sizes[pairs[0] % len(sizes)]
        return _dense_amplitude(order, dense, n, K[items], V[items])

    flat = Solution(
        solution.value.mT.reshape(-1, 3**order),
        solution.status.reshape(-1),
        solution.residual.reshape(-1),
    )
    value, status, residual = redo(solve_pairs, 1, wanted.reshape(-1), flat)
    shape = solution.status.shape
    return Solution(
        value.reshape(*shape, 3**order).mT, status.reshape(shape), residual.reshape(shape)
    )


def _dense_amplitude(order: int, N: int, n: Array, K: Array, V: Array) -> Solution:
    def amplitude(K: Array, V: Array) -> tuple[Array, Solution]:
        chain = SpinChain(N, K, V)._restricted(n)
        left = chain._left_neighbours()
        A = jnp.broadcast_to(left.T - left, (len(K), N, N))
        # Doubling only multiplies, so it keeps its accuracy where the chain is far from normal.
        Q = solve(chain.B, None, 2 * A, Options("doubling", rounded=True))
        return (A * Q.value).sum(axis=(1, 2)), Q

    value, Q = quadrature.jet(amplitude, order, K, V)
    finite = jnp.isfinite(value).all(axis=0)
    status = first_failure((~finite, Status.ILL_CONDITIONED))
    return Solution(value.T, status, Q.residual)
