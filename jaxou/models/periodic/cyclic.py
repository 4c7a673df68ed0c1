"""Processes with the symmetry of a ring, for which every matrix is diagonal in Fourier space."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.arguments import as_arrays
from jaxou.base.status import Status, first_failure
from jaxou.base.types import ArrayLike
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.expm import Evolution, decay_of_modes, relaxed
from jaxou.linalg.options import forward_tolerance, round_off
from jaxou.linalg.spectra import ordered
from jaxou.models.base import Model
from jaxou.process.definition.pytree import derived, fill_padding
from jaxou.process.observables import dissipation, irreversibility, relaxation, stationary
from jaxou.process.observables.problem import Problem

_LINEAR_COST = ["entropy_production", "typical_fdr", "asymmetry_index", "spectral_gap"]
_LINEAR_COST += ["spectrum", "fdr_spectrum", "spin_strengths", "stationarity"]


class Modes(NamedTuple):
    """The eigenvalues of B and D on the waves exp(i q_k n), with q_k = 2πk/N and k = 0 … N/2."""

    copies: Array
    """How many momenta ±q_k there are: 1 or 2, and 0 for padding."""
    damping: Array
    """The damping rate Re B_k."""
    rotation: Array
    """The angular frequency Im B_k."""
    noise: Array
    """The noise strength D_k."""

    @property
    def H(self) -> Array:
        """The eigenvalues Im B_k / Re B_k of the Hermitian form H (eq. 2.59 of the paper)."""
        return self.rotation / jnp.where(self.copies == 2, self.damping, 1)


class CyclicProcess(Model):
    """A process that is invariant under rotations of a ring of N sites.

    Args:
        B_row, D_row: the first rows of B and D, of shape (..., N), so that
            B[m, n] = B_row[(n − m) mod N]. D is symmetric if D_row[n] = D_row[N − n].

    It is solved by FFT. Scalar observables cost O(N log N), and matrices O(N²).
    """

    _ranks: ClassVar[Mapping[str, int]] = {"B_row": 1, "D_row": 1}

    def __init__(self, B_row: ArrayLike, D_row: ArrayLike) -> None:
        rows = {"B_row": B_row, "D_row": D_row}
        B_row, D_row = as_arrays(rows, real=True, axes=dict.fromkeys(rows, "n"))
        if not B_row.ndim or not B_row.shape[-1] or B_row.shape[-1:] != D_row.shape[-1:]:
            raise ValueError(
                "B_row and D_row must both have shape (..., N) with N ≥ 1, "
                f"not {B_row.shape} and {D_row.shape}"
            )
        self._set(B_row.shape[-1], B_row=B_row, D_row=D_row)

    @property
    @derived
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        return fill_padding(self._from_row(self._arrays["B_row"]), self._n)

    @property
    @derived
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
        """The number of momenta ±q_k for each k: 1 or 2, and 0 for padding."""
        k = jnp.arange(self.N // 2 + 1)
        count = jnp.where(2 * k > self._n, 0, jnp.where((k == 0) | (2 * k == self._n), 1, 2))
        return count.astype(self.dtype)

    def _waves(self) -> Array:
        site = jnp.arange(self.N)
        turns = (site[: self.N // 2 + 1, None] * site % self._n).astype(self.dtype) / self._n
        return jnp.exp(2j * jnp.pi * turns)

    def _transform(self, row: Array) -> Array:
        if isinstance(self._n, int):  # JAX 0.8 cannot transpose `rfft` under `shard_map`
            return jnp.fft.fft(row)[..., : self.N // 2 + 1].conj()
        return matmul(row, self._waves().T)

    def _circulant(self, eigenvalues: Array) -> Array:
        """The real circulant matrix with these eigenvalues for k = 0 … N/2."""
        if isinstance(self._n, int):
            return self._from_row(jnp.fft.irfft(eigenvalues.conj(), self.N))
        return self._from_row(
            matmul(eigenvalues.conj() * self._count(), self._waves()).real / self._n
        )

    def _unfolded(self, eigenvalues: Array) -> Array:
        """Extend eigenvalues from k = 0 … N/2 to k = 0 … N − 1, by complex conjugation."""
        k = jnp.arange(self.N)
        picked = eigenvalues[..., jnp.clip(jnp.minimum(k, self._n - k), 0)]
        return jnp.where(2 * k > self._n, picked.conj(), picked)

    def _modes(self) -> Modes:
        B, D, count = self._arrays["B_row"], self._arrays["D_row"], self._count()
        # The odd part is transformed alone, so that it keeps its accuracy near equilibrium.
        rotation = self._transform((B - self._mirrored(B)) / 2).imag * (count == 2)
        damping, noise = (jnp.where(count > 0, self._transform(x).real, 1) for x in (B, D))
        return Modes(count, damping, rotation, noise)

    def _resolution(self, name: str) -> Array:
        """The round-off in the Fourier transform of the row with this name."""
        row = lax.stop_gradient(self._arrays[name])
        return mx.epsilon(row) * abs(row).sum(axis=-1)

    def _lowest(self, values: Array) -> Array:
        return jnp.where(self._count() > 0, values, jnp.inf).min(axis=-1)

    # Statuses.

    def _validity(self) -> Array:
        B, D = self._arrays["B_row"], self._arrays["D_row"]
        skewed = abs(D - self._mirrored(D)) > round_off(D.dtype) * abs(D[..., :1])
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

    def _workspace(self, observable: str, method: str) -> int:
        if observable in _LINEAR_COST and method == "auto":
            return 4 * self.N
        return super()._workspace(observable, method)

    def _padded(self, N: int) -> Self:
        widths = [(0, 0)] * len(self.batch_shape) + [(0, N - self.N)]
        rows = {name: jnp.pad(row, widths) for name, row in self._arrays.items()}
        return self._replace(N, None, **rows)._restricted(self.N)


# The observables, mode by mode.


def _stationary(p: Problem[CyclicProcess]) -> Modes:
    p.require(p.process._check())
    return p.process._modes()


def _up_to_critical(p: Problem[CyclicProcess], without_noise: Status | None = None) -> Modes:
    """The modes, for a quantity that has a finite limit at a critical point.

    If the quantity needs noise in every mode, `without_noise` is the status for its absence.
    """
    status, modes = p.process._check(), p.process._modes()
    p.require(jnp.where(status == Status.CRITICAL, 0, status))
    if without_noise is not None:
        p.refuse(~p.process._excited(modes).all(axis=-1), without_noise)
    return modes


@stationary.covariance.shortcut(CyclicProcess)
def cyclic_covariance(p: Problem[CyclicProcess]) -> Array:
    modes = _stationary(p)
    return mx.symmetric_part(p.process._circulant(modes.noise / modes.damping))


@stationary.spin_strengths.shortcut(CyclicProcess)
def cyclic_spin_strengths(p: Problem[CyclicProcess]) -> Array:
    modes = _stationary(p)
    return (modes.copies * modes.noise / modes.damping).sum(axis=-1, keepdims=True) / p.n


@irreversibility.irreversibility.shortcut(CyclicProcess)
def cyclic_irreversibility(p: Problem[CyclicProcess]) -> Array:
    modes = _up_to_critical(p)
    return mx.antisymmetric_part(p.process._circulant(1j * modes.H * modes.noise))


@irreversibility.hermitian_form.shortcut(CyclicProcess)
def cyclic_hermitian_form(p: Problem[CyclicProcess]) -> Array:
    modes = _up_to_critical(p, Status.SINGULAR_NOISE)
    return -1j * mx.antisymmetric_part(p.process._circulant(1j * modes.H))


@irreversibility.mobility.shortcut(CyclicProcess)
def cyclic_mobility(p: Problem[CyclicProcess]) -> Array:
    return p.process._circulant(-1j * _up_to_critical(p, Status.SINGULAR).rotation)


@irreversibility.fdr.shortcut(CyclicProcess)
def cyclic_fdr(p: Problem[CyclicProcess]) -> Array:
    return p.process._circulant(1 / (1 + 1j * _up_to_critical(p, Status.SINGULAR).H))


@irreversibility.typical_fdr.shortcut(CyclicProcess)
def cyclic_typical_fdr(p: Problem[CyclicProcess]) -> Array:
    modes = _up_to_critical(p, Status.SINGULAR)
    return (modes.copies / (1 + modes.H**2)).sum(axis=-1) / p.n


@irreversibility.fdr_spectrum.shortcut(CyclicProcess)
def cyclic_fdr_spectrum(p: Problem[CyclicProcess]) -> Array:
    H = p.process._unfolded(1j * _up_to_critical(p, Status.SINGULAR).H).imag
    return 1 / (1 + 1j * jnp.where(p.inside, jnp.sort(jnp.where(p.inside, H, jnp.inf)), 0))


@irreversibility.asymmetry_index.shortcut(CyclicProcess)
def cyclic_asymmetry_index(p: Problem[CyclicProcess]) -> Array:
    H = _up_to_critical(p, Status.SINGULAR_NOISE).H
    return (lax.stop_gradient(jnp.sign(H)) * H).max(axis=-1)


@dissipation.entropy_production.shortcut(CyclicProcess)
def cyclic_entropy_production(p: Problem[CyclicProcess]) -> Array:
    modes = _up_to_critical(p)
    return (modes.copies * p.process._excited(modes) * modes.rotation * modes.H).sum(axis=-1)


@relaxation.spectrum.shortcut(CyclicProcess)
def cyclic_spectrum(p: Problem[CyclicProcess]) -> Array:
    p.require(p.process._validity())
    modes = p.process._modes()
    values = p.process._unfolded(modes.damping + 1j * modes.rotation)
    return jnp.take_along_axis(values, ordered(jnp.where(p.inside, values, jnp.inf)), axis=-1)


@relaxation.spectral_gap.shortcut(CyclicProcess)
def cyclic_spectral_gap(p: Problem[CyclicProcess]) -> Array:
    p.require(p.process._validity())
    return p.process._lowest(p.process._modes().damping)


@relaxation.evolution.shortcut(CyclicProcess, always=True)
def cyclic_evolution(p: Problem[CyclicProcess], t: Array, with_noise: bool) -> Evolution:
    copies, damping, rotation, D = p.process._modes()
    t, circulant = t[..., None], p.process._circulant
    decay, offset = decay_of_modes((copies > 0) * (damping + 1j * rotation) * t)
    G = circulant(decay) + offset * p.one
    W = circulant(2 * D * relaxed(2 * damping * (copies > 0), t)) if with_noise else None
    phase_error = mx.epsilon(G) * abs(rotation * t) * jnp.minimum(abs(decay), 1)
    lost = (phase_error > forward_tolerance(G.dtype)).any(axis=-1)
    return Evolution(G, W, first_failure((lost, Status.ILL_CONDITIONED)))
