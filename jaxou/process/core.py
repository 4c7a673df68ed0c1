"""`OUProcess`: the public face of every process."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxou.linalg.arguments import as_arrays, check_choice, square_size
from jaxou.linalg.dispatch import METHODS, MethodName
from jaxou.linalg.fallback import with_fallback
from jaxou.linalg.isolation import isolated
from jaxou.linalg.status import Solution, Status, deliver
from jaxou.process import stationary
from jaxou.process.pytree import Parameters, fill_padding

OBSERVABLES: dict[str, tuple[str, ...]] = {
    "entropy_production": (),
    "covariance": ("row", "column"),
    "irreversibility": ("row", "column"),
}
"""What a sweep can ask for, with the names of each result's own axes."""


class OUProcess(Parameters):
    """The Ornstein-Uhlenbeck process dx = −B x dt + √(2D) dW.

    Args:
        B: the friction matrix, of shape (..., N, N). Its eigenvalues need positive real parts.
        D: the diffusion matrix, of shape (..., N, N), symmetric and positive definite.

    Leading axes are a batch and broadcast. A process is an immutable pytree, so it passes through
    `jit`, `vmap` and `grad`.

    Every observable takes `method`: "auto" uses the model's structure, and "kronecker", "schur" or
    "doubling" forces that dense solver. One concrete process with no answer raises `SolveError`.
    In a batch or under a JAX transformation that item is NaN instead. With `full_output=True` an
    observable returns a `Solution` with each item's status, and neither raises nor warns.
    """

    _ranks: ClassVar[Mapping[str, int]] = {"B": 2, "D": 2}
    _knows_stability: ClassVar[bool] = False
    _explanations: ClassVar[Mapping[Status, str]] = {
        Status.NOT_FINITE: "B or D holds NaN or an infinity; every entry must be finite",
        Status.UNSTABLE: (
            "B is unstable: it has an eigenvalue whose real part is negative, or zero within "
            "round-off, so there is no stationary state. The drift is −B x: if your matrix is "
            "the drift (a Jacobian), pass its negative"
        ),
        Status.NOT_SYMMETRIC: (
            "D is not symmetric. For noise σ dW, pass D = σ σᵀ/2; if the difference is only "
            "round-off, pass (D + Dᵀ)/2"
        ),
        Status.NOT_POSITIVE: (
            "D is not positive definite: every direction needs noise of positive variance"
        ),
        Status.NOT_CONVERGED: "the solver did not converge; try method='auto' or 'schur'",
        Status.ILL_CONDITIONED: (
            "the process is too ill-conditioned (nearly unstable, far from normal, or with a "
            "nearly singular D): round-off alone changes the leading digits of the result. "
            "Use float64 and method='auto'"
        ),
        Status.OVERFLOW: "the result overflows the floating-point type; change the units",
    }

    def __init__(self, B: Any, D: Any) -> None:
        B, D = as_arrays({"B": B, "D": D}, real=True)
        N = square_size("B", B)
        if D.shape[-2:] != (N, N):
            hint = "; for a diagonal D, pass np.diag(D)" if D.shape == (N,) else ""
            raise ValueError(f"D must have shape (..., {N}, {N}) to match B, not {D.shape}{hint}")
        self._set(N, B=B, D=D)

    @property
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        return self._arrays["B"]

    @property
    def D(self) -> Array:
        """The diffusion matrix, of shape (..., N, N)."""
        return self._arrays["D"]

    def status(self, *, method: MethodName = "auto") -> Array:
        """A `Status` code per item: OK (0) where the stationary state exists. Never raises."""
        check_choice("method", method, METHODS)
        if self._knows_stability and method == "auto":
            return _check(self)
        return jax.lax.stop_gradient(self).covariance(method=method, full_output=True).status

    def covariance(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """The stationary covariance S = ⟨x xᵀ⟩, from B S + S Bᵀ = 2D.

        Of shape (..., N, N) and exactly symmetric. Costs O(N³).
        """
        return self._observe("covariance", method, full_output)

    def irreversibility(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """Q = B S − D, the antisymmetric part of the Onsager matrix. It vanishes at equilibrium.

        Of shape (..., N, N). Costs O(N³).
        """
        return self._observe("irreversibility", method, full_output)

    def entropy_production(self, *, method: MethodName = "auto", full_output: bool = False) -> Any:
        """The entropy production rate Φ = tr(Bᵀ D⁻¹ Q), accurate also near equilibrium.

        Of the batch shape. Costs O(N³), or O(N) for spin models and O(N²) for networks.
        """
        return self._observe("entropy_production", method, full_output)

    def _observe(self, observable: str, method: str, full_output: bool) -> Any:
        check_choice("method", method, METHODS)
        solution = with_fallback(partial(_observe, observable), self, method, OUProcess._broadcast)
        return deliver(solution, full_output, self._explanations, stacklevel=4)

    # What follows is what a model may override. Results for failed items may be anything.

    def _solve(self, observable: str, method: str) -> Solution:
        return getattr(self, f"_{observable}")(method)

    def _check(self) -> Array:
        """The status as far as it shows without a solve."""
        return stationary.check_matrices(self.B, self.D)

    def _skew(self) -> Array | None:
        """(B D − D Bᵀ)/2, if the model knows it without cancellation."""
        return None

    def _covariance(self, method: str) -> Solution:
        return stationary.covariance(self._problem(method))

    def _irreversibility(self, method: str) -> Solution:
        return self._whitened(method).irreversibility()

    def _entropy_production(self, method: str) -> Solution:
        return self._whitened(method).entropy_production()

    def _workspace(self, observable: str, method: str) -> int:
        """Roughly how many numbers one item holds while the observable is computed."""
        return 16 * self.N**2

    def _padded(self, N: int) -> Self:
        """The same process, padded to N variables."""
        widths = [(0, 0)] * len(self.batch_shape) + [(0, N - self.N)] * 2
        B, D = (fill_padding(jnp.pad(m, widths), self.N) for m in (self.B, self.D))
        return self._replace(N, None, B=B, D=D)._restricted(self.N)

    def _problem(self, method: str) -> stationary.Problem:
        return stationary.Problem(self.B, self.D, self._check(), self._knows_stability, method)

    def _whitened(self, method: str) -> stationary.Whitened:
        return stationary.whiten(self._problem(method), self._skew())


@partial(jax.jit, static_argnames=("observable", "method"))
def _observe(observable: str, process: OUProcess, method: str) -> Solution:
    return isolated(lambda p: p._solve(observable, method), process._broadcast())


@jax.jit
def _check(process: OUProcess) -> Array:
    return process._broadcast()._check()
