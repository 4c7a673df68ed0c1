"""Every observable from B and D alone. A model overrides whatever its structure makes cheaper.

These methods run inside `jit`. Each takes the solver's name and returns a `Solution` whose value
may be anything where the status is not OK. Further arguments have the batch shape and then one
axis of points, and so has the result.
"""

from collections.abc import Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import expm, spectra
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.expm import Evolution
from jaxou.linalg.options import forward_tolerance
from jaxou.linalg.status import Solution, Status, exact, first_failure
from jaxou.process import dissipation, stationary, validity
from jaxou.process.pytree import Parameters, fill_padding


class GenericProcess(Parameters):
    _ranks: ClassVar[Mapping[str, int]] = {"B": 2, "D": 2, "parity": 1}
    _knows_stability: ClassVar[bool] = False
    _has_definite_noise: ClassVar[bool] = False

    @property
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        return self._arrays["B"]

    @property
    def D(self) -> Array:
        """The diffusion matrix, of shape (..., N, N)."""
        return self._arrays["D"]

    @property
    def parity(self) -> Array | None:
        """The sign of each variable under time reversal, or None if all are even."""
        return self._arrays.get("parity")

    # What the observables are built from.

    def _validity(self) -> Array:
        """The status of the parameters, stable or not."""
        return validity.check_matrices(self.B, self.D, self.parity)

    def _stability(self) -> Array:
        """The status of valid parameters, if `_knows_stability`."""
        return jnp.zeros(self.batch_shape, jnp.int8)

    def _check(self) -> Array:
        """The status as far as it shows without a solve."""
        return first_failure(self._validity(), self._stability())

    def _skew(self) -> Array:
        """(B D − D Bᵀ)/2, without cancellation."""
        return stationary.skew_product(self.B, mx.symmetric_part(self.D))

    def _problem(self, method: str) -> stationary.Problem:
        D = mx.symmetric_part(self.D)
        known = self._knows_stability, self._has_definite_noise
        return stationary.Problem(self.B, D, self._skew(), self._check(), *known, method)

    def _stationarity(self, method: str) -> Solution:
        """Whether there is a stationary state, in the status."""
        if self._knows_stability and method == "auto":
            return exact(jnp.zeros(self.batch_shape, self.dtype), self._check())
        return self._covariance(method)

    def _whitened_irreversibility(self, method: str) -> tuple[Array, Solution]:
        """The Cholesky factor of D, and Q in the coordinates in which D = 1."""
        problem = self._problem(method)
        whitening = stationary.Whitening.of(problem.D)
        Q = problem.irreversibility()
        singular = (~whitening.definite, Status.SINGULAR_NOISE)
        status = first_failure(Q.status, singular, whitening.status)
        return whitening.root, Solution(whitening.antisymmetric(Q.value), status, Q.residual)

    def _evolve(self, t: Array, noise: bool) -> Evolution:
        return expm.evolve(self.B, self.D if noise else None, t)

    def _workspace(self, observable: str, method: str) -> int:
        """Roughly how many numbers one item holds while the observable is computed."""
        return 16 * self.N**2

    def _shared_workspace(self) -> int:
        """How many numbers a whole batch holds beside that."""
        return 0

    def _padded(self, N: int) -> Self:
        """The same process, padded to N variables."""
        batch, extra = [(0, 0)] * len(self.batch_shape), (0, N - self.N)
        arrays = {
            k: fill_padding(jnp.pad(self._arrays[k], [*batch, extra, extra]), self.N) for k in "BD"
        }
        if self.parity is not None:
            arrays["parity"] = jnp.pad(self.parity, [*batch, extra], constant_values=1)
        return self._replace(N, None, **arrays)._restricted(self.N)

    # The stationary state.

    def _covariance(self, method: str) -> Solution:
        return self._problem(method).covariance()

    def _spin_strengths(self, method: str) -> Solution:
        S = self._covariance(method)
        return S._replace(value=mx.diagonal(S.value))

    def _log_density(self, method: str, x: Array) -> Solution:
        return stationary.log_density(self._square_covariance(method), x, self._n)

    def _square_covariance(self, method: str) -> Solution:
        """S with padding that can be inverted."""
        S = self._covariance(method)
        return S._replace(value=fill_padding(S.value, self._n))

    # Irreversibility.

    def _irreversibility(self, method: str) -> Solution:
        return self._problem(method).irreversibility()

    def _onsager(self, method: str) -> Solution:
        Q = self._irreversibility(method)
        return Q._replace(value=mx.symmetric_part(self.D) + Q.value)

    def _hermitian_form(self, method: str) -> Solution:
        root, Q = self._whitened_irreversibility(method)
        rotation, accurate = spectra.polar_factor(root)
        H = -1j * mx.antisymmetric_part(mx.congruence(rotation, Q.value))
        return Solution(H, first_failure(Q.status, (~accurate, Status.ILL_CONDITIONED)), Q.residual)

    def _mobility(self, method: str) -> Solution:
        Q = self._irreversibility(method)
        inverse = stationary.inverse_onsager(mx.symmetric_part(self.D), Q)
        return inverse._replace(value=-matmul(matmul(Q.value, inverse.value), self.B))

    def _current(self, method: str, x: Array) -> Solution:
        mu, density = self._mobility(method), self._log_density(method, x)
        value = matmul(x, mu.value.mT) * jnp.exp(density.value)[..., None]
        return Solution(
            value, first_failure(density.status, mu.status[..., None]), density.residual
        )

    def _fdr(self, method: str) -> Solution:
        D = mx.symmetric_part(self.D)
        inverse = stationary.inverse_onsager(D, self._irreversibility(method))
        return inverse._replace(value=matmul(inverse.value, D))

    def _typical_fdr(self, method: str) -> Solution:
        X = self._fdr(method)
        inside = jnp.arange(self.N) < self._n
        return X._replace(value=(inside * mx.diagonal(X.value)).sum(axis=-1) / self._n)

    def _hermitian_spectrum(self, method: str) -> Solution:
        """The eigenvalues of H, increasing, with the zeros of any padding in the middle."""
        _, Q = self._whitened_irreversibility(method)
        return Q._replace(value=spectra.antisymmetric_spectrum(Q.value))

    def _asymmetry_index(self, method: str) -> Solution:
        H = self._hermitian_spectrum(method)
        return H._replace(value=H.value[..., -1:].sum(axis=-1))

    def _fdr_spectrum(self, method: str) -> Solution:
        H, status, residual = self._hermitian_spectrum(method)
        k = jnp.arange(self.N)
        H = H[..., jnp.minimum(jnp.where(2 * k < self._n, k, k + self.N - self._n), self.N - 1)]
        # Each eigenvalue is known to round-off of the largest.
        blurred = mx.epsilon(H) * abs(H).max(axis=-1, initial=0) > forward_tolerance(H.dtype)
        status = first_failure(status, (blurred, Status.ILL_CONDITIONED))
        return Solution(1 / (1 + 1j * H), status, residual)

    def _is_reversible(self, method: str, rtol: Array) -> Solution:
        S = self._stationarity(method)
        return dissipation.is_reversible(self._problem(method), self.parity, S, rtol)

    # Entropy production.

    def _entropy_production(self, method: str) -> Solution:
        return dissipation.entropy_production(self._problem(method), self.parity)

    def _entropy_production_shares(self, method: str) -> Solution:
        Q = self._irreversibility(method) if self.parity is None else None
        B_even = dissipation.even_part(self.B, self.parity)
        return dissipation.shares(B_even, self.D, self._square_covariance(method), Q)

    def _entropy_production_density(self, method: str, omega: Array) -> Solution:
        S = self._square_covariance(method)
        return dissipation.spectrum(self._problem(method), self.parity, S, omega)

    def _spectral_density(self, method: str, omega: Array) -> Solution:
        _, status, residual = self._stationarity(method)
        G, verdict = dissipation.resolvent(self.B, omega)
        C = mx.congruence(G, mx.symmetric_part(self.D)[..., None, :, :])
        status = first_failure(status[..., None], verdict)
        return Solution(C + C.mT.conj(), status, residual[..., None])

    # The spectrum of B.

    def _eigenvalues(self) -> tuple[Array, Array]:
        """Sorted, with any padding last, and how far beyond round-off each may be wrong."""
        size = abs(lax.stop_gradient(self.B)).sum(axis=-1).max(axis=-1, initial=0)[..., None]
        beyond = (jnp.arange(self.N) >= self._n) * size * (2 + jnp.arange(self.N, dtype=self.dtype))
        values, error = spectra.spectrum(self.B + beyond[..., None] * mx.identity(self.B))
        radius = jnp.where(jnp.arange(self.N) < self._n, abs(values), 0)
        return values, error - 64 * mx.epsilon(size) * radius.max(axis=-1, keepdims=True, initial=0)

    def _spectrum(self, method: str) -> Solution:
        values, error = self._eigenvalues()
        blurred = (error > forward_tolerance(self.dtype) * abs(values)).any(axis=-1)
        return exact(values, first_failure(self._validity(), (blurred, Status.ILL_CONDITIONED)))

    def _spectral_gap(self, method: str) -> Solution:
        values, error = self._eigenvalues()
        gap = values[..., :1].real.sum(axis=-1, keepdims=True)
        # Any eigenvalue matters that may really lie to the left of the first.
        blurred = (gap - (values.real - error) > forward_tolerance(self.dtype) * abs(gap)).any(-1)
        status = first_failure(self._validity(), (blurred, Status.ILL_CONDITIONED))
        return exact(gap[..., 0], status)

    # Dynamics. Only `_correlation` needs a stationary state.

    def _green(self, method: str, t: Array) -> Solution:
        G, _, status = self._evolve(t, noise=False)
        return exact(G, first_failure(self._validity()[..., None], status))

    def _mean_at(self, method: str, t: Array, x0: Array) -> Solution:
        G = self._green(method, t)
        return G._replace(value=mx.apply(G.value, x0))

    def _covariance_at(self, method: str, t: Array, S0: Array) -> Solution:
        G, W, status = self._evolve(t, noise=True)
        status = first_failure(
            self._validity()[..., None],
            validity.check_covariance(S0),
            (t < 0, Status.NOT_POSITIVE),
            status,
        )
        return exact(mx.symmetric_part(mx.congruence(G, S0) + W), status)

    def _response(self, method: str, tau: Array) -> Solution:
        G = self._green(method, jnp.where(tau < 0, 0, tau))
        return G._replace(value=mx.choose(tau < 0, 0 * G.value, G.value))

    def _response_at(self, method: str, t: Array, s: Array) -> Solution:
        return self._response(method, t - s)

    def _correlation(self, method: str, tau: Array) -> Solution:
        S, status, residual = self._square_covariance(method)
        return self._lagged(
            Solution(S[..., None, :, :], status[..., None], residual[..., None]), tau
        )

    def _correlation_at(self, method: str, t: Array, s: Array, S0: Array) -> Solution:
        return self._lagged(self._covariance_at(method, jnp.where(t < s, t, s), S0), t - s)

    def _lagged(self, S: Solution, tau: Array) -> Solution:
        G = self._green("auto", jnp.where(tau < 0, -tau, tau))
        C = matmul(G.value, S.value)
        return Solution(mx.choose(tau < 0, C.mT, C), first_failure(S.status, G.status), S.residual)
