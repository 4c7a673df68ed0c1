"""The small process of each wave vector: a complex number, or a complex m × m equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Solution, Status, first_failure, per_item
from jaxou.linalg import eigenvalues
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.options import forward_tolerance, round_off
from jaxou.models.periodic.fourier import Transform, with_slope
from jaxou.process.conserved.conservation import Laws
from jaxou.process.definition.base import Process
from jaxou.process.observables import dissipation, irreversibility, stationary
from jaxou.process.observables.problem import Problem
from jaxou.stationary.options import Quantity, StationaryRequest
from jaxou.stationary.primitive import ProcessArrays, run_kernel

ByMode = tuple[Array, Array]
"""A quantity and its status, each with the modes on the last axis."""


class ScalarModes(NamedTuple):
    """The modes of a lattice with one component, for which every formula is a closed form."""

    damping: Array
    """The damping rate Re B(k)."""
    rotation: Array
    """The angular frequency Im B(k)."""
    noise: Array
    """The noise strength D(k)."""
    moves: Array
    """False for a conserved mode and for padding, where the three numbers above are 0."""
    validity: Array
    """The status of D(k)."""
    stability: Array

    @classmethod
    def of(cls, transform: Transform, may_conserve: bool, k: Array) -> "ScalarModes":
        parts = transform.at(k).high[..., 0, 0, :]
        (damping, noise), (rotation, skew) = jnp.moveaxis(parts, -2, 1)
        moves = (parts != 0).any(axis=(0, -2)) | (not may_conserve)
        moves &= 2 * k[-1] <= transform.zone.length
        skewed = abs(skew) > round_off(skew.dtype) * transform.size[..., 1, 0, :]
        rough = damping * forward_tolerance(skew.dtype) < transform.far_error[0, ..., 0, 0, :]
        validity = first_failure((skewed, Status.NOT_SYMMETRIC), (noise < 0, Status.NOT_POSITIVE))
        stability = first_failure((damping <= 0, Status.UNSTABLE), (rough, Status.ILL_CONDITIONED))
        B = (jnp.where(moves, x, 0) for x in (damping, rotation, noise, validity, stability))
        damping, rotation, noise, validity, stability = B
        return cls(damping, rotation, noise, moves, validity, stability)

    @property
    def kept(self) -> Array:
        return self.moves[..., None, :]

    @property
    def conserved(self) -> Array:
        return (~self.moves[..., None, None, :]).astype(self.noise.dtype)

    @property
    def H(self) -> Array:
        """The eigenvalues Im B(k) / Re B(k) of the Hermitian form H (eq. 2.59 of the paper)."""
        return self.rotation / jnp.where(self.damping == 0, 1, self.damping)

    def status(self, without_noise: Status = Status.OK) -> Array:
        """The status of a quantity that has a finite limit at a critical point.

        If the quantity needs noise in every mode, `without_noise` is the status for its absence.
        """
        stability = jnp.where(self.stability == Status.CRITICAL, 0, self.stability)
        silent = [(self.moves & (self.noise == 0), without_noise)] if without_noise else []
        return first_failure(self.validity, stability, *silent)

    def covariance(self) -> ByMode:
        S = self.noise / jnp.where(self.damping == 0, 1, self.damping)
        return S[..., None, None, :], first_failure(self.validity, self.stability)

    def entropy_production(self) -> ByMode:
        return (self.noise > 0) * self.rotation * self.H, self.status()

    def trace_of_fdr(self) -> ByMode:
        return self.moves / (1 + self.H**2), self.status(Status.SINGULAR)

    def spectrum(self) -> eigenvalues.Spectrum:
        values = (self.damping + 1j * self.rotation)[..., None, :]
        return eigenvalues.Spectrum(values, *[jnp.zeros_like(values.real)] * 2)


class BlockModes:
    """The modes of a lattice with several components, with the same methods as `ScalarModes`.

    The real and imaginary parts of a mode form a real process of 2m variables, to which the general
    formulas apply. They see B(k) and D(k) rounded, so their derivative along the rounding errors
    corrects them. A conserved component is replaced by an uncoupled one at equilibrium.
    """

    def __init__(
        self, transform: Transform, parity: Array | None, laws: Laws | None, method: str, k: Array
    ) -> None:
        self.parity, self.laws, self.method = lax.stop_gradient(parity), laws, method
        (B, D), self.rounding = map(as_complex, transform.at(k))
        spread = jnp.sqrt(mx.diagonal(transform.size[..., 1, None, :, :]))
        skewed = abs(D - D.mT.conj()) > round_off(spread.dtype) * mx.outer(spread)
        self.symmetry = first_failure((skewed.any(axis=mx.MATRIX), Status.NOT_SYMMETRIC))
        self.is_uniform = (k == 0).all(axis=0)
        self.moves = ((B != 0) | (D != 0)).any(axis=-1) | (laws is None)
        if laws is not None:
            self.moves &= ~self.is_uniform[:, None] | laws.kept[..., None, :]
            uniform = matmul(transform.at_zero.high[..., 0, :, :], laws.embedding)
            B = mx.choose(self.is_uniform, uniform[..., None, :, :], B)
        self.B, self.D = B, D / 2 + D.mT.conj() / 2

    @property
    def kept(self) -> Array:
        """Which components are not conserved, of shape (..., m, modes)."""
        return self.moves.mT

    @property
    def conserved(self) -> Array:
        """The conservation laws of each mode as rows, of shape (..., m, m, modes)."""
        assert self.laws is not None
        rows = mx.identity(self.B.real) * ~self.moves[..., None]
        return jnp.moveaxis(
            mx.choose(self.is_uniform, self.laws.rows[..., None, :, :], rows), -3, -1
        )

    @property
    def validity(self) -> Array:
        return first_failure(self.symmetry, self._process(self.B, self.D)._validity())

    @property
    def stability(self) -> Array:
        return self._solve(stationary.covariance, self.B, self.D).status

    def covariance(self) -> ByMode:
        m, (S, change, status) = self.B.shape[-1], self._corrected(stationary.covariance)
        size = forward_tolerance(S.dtype) * mx.outer(jnp.sqrt(mx.diagonal(S)))
        rough = ((abs(change) > size) & (size > 0)).any(axis=mx.MATRIX)
        S += change
        S = lax.complex(S[..., :m, :m] + S[..., m:, m:], S[..., m:, :m] - S[..., :m, m:]) / 2
        S = jnp.where(mx.outer(self.moves), S, 0)
        if self.laws is not None:
            uniform = mx.symmetric_part(self.laws.lifted(S[..., 0, :, :].real))
            S = mx.choose(self.is_uniform, uniform[..., None, :, :], S)
        return jnp.moveaxis(S, -3, -1), first_failure(status, (rough, Status.ILL_CONDITIONED))

    def entropy_production(self) -> ByMode:
        at = self._process(*lax.stop_gradient((self.B, self.D)))
        request = StationaryRequest(self.method, Quantity.ENTROPY_GRADIENT, is_model=False)
        phi, by_B, by_D, status, _ = run_kernel(request, ProcessArrays(at.B, at.D, at.parity))
        dB, dD = (_as_real(x * mx.outer(self.moves)) for x in self.rounding)
        change = (by_B * dB + by_D * dD).sum(axis=mx.MATRIX)
        # Near equilibrium it is √Φ that is linear, and completing the square keeps Φ ≥ 0.
        corrected = phi + change + change * jnp.where(phi > 0, change / (4 * phi), 0)
        small = phi < round_off(phi.dtype) * abs(mx.diagonal(at.B)).sum(axis=-1)
        reach = jnp.where(small, jnp.inf, jnp.sqrt(phi / abs(change)))
        smooth = self._interpolated(dissipation.entropy_production, reach)
        return with_slope(jnp.maximum(corrected, 0), smooth) / 2, first_failure(
            self.symmetry, status
        )

    def trace_of_fdr(self) -> ByMode:
        typical, change, status = self._corrected(irreversibility.typical_fdr)
        return (typical + change) * self.B.shape[-1] - (~self.moves).sum(axis=-1), status

    def spectrum(self) -> eigenvalues.Spectrum:
        """The eigenvalues of each mode, of shape (..., m, modes), with 0 for the conserved ones."""
        beyond = 2 * abs(lax.stop_gradient(self.B)).sum(axis=mx.MATRIX)
        B, rounding = self._filled(self.B, beyond), self.rounding[0] * mx.outer(self.moves)
        (values, error, moved), (change, *_) = jax.jvp(eigenvalues.spectrum, (B,), (rounding,))
        change = lax.stop_gradient(jnp.where(jnp.isfinite(change), change, 0))
        error += jnp.where(change == 0, 0, abs(change) ** 2 / abs(lax.stop_gradient(values)))
        # The eigenvalues of the replacements come last, and go where the conserved components are.
        place = self.moves.cumsum(axis=-1) - 1
        found = (jnp.take_along_axis(x, place, -1) for x in (values + change, error, moved))
        return eigenvalues.Spectrum(*(jnp.where(self.moves, x, 0).mT for x in found))

    def _filled(self, matrix: Array, diagonal: Array) -> Array:
        if self.laws is None:
            return matrix
        filler = jnp.where(diagonal > 0, diagonal, 1)[..., None, None] * mx.identity(matrix)
        return jnp.where(mx.outer(self.moves), matrix, filler)

    def _process(self, B: Array, D: Array) -> Process:
        rate = abs(lax.stop_gradient(mx.diagonal(B).real)).max(axis=-1)
        process, pair = Process(), (self._filled(x, rate) for x in (B, D))
        B, D = map(_as_real, pair)
        arrays = {"B": B, "D": D}
        if self.parity is not None:
            arrays["parity"] = jnp.broadcast_to(
                jnp.tile(self.parity, 2)[..., None, :], B.shape[:-1]
            )
        process._set(B.shape[-1], **arrays)
        return process

    def _solve(self, formula: Callable[[Problem], Array], B: Array, D: Array) -> Solution:
        return Problem(self._process(B, D), self.method).answer(formula, B.shape[:-2])

    def _corrected(self, formula: Callable[[Problem], Array]) -> tuple[Array, Array, Array]:
        """The value of a formula, its change along the rounding errors, and its status."""

        def solve(B: Array, D: Array) -> tuple[Array, Array]:
            return self._solve(formula, B, D)[:2]

        at = lax.stop_gradient((self.B, self.D))
        value, change, status = jax.jvp(solve, at, self.rounding, has_aux=True)
        own = tuple(range(status.ndim, value.ndim))
        reach = jnp.sqrt(abs(value).sum(axis=own) / abs(change).sum(axis=own))
        value = with_slope(value, self._interpolated(formula, reach))
        return value, change, first_failure(self.symmetry, status)

    def _interpolated(self, formula: Callable[[Problem], Array], reach: Array) -> Array:
        """A stand-in that gives the derivatives of a corrected formula, with no second derivative.

        It interpolates between the rounded matrices and those `reach` rounding errors away.
        """
        most = mx.epsilon(reach) ** -0.5
        reach = jnp.where(reach < most, jnp.maximum(reach, 1), most)
        here = self.B, self.D
        away = [x + reach[..., None, None] * dx for x, dx in zip(here, self.rounding, strict=True)]
        sound = self._solve(formula, *lax.stop_gradient(away)).status == Status.OK
        both = (jnp.stack([x, mx.choose(sound, y, x)]) for x, y in zip(here, away, strict=True))
        near, far = self._solve(formula, *both).value
        return near + (far - near) / per_item(reach, near)


Modes = ScalarModes | BlockModes


def _as_real(matrix: Array) -> Array:
    """The real matrix that acts in the same way on the real and imaginary parts of a vector."""
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def as_complex(parts: Array) -> tuple[Array, Array]:
    """B(k) and D(k) as complex matrices, with the modes as the last axis of the batch."""
    matrices = jnp.moveaxis(lax.complex(*parts), -1, -3)
    return matrices[..., 0, :, :, :], matrices[..., 1, :, :, :]


def uniform_laws(transform: Transform, parity: Array | None) -> Laws:
    """The combinations l of components whose totals are conserved, with l B(0) = l D(0) = 0."""
    at_zero, size = transform.at_zero.high, transform.size
    B, D = jnp.moveaxis(at_zero, -3, 0)
    terms = jnp.concatenate(jnp.moveaxis(jnp.where(at_zero == 0, 0, size), -3, 0), axis=-1)
    columns = _inverse(terms.max(axis=-2, keepdims=True))
    rows = _inverse((terms * columns).max(axis=-1, keepdims=True))
    both = rows * jnp.concatenate([B, D], axis=-1) * columns
    fixed = lax.stop_gradient(jnp.where(jnp.isfinite(both), both, 0))
    left, values, right = jnp.linalg.svd(fixed, full_matrices=False)
    null = values[..., None] <= 16 * B.shape[-1] * mx.epsilon(B)
    L = jnp.where(null & (abs(left.mT) > round_off(B.dtype)), left.mT, 0)
    inverse = matmul(right.mT, jnp.where(null, 0, left.mT / values[..., None]))
    for _ in range(2):  # if a law moves with the parameters, each step gives one more derivative
        miss = matmul(matmul(L, both), inverse)
        L -= miss - lax.stop_gradient(miss)
    laws = Laws.of(L * rows.mT, B, D, parity)
    sound = laws.status == Status.OK
    return Laws(mx.choose(sound, laws.rows, 0 * B), laws.kept | ~sound[..., None], 0 * laws.status)


def _inverse(x: Array) -> Array:
    return 1 / jnp.where(x > 0, x, 1)
