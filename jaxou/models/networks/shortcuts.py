"""The networks' observables, from the sine modes that diagonalise B."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Status
from jaxou.linalg.expm import Evolution, decay_of_modes, relaxed
from jaxou.linalg.matrices import antisymmetric_part, epsilon, symmetric_part
from jaxou.linalg.options import forward_tolerance
from jaxou.models.baths.heat import bath_entropy_production, heat_covariance, heat_currents
from jaxou.models.networks import entropy, heat, modes
from jaxou.models.networks.model import Network
from jaxou.process.observables.dissipation import entropy_production
from jaxou.process.observables.irreversibility import (
    inverse_onsager,
    irreversibility,
    whitened_irreversibility,
)
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.relaxation import evolution, spectral_gap, spectrum
from jaxou.process.observables.stationary import covariance


@entropy_production.shortcut(Network)
def network_entropy_production(p: Problem[Network]) -> Array:
    T, R, element = p.process.T, p.process.R, p.process._element()
    return p.accept(entropy.entropy_production(T, R, element, p.n, p.process._power))


@heat_currents.shortcut(Network)
def network_heat_currents(p: Problem[Network]) -> Array:
    currents, lowest = heat.heat_currents(p.process.T, p.n, p.process._power)
    p.require(p.process._validity_at(lowest[..., None]))
    return p.process._rate()[..., None] * currents


@bath_entropy_production.shortcut(Network)
def network_bath_entropy_production(p: Problem[Network]) -> Array:
    p.require(p.process._check())
    solution = heat.bath_entropy_production(p.process.T, p.n, p.process._power)
    return p.process._rate() * p.accept(solution)


@heat_covariance.shortcut(Network)
def network_heat_covariance(p: Problem[Network]) -> Array:
    network = p.process
    p.require(network._check())
    return network._rate()[..., None, None] * heat.heat_covariance(network.T, p.n, network._power)


@covariance.shortcut(Network)
def network_covariance(p: Problem[Network]) -> Array:
    """S from the sine modes. The lowest T adds a multiple of the identity, and is kept apart."""
    network = p.process
    p.require(network._check())
    lowest = lax.stop_gradient(network.T.min(axis=-1, keepdims=True))
    excess = modes.filtered(network.T - lowest, p.n, lambda k, m: 2 / (k + m))
    return network._unit()[..., None, None] * (symmetric_part(excess) + lowest[..., None] * p.one)


@irreversibility.shortcut(Network)
def network_irreversibility(p: Problem[Network]) -> Array:
    network, power = p.process, p.process._power
    p.require(network._check())
    T = modes.irreversible_part(network.T, p.n)
    Q = modes.filtered(T, p.n, lambda k, m: (k**power - m**power) / (k + m))
    return (network._rate() * network._unit())[..., None, None] * antisymmetric_part(Q)


@whitened_irreversibility.shortcut(Network)
def network_whitened_irreversibility(p: Problem[Network]) -> Array:
    _limit_the_contrast(p)
    return whitened_irreversibility.general(p)


@inverse_onsager.shortcut(Network, always=True)
def network_inverse_onsager(p: Problem[Network]) -> Array:
    _limit_the_contrast(p)
    return inverse_onsager.general(p)


def _limit_the_contrast(p: Problem[Network]) -> None:
    """Refuse a ratio of temperatures so large that an inverse of D or of B S is inaccurate.

    The round-off of the sine transform scales with the hottest site, and inverses are dominated by
    the coldest.
    """
    T = p.process.T
    p.require(p.process._check())
    error = epsilon(T) * p.n * T.max(axis=-1) / T.min(axis=-1)
    p.refuse(error > forward_tolerance(T.dtype), Status.ILL_CONDITIONED)


def _rates(network: Network) -> Array:
    """The eigenvalues of B, in the order of the sine modes."""
    laplacian = modes.eigenvalues(network.N, network._n, network.dtype)
    return network._rate()[..., None] * laplacian**network._power


@spectrum.shortcut(Network)
def network_spectrum(p: Problem[Network]) -> Array:
    p.require(p.process._validity())
    k = jnp.arange(p.process.N)
    return _rates(p.process)[..., k if p.process._power > 0 else jnp.maximum(p.n - 1 - k, 0)] + 0j


@spectral_gap.shortcut(Network)
def network_spectral_gap(p: Problem[Network]) -> Array:
    return spectrum(p)[..., 0].real


@evolution.shortcut(Network, always=True)
def network_evolution(p: Problem[Network], t: Array, with_noise: bool) -> Evolution:
    network, power = p.process, p.process._power
    decay, offset = decay_of_modes(_rates(network) * t[..., None])
    basis = modes.sine_basis(network.N, p.n, network.dtype)
    G = (basis * decay[..., None, :]) @ basis + offset * p.one
    elapsed = (network._rate() * t)[..., None, None]

    def gain(k: Array, m: Array) -> Array:
        return (2 if power > 0 else 2 / (k * m)) * relaxed(k**power + m**power, elapsed)

    unit = network._unit()[..., None, None]
    W = unit * modes.filtered(network.T, p.n, gain) if with_noise else None
    return Evolution(G, W, jnp.zeros(t.shape, jnp.int8))
