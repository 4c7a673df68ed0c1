"""The observables of a lattice, mode by mode."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg.eigenvalues import Spectrum
from jaxou.linalg.expm import Evolution, decay_of_modes, relaxed
from jaxou.linalg.options import forward_tolerance
from jaxou.linalg.spectra import ordered, with_kink_at_zero
from jaxou.models.periodic.lattice import Lattice
from jaxou.models.periodic.modes import Modes, ScalarModes
from jaxou.models.periodic.observables import by_mode, worst
from jaxou.process.observables import dissipation, irreversibility, relaxation, stationary
from jaxou.process.observables.problem import Formula, Function, Problem


def _total(p: Problem[Lattice], values: Array) -> Array:
    """The sum over all wave vectors."""
    return (p.process._zone.copies * values).sum(axis=-1)


def _matrix(p: Problem[Lattice], blocks: Array) -> Array:
    """The N × N matrix with these blocks for the modes."""
    return p.process._zone.circulant(p.process._zone.row(blocks))


@stationary.covariance.shortcut(Lattice)
def lattice_covariance(p: Problem[Lattice]) -> Array:
    return mx.symmetric_part(_matrix(p, by_mode(p, lambda modes: modes.covariance())))


@stationary.spin_strengths.shortcut(Lattice)
def lattice_spin_strengths(p: Problem[Lattice]) -> Array:
    S, lattice = by_mode(p, lambda modes: modes.covariance()), p.process
    variances = mx.diagonal(_total(p, S.real)) * lattice._components / p.n
    return jnp.tile(variances, lattice._zone.sites)


@dissipation.entropy_production.shortcut(Lattice)
def lattice_entropy_production(p: Problem[Lattice]) -> Array:
    return _total(p, by_mode(p, lambda modes: modes.entropy_production()))


@irreversibility.typical_fdr.shortcut(Lattice)
def lattice_typical_fdr(p: Problem[Lattice]) -> Array:
    def trace_and_size(modes: Modes) -> tuple[Array, Array]:
        trace, status = modes.trace_of_fdr()
        return jnp.stack([trace, modes.kept.sum(axis=-2).astype(trace.dtype)]), status

    trace, size = _total(p, by_mode(p, trace_and_size))
    return trace / size


def _eigenvalues(p: Problem[Lattice]) -> tuple[Spectrum, Array]:
    """The eigenvalues, of shape (..., m, modes), and which of them are not conserved."""
    found, kept, status = p.process._by_mode(lambda x: (x.spectrum(), x.kept, x.validity))
    p.require(first_failure(p.process._finiteness(), worst(status)))
    return found, kept


def _flat(x: Array) -> Array:
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


@relaxation.spectrum.shortcut(Lattice)
def lattice_spectrum(p: Problem[Lattice]) -> Array:
    found, kept = _eigenvalues(p)
    values = relaxation.right_or_zero(p, *map(_flat, (*found, kept))).reshape(kept.shape)
    values = _flat(p.process._zone.unfolded(values))
    return jnp.take_along_axis(values, ordered(jnp.where(p.inside, values, jnp.inf)), axis=-1)


@relaxation.spectral_gap.shortcut(Lattice)
def lattice_spectral_gap(p: Problem[Lattice]) -> Array:
    (values, error, rounding), kept = _eigenvalues(p)
    rates = _flat(jnp.where(kept, values.real, jnp.inf))
    gap = rates.min(axis=-1, keepdims=True)
    p.require(first_failure(((gap == jnp.inf)[..., 0], INFINITE)))
    if p.process._components == 1:  # the rates need no eigenvalue problem, and have no error
        return gap[..., 0]
    # Any eigenvalue matters that may really lie to the left of the first.
    error = (_flat(error) - (rates - gap)).max(axis=-1, keepdims=True, where=_flat(kept), initial=0)
    rounding = jnp.where(rates == gap, _flat(rounding), 0).max(axis=-1, keepdims=True)
    gap = relaxation.right_or_zero(p, gap, error, rounding, jnp.array(True))
    return mx.flushed(gap, abs(gap) <= 16 * rounding)[..., 0]


# With one component, all the other matrices are diagonal in Fourier space too.


def _for_scalars(formula: Formula[..., Any], always: bool = False) -> Callable[[Function], Any]:
    """Register a shortcut for one component. With several, the general formula applies."""

    def register(function: Function) -> Any:
        @wraps(function)
        def either(p: Problem[Lattice], *arguments: Any) -> Any:
            if p.process._components == 1:
                return function(p, *arguments)
            on_subspace = p.process.conserved is not None and formula._on_subspace
            return (on_subspace or formula.general)(p, *arguments)

        return formula.shortcut(Lattice, always=always)(either)

    return register


def _scalars(lattice: Lattice) -> ScalarModes:
    modes = lattice._by_mode(lambda modes: modes)
    assert isinstance(modes, ScalarModes)
    return modes


def _stationary(p: Problem[Lattice], without_noise: Status = Status.OK) -> ScalarModes:
    modes = _scalars(p.process)
    p.require(first_failure(p.process._finiteness(), worst(modes.status(without_noise))))
    return modes


def _circulant(p: Problem[Lattice], eigenvalues: Array) -> Array:
    return _matrix(p, eigenvalues[..., None, None, :])


@_for_scalars(irreversibility.irreversibility)
def lattice_irreversibility(p: Problem[Lattice]) -> Array:
    modes = _stationary(p)
    return mx.antisymmetric_part(_circulant(p, 1j * modes.H * modes.noise))


@_for_scalars(irreversibility.hermitian_form)
def lattice_hermitian_form(p: Problem[Lattice]) -> Array:
    return -1j * mx.antisymmetric_part(_circulant(p, 1j * _stationary(p, Status.SINGULAR_NOISE).H))


@_for_scalars(irreversibility.mobility)
def lattice_mobility(p: Problem[Lattice]) -> Array:
    return _circulant(p, -1j * _stationary(p, Status.SINGULAR).rotation)


@_for_scalars(irreversibility.fdr)
def lattice_fdr(p: Problem[Lattice]) -> Array:
    modes = _stationary(p, Status.SINGULAR)
    return _circulant(p, modes.moves / (1 + 1j * modes.H))


@_for_scalars(irreversibility.fdr_spectrum)
def lattice_fdr_spectrum(p: Problem[Lattice]) -> Array:
    modes, zone = _stationary(p, Status.SINGULAR), p.process._zone
    moves = zone.unfolded(modes.moves.astype(jnp.int8)).astype(bool) & p.inside
    H = jnp.sort(jnp.where(moves, zone.unfolded(1j * modes.H).imag, jnp.inf))
    return (H < jnp.inf) / (1 + 1j * jnp.where(H < jnp.inf, H, 0))


@_for_scalars(irreversibility.asymmetry_index)
def lattice_asymmetry_index(p: Problem[Lattice]) -> Array:
    H = _stationary(p, Status.SINGULAR_NOISE).H
    return with_kink_at_zero((lax.stop_gradient(jnp.sign(H)) * H).max(axis=-1), H[..., None])


@_for_scalars(relaxation.evolution, always=True)
def lattice_evolution(p: Problem[Lattice], t: Array, with_noise: bool) -> Evolution:
    (damping, rotation, D, *_), t = _scalars(p.process), t[..., None]
    decay, offset = decay_of_modes((damping + 1j * rotation) * t)
    G = _circulant(p, decay) + offset * p.one
    W = _circulant(p, 2 * D * relaxed(2 * damping, t)) if with_noise else None
    phase_error = mx.epsilon(G) * abs(rotation * t) * jnp.minimum(abs(decay), 1)
    lost = (phase_error > forward_tolerance(G.dtype)).any(axis=-1)
    return Evolution(G, W, first_failure((lost, Status.ILL_CONDITIONED)))
