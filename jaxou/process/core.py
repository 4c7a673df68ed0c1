"""`OUProcess`: the public face of every process."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.linalg import matrices as mx
from jaxou.linalg.arguments import as_arrays, broadcast_batches, check_choice, square_size
from jaxou.linalg.batched import matmul
from jaxou.linalg.options import METHODS, MethodName, forward_tolerance
from jaxou.linalg.status import Solution, Status, deliver
from jaxou.process import evaluation, sampling, summary
from jaxou.process.explanations import EXPLANATIONS, with_arguments
from jaxou.process.generic import GenericProcess


class OUProcess(GenericProcess):
    """The Ornstein-Uhlenbeck process dx = −B x dt + √(2D) dW.

    Args:
        B: the friction matrix, of shape (..., N, N). A stationary state needs eigenvalues with
            positive real parts.
        D: the diffusion matrix, of shape (..., N, N), symmetric and positive semi-definite.
        parity: +1 for each variable that time reversal keeps and −1 for each that it flips, such
            as a velocity or a current. It enters the entropy production and `is_reversible`.

    Leading axes are a batch and broadcast. A process is an immutable pytree, so it passes through
    `jit`, `vmap` and `grad`. States (x, x0, S0) broadcast with the batch, and the axes of times
    and frequencies follow it.

    Whatever needs a solve takes `method`: "auto" uses the model's structure, and "kronecker",
    "schur" or "doubling" forces that dense solver. Costs are O(N³) unless the model says less.

    One concrete process with no answer raises `SolveError`. In a batch or under a JAX
    transformation that item is NaN instead. With `full_output=True` an observable returns a
    `Solution` with each item's status, and neither raises nor warns.
    """

    _explanations: ClassVar[Mapping[Status, str]] = EXPLANATIONS

    def __init__(self, B: Any, D: Any, parity: Any = None) -> None:
        given = {"B": B, "D": D} | ({} if parity is None else {"parity": parity})
        arrays = dict(zip(given, as_arrays(given, real=True), strict=True))
        N, shape = square_size("B", arrays["B"]), arrays["D"].shape
        if shape[-2:] != (N, N):
            hint = "; for a diagonal D, pass np.diag(D)" if shape == (N,) else ""
            raise ValueError(f"D must have shape (..., {N}, {N}) to match B, not {shape}{hint}")
        if parity is not None:
            signs = arrays["parity"]
            if signs.shape[-1:] != (N,):
                raise ValueError(f"parity must have shape (..., {N}), not {signs.shape}")
            if not isinstance(signs, jax.core.Tracer) and (abs(np.asarray(signs)) != 1).any():
                raise ValueError(f"parity must be +1 or −1 for each variable, not {signs}")
        self._set(N, **arrays)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def status(self, *, method: MethodName = "auto") -> Array:
        """A `Status` code per item: OK (0) where the stationary state exists. Never raises."""
        return jax.lax.stop_gradient(self)._observe("stationarity", method, True).status

    def transform(self, M: Any) -> "OUProcess":
        """The process of y = M x, with friction M B M⁻¹ and diffusion M D Mᵀ.

        M, of shape (..., N, N), must be invertible and must not mix even and odd variables. Φ,
        X_typ, the asymmetry index and the spectra do not change.
        """
        M, B, D = as_arrays({"M": M, "B": self.B, "D": self.D}, real=True)
        if M.shape[-2:] != (self.N, self.N):
            raise ValueError(f"M must have shape (..., {self.N}, {self.N}), not {M.shape}")
        broadcast_batches({"the process": self.batch_shape, "M": M.shape[:-2]})
        B, D, parity, singular, mixing = _transform(M, B, D, self.parity)
        if not isinstance(singular, jax.core.Tracer) and M.ndim == 2:
            if singular:
                raise ValueError("M must be invertible, but it is singular or nearly so")
            if mixing.any():
                raise ValueError("M must not mix even and odd variables in one row")
        return OUProcess(B, D, parity)

    # The stationary state.

    def covariance(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """S = ⟨x xᵀ⟩, from B S + S Bᵀ = 2D. Of shape (..., N, N) and exactly symmetric."""
        return self._observe("covariance", method, full_output)

    def spin_strengths(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """The variances S_nn = ⟨x_n²⟩, of shape (..., N)."""
        return self._observe("spin_strengths", method, full_output)

    def log_density(self, x: Any, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """ln P(x) = −½ xᵀ S⁻¹ x − ½ ln det(2π S), for x of shape (..., N)."""
        return self._observe("log_density", method, full_output, x=x)

    def current(self, x: Any, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """The probability current J(x) = μ x P(x), for x of shape (..., N)."""
        return self._observe("current", method, full_output, x=x)

    # Irreversibility.

    def onsager(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """The Onsager matrix L = B S = D + Q, of shape (..., N, N)."""
        return self._observe("onsager", method, full_output)

    def irreversibility(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """Q = B S − D, the antisymmetric part of L, of shape (..., N, N)."""
        return self._observe("irreversibility", method, full_output)

    def hermitian_form(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """H = −i D^(−1/2) Q D^(−1/2), Hermitian and purely imaginary, of shape (..., N, N)."""
        return self._observe("hermitian_form", method, full_output)

    def asymmetry_index(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """The largest eigenvalue of H. At equilibrium it has a kink, and the gradient is 0."""
        return self._observe("asymmetry_index", method, full_output)

    def mobility(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """μ = D S⁻¹ − B = −Q S⁻¹, of shape (..., N, N)."""
        return self._observe("mobility", method, full_output)

    def fdr(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """The fluctuation-dissipation ratio X = (B S)⁻¹ D, of shape (..., N, N)."""
        return self._observe("fdr", method, full_output)

    def fdr_spectrum(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """The eigenvalues 1/(1 + i H_k) of X, by increasing H_k, of shape (..., N)."""
        return self._observe("fdr_spectrum", method, full_output)

    def typical_fdr(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """X_typ = tr X / N, which is 1 at equilibrium and less away from it."""
        return self._observe("typical_fdr", method, full_output)

    def is_reversible(
        self, rtol: Any = None, *, method: MethodName = "auto", full_output: bool = False
    ) -> Any:
        """Whether detailed balance holds: B D = D Bᵀ, or with a parity, ½(B + E B E) S = D.

        Each entry is compared with the size of its own terms, so the units do not matter. `rtol`
        is 4e-11 by default (2e-5 in float32). An item that fails is False.
        """
        result = self._observe("is_reversible", method, full_output, rtol=rtol)
        return result._replace(value=result.value == 1) if full_output else result == 1

    # Entropy production.

    def entropy_production(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """The entropy production rate Φ = tr(Bᵀ D⁻¹ Q), accurate also near equilibrium.

        With a parity E or a singular D it is tr(Mᵀ D⁺ M S), where M = ½(B + E B E) − D S⁻¹, and ∞
        if M moves the state in a direction that has no noise.
        """
        return self._observe("entropy_production", method, full_output)

    def entropy_production_shares(
        self, *, method: MethodName = "auto", full_output: bool = False
    ) -> Any:
        """For a diagonal D, each variable's share (M S Mᵀ)_nn / D_nn ≥ 0 of Φ. They sum to Φ."""
        return self._observe("entropy_production_shares", method, full_output)

    def entropy_production_density(
        self, omega: Any, *, method: MethodName = "auto", full_output: bool = False
    ) -> Any:
        """σ(ω) ≥ 0 with Φ = ∫ σ dω/2π over all real ω, of shape (..., *omega.shape).

        σ = ½ tr(C C̃⁻¹ − 1) compares the spectral density C with that of the reversed process.
        """
        return self._observe("entropy_production_density", method, full_output, omega=omega)

    # Relaxation. None of this needs B to be stable.

    def spectrum(self, *, full_output: bool = False) -> Any:
        """The eigenvalues of B, by increasing real and then imaginary part, of shape (..., N)."""
        return self._observe("spectrum", "auto", full_output)

    def spectral_gap(self, *, full_output: bool = False) -> Any:
        """The smallest real part of an eigenvalue of B. It is negative if B is unstable."""
        return self._observe("spectral_gap", "auto", full_output)

    def green(self, t: Any, *, full_output: bool = False) -> Any:
        """G(t) = exp(−B t), of shape (..., *t.shape, N, N)."""
        return self._observe("green", "auto", full_output, t=t)

    def mean_at(self, t: Any, x0: Any, *, full_output: bool = False) -> Any:
        """⟨x(t)⟩ = G(t) x0, of shape (..., *t.shape, N)."""
        return self._observe("mean_at", "auto", full_output, t=t, x0=x0)

    def covariance_at(self, t: Any, S0: Any = None, *, full_output: bool = False) -> Any:
        """S(t) = G S0 Gᵀ + 2 ∫₀ᵗ G D Gᵀ for t ≥ 0, of shape (..., *t.shape, N, N).

        S0 is 0 by default. With S0 = x0 x0ᵀ this is the paper's second moment ⟨x(t) x(t)ᵀ⟩.
        """
        return self._observe("covariance_at", "auto", full_output, t=t, S0=S0)

    def correlation_at(self, t: Any, s: Any, S0: Any = None, *, full_output: bool = False) -> Any:
        """C(t, s) = ⟨x(t) x(s)ᵀ⟩ = G(t − s) S(s), or C(s, t)ᵀ if t < s. The times broadcast."""
        return self._observe("correlation_at", "auto", full_output, t=t, s=s, S0=S0)

    def response_at(self, t: Any, s: Any, *, full_output: bool = False) -> Any:
        """R(t, s) = G(t − s), or 0 if t < s. The times broadcast."""
        return self._observe("response_at", "auto", full_output, t=t, s=s)

    def response(self, tau: Any, *, full_output: bool = False) -> Any:
        """R(τ) = G(τ), or 0 if τ < 0, of shape (..., *tau.shape, N, N)."""
        return self._observe("response", "auto", full_output, tau=tau)

    # Stationary fluctuations.

    def correlation(
        self, tau: Any, *, method: MethodName = "auto", full_output: bool = False
    ) -> Any:
        """C(τ) = ⟨x(τ) x(0)ᵀ⟩ = G(τ) S, or C(−τ)ᵀ if τ < 0, of shape (..., *tau.shape, N, N)."""
        return self._observe("correlation", method, full_output, tau=tau)

    def spectral_density(
        self, omega: Any, *, method: MethodName = "auto", full_output: bool = False
    ) -> Any:
        """∫ C(τ) exp(−iωτ) dτ = (B + iω)⁻¹ 2D (Bᵀ − iω)⁻¹, whose integral dω/2π is S.

        Hermitian, of shape (..., *omega.shape, N, N).
        """
        return self._observe("spectral_density", method, full_output, omega=omega)

    def sample(
        self,
        key: Array,
        times: Any,
        x0: Any = None,
        *,
        method: MethodName = "auto",
        full_output: bool = False,
    ) -> Any:
        """One exact trajectory per item at increasing times, of shape (..., len(times), N).

        It is stationary, or starts from x0 at time 0. There is no discretisation error at any
        spacing. For many trajectories, `jax.vmap` over keys or give a batch of x0.
        """
        check_choice("method", method, METHODS)
        solution = sampling.sample(self, key, times, x0, method)
        return deliver(solution, full_output, with_arguments(self._explanations, ["x0", "times"]))

    def _observe(self, name: str, method: str, full_output: bool, **arguments: Any) -> Any:
        check_choice("method", method, METHODS)
        solution = evaluation.evaluate(name, method, self, arguments)
        explanations = with_arguments(self._explanations, arguments)
        if arguments and not full_output and self._fails_throughout(solution):
            solution = solution._replace(status=solution.status.reshape(-1)[0])
        return deliver(solution, full_output, explanations, stacklevel=4)

    def _fails_throughout(self, solution: Solution) -> bool:
        """Whether this is one concrete process, with no answer at any of the points asked for."""
        if self.batch_shape or isinstance(solution.value, jax.core.Tracer):
            return False
        return bool(solution.status.size and np.asarray(solution.status).all())


@jax.jit
def _transform(M: Array, B: Array, D: Array, parity: Array | None) -> tuple[Any, ...]:
    inverse, error = mx.checked_inverse(M)
    singular, mixing = error > forward_tolerance(M.dtype), jnp.array(False)
    if parity is not None:
        even, odd = (((M != 0) & (parity[..., None, :] == sign)).any(axis=-1) for sign in (1, -1))
        parity, mixing = jnp.where(odd, -1, 1), (even & odd).any(axis=-1)
    B = mx.choose(singular | mixing, jnp.nan * B, matmul(matmul(M, B), inverse))
    # Round-off must not break the symmetry of D, nor may a wrong D be mended.
    parts = (part(mx.congruence(M, part(D))) for part in (mx.symmetric_part, mx.antisymmetric_part))
    return B, jnp.add(*parts), parity, singular, mixing
