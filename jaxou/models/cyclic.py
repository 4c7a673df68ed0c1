"""Processes with the symmetry of a ring, for which every matrix is diagonal in Fourier space."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import matrices as mx
from jaxou.linalg.arguments import as_arrays
from jaxou.linalg.batched import matmul
from jaxou.linalg.expm import Evolution, decay_of_modes, relaxed
from jaxou.linalg.options import forward_tolerance
from jaxou.linalg.spectra import ordered
from jaxou.linalg.status import Solution, Status, exact, first_failure
from jaxou.process.core import OUProcess
from jaxou.process.pytree import fill_padding
from jaxou.process.validity import round_off

_LINEAR_COST = ["entropy_production", "typical_fdr", "asymmetry_index", "spectral_gap"]
_LINEAR_COST += ["spectrum", "fdr_spectrum", "spin_strengths", "stationarity"]


class Modes(NamedTuple):
    """Eigenvalues on exp(i q_k n), with q_k = 2πk/N, for k = 0 … N/2."""

    copies: Array
    """How many momenta ±q_k there are: 1 or 2, and 0 for padding."""
    damping: Array
    """Re B_k."""
    rotation: Array
    """Im B_k."""
    noise: Array
    """D_k."""

    @property
    def H(self) -> Array:
        return self.rotation / jnp.where(self.copies == 2, self.damping, 1)


def _by_modes(formula: Callable[[Any, Modes], Solution]) -> Callable[[Any, str], Solution]:
    """Use the formula for method="auto", and the dense solvers for a named method."""

    def observable(self: "CyclicProcess", method: str) -> Solution:
        if method == "auto":
            return formula(self, self._modes())
        return getattr(super(CyclicProcess, self), formula.__name__)(method)

    return observable


class CyclicProcess(OUProcess):
    """A process that is invariant under rotations of a ring of N sites.

    Args:
        B_row, D_row: the first rows of B and D, of shape (..., N), so that
            B[m, n] = B_row[(n − m) mod N]. D is symmetric if D_row[n] = D_row[N − n].

    It is solved by FFT. Numbers cost O(N log N), and matrices O(N²).
    """

    _ranks: ClassVar[Mapping[str, int]] = {"B_row": 1, "D_row": 1}
    _knows_stability = True

    def __init__(self, B_row: Any, D_row: Any) -> None:
        B_row, D_row = as_arrays({"B_row": B_row, "D_row": D_row}, real=True)
        if not B_row.ndim or not B_row.shape[-1] or B_row.shape[-1:] != D_row.shape[-1:]:
            raise ValueError(
                "B_row and D_row must both have shape (..., N) with N ≥ 1, "
                f"not {B_row.shape} and {D_row.shape}"
            )
        self._set(B_row.shape[-1], B_row=B_row, D_row=D_row)

    @property
    @jax.jit
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        return fill_padding(self._from_row(self._arrays["B_row"]), self._n)

    @property
    @jax.jit
    def D(self) -> Array:
        """The diffusion matrix, of shape (..., N, N)."""
        return fill_padding(self._from_row(self._arrays["D_row"]), self._n)

    # Transforms. An FFT needs a static length, so a padded process multiplies by the waves.

    def _from_row(self, row: Array) -> Array:
        site = jnp.arange(self.N)
        return jnp.where(mx.outer(site < self._n), row[..., (site - site[:, None]) % self._n], 0)

    def _mirrored(self, row: Array) -> Array:
        site = jnp.arange(self.N)
        return jnp.where(site < self._n, row[..., -site % self._n], 0)

    def _count(self) -> Array:
        k = jnp.arange(self.N // 2 + 1)
        count = jnp.where(2 * k > self._n, 0, jnp.where((k == 0) | (2 * k == self._n), 1, 2))
        return count.astype(self.dtype)

    def _waves(self) -> Array:
        site = jnp.arange(self.N)
        turns = (site[: self.N // 2 + 1, None] * site % self._n).astype(self.dtype) / self._n
        return jnp.exp(2j * jnp.pi * turns)

    def _transform(self, row: Array) -> Array:
        static = isinstance(self._n, int)
        return jnp.fft.rfft(row).conj() if static else matmul(row, self._waves().T)

    def _circulant(self, eigenvalues: Array) -> Array:
        if isinstance(self._n, int):
            return self._from_row(jnp.fft.irfft(eigenvalues.conj(), self.N))
        return self._from_row(
            matmul(eigenvalues.conj() * self._count(), self._waves()).real / self._n
        )

    def _modes(self) -> Modes:
        B, D, count = self._arrays["B_row"], self._arrays["D_row"], self._count()
        # The odd part is transformed alone, so that it keeps its accuracy near equilibrium.
        rotation = self._transform((B - self._mirrored(B)) / 2).imag * (count == 2)
        damping, noise = (jnp.where(count > 0, self._transform(x).real, 1) for x in (B, D))
        return Modes(count, damping, rotation, noise)

    def _resolution(self, name: str) -> Array:
        """The round-off in the transform of a row."""
        row = lax.stop_gradient(self._arrays[name])
        return mx.epsilon(row) * abs(row).sum(axis=-1)

    def _lowest(self, values: Array) -> Array:
        return jnp.where(self._count() > 0, values, jnp.inf).min(axis=-1)

    # Statuses.

    def _validity(self) -> Array:
        B, D = self._arrays["B_row"], self._arrays["D_row"]
        skewed = abs(D - self._mirrored(D)) > round_off(D) * abs(D[..., :1])
        negative = self._lowest(self._modes().noise) < -16 * self._resolution("D_row")
        return first_failure(
            (~(jnp.isfinite(B) & jnp.isfinite(D)).all(axis=-1), Status.NOT_FINITE),
            (skewed.any(axis=-1), Status.NOT_SYMMETRIC),
            (negative, Status.NOT_POSITIVE),
        )

    def _stability(self) -> Array:
        gap, resolution = self._lowest(self._modes().damping), self._resolution("B_row")
        return first_failure(
            (gap <= 4 * resolution, Status.UNSTABLE),
            (gap * forward_tolerance(self.dtype) < resolution, Status.ILL_CONDITIONED),
        )

    def _excited(self, modes: Modes) -> Array:
        """Which modes have noise. The others stay at zero."""
        return (modes.copies == 0) | (modes.noise > 16 * self._resolution("D_row")[..., None])

    def _check_currents(self, singular: Status | None = None) -> Array:
        """The status of a quantity with a limit at a critical point. It may need every mode."""
        status = self._check()
        status = jnp.where(status == Status.CRITICAL, 0, status)
        if singular is None:
            return status
        return first_failure(status, (~self._excited(self._modes()).all(axis=-1), singular))

    # Observables.

    @_by_modes
    def _covariance(self, modes: Modes) -> Solution:
        return exact(mx.symmetric_part(self._circulant(modes.noise / modes.damping)), self._check())

    @_by_modes
    def _spin_strengths(self, modes: Modes) -> Solution:
        variance = (modes.copies * modes.noise / modes.damping).sum(
            axis=-1, keepdims=True
        ) / self._n
        return exact(jnp.broadcast_to(variance, (*self.batch_shape, self.N)), self._check())

    @_by_modes
    def _irreversibility(self, modes: Modes) -> Solution:
        Q = self._circulant(1j * modes.H * modes.noise)
        return exact(mx.antisymmetric_part(Q), self._check_currents())

    @_by_modes
    def _hermitian_form(self, modes: Modes) -> Solution:
        H = -1j * mx.antisymmetric_part(self._circulant(1j * modes.H))
        return exact(H, self._check_currents(Status.SINGULAR_NOISE))

    @_by_modes
    def _mobility(self, modes: Modes) -> Solution:
        return exact(self._circulant(-1j * modes.rotation), self._check_currents(Status.SINGULAR))

    @_by_modes
    def _fdr(self, modes: Modes) -> Solution:
        return exact(self._circulant(1 / (1 + 1j * modes.H)), self._check_currents(Status.SINGULAR))

    @_by_modes
    def _typical_fdr(self, modes: Modes) -> Solution:
        mean = (modes.copies / (1 + modes.H**2)).sum(axis=-1) / self._n
        return exact(mean, self._check_currents(Status.SINGULAR))

    @_by_modes
    def _hermitian_spectrum(self, modes: Modes) -> Solution:
        H = jnp.sort(jnp.where(jnp.arange(self.N) < self._n, self._unfolded(1j * modes.H).imag, 0))
        return exact((H - H[..., ::-1]) / 2, self._check_currents(Status.SINGULAR_NOISE))

    @_by_modes
    def _asymmetry_index(self, modes: Modes) -> Solution:
        largest = (lax.stop_gradient(jnp.sign(modes.H)) * modes.H).max(axis=-1)
        return exact(largest, self._check_currents(Status.SINGULAR_NOISE))

    @_by_modes
    def _entropy_production(self, modes: Modes) -> Solution:
        terms = modes.copies * self._excited(modes) * modes.rotation * modes.H
        return exact(terms.sum(axis=-1), self._check_currents())

    def _unfolded(self, eigenvalues: Array) -> Array:
        """From k = 0 … N/2 to k = 0 … N − 1."""
        k = jnp.arange(self.N)
        picked = eigenvalues[..., jnp.clip(jnp.minimum(k, self._n - k), 0)]
        return jnp.where(2 * k > self._n, picked.conj(), picked)

    def _spectrum(self, method: str) -> Solution:
        modes = self._modes()
        values = self._unfolded(modes.damping + 1j * modes.rotation)
        order = ordered(jnp.where(jnp.arange(self.N) < self._n, values, jnp.inf))
        return exact(jnp.take_along_axis(values, order, axis=-1), self._validity())

    def _spectral_gap(self, method: str) -> Solution:
        return exact(self._lowest(self._modes().damping), self._validity())

    def _evolve(self, t: Array, noise: bool) -> Evolution:
        count, damping, rotation, D = (x[..., None, :] for x in self._modes())
        t = t[..., None]
        decay, offset = decay_of_modes((count > 0) * (damping + 1j * rotation) * t)
        G = self._circulant(decay) + offset * jnp.eye(self.N, dtype=self.dtype)
        W = self._circulant(2 * D * relaxed(2 * damping * (count > 0), t)) if noise else None
        phase_error = mx.epsilon(G) * abs(rotation * t) * jnp.minimum(abs(decay), 1)
        lost = (phase_error > forward_tolerance(self.dtype)).any(axis=-1)
        return Evolution(G, W, first_failure((lost, Status.ILL_CONDITIONED)))

    def _workspace(self, observable: str, method: str) -> int:
        if observable in _LINEAR_COST and method == "auto":
            return 4 * self.N
        return super()._workspace(observable, method)

    def _padded(self, N: int) -> Self:
        widths = [(0, 0)] * len(self.batch_shape) + [(0, N - self.N)]
        rows = {name: jnp.pad(row, widths) for name, row in self._arrays.items()}
        return self._replace(N, None, **rows)._restricted(self.N)
