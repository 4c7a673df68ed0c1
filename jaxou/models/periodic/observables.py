"""What only a lattice has: quantities for each wave vector."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.status import INFINITE, Status, first_failure
from jaxou.models.periodic.modes import ByMode, Modes
from jaxou.process.observables.declaration import WAVES, observable
from jaxou.process.observables.problem import Problem


def worst(status: Array) -> Array:
    """One status for all modes: a fault of D comes before one of B, and an infinite Φ last."""
    first = Status.NOT_SYMMETRIC, Status.NOT_POSITIVE, Status.UNSTABLE
    found = (((status == code).any(axis=-1), code) for code in first)
    return first_failure(*found, status.max(axis=-1, initial=0), status.min(axis=-1))


def by_mode(p: Problem[Any], formula: Callable[[Modes], ByMode]) -> Array:
    """Apply a formula to all modes, and note its failures."""
    if not p.process._has_stencils:
        raise TypeError(
            f"{type(p.process).__name__} changes B or D, so its modes no longer follow from the "
            "stencils of its base class. Describe it as a Lattice"
        )
    value, status = p.process._by_mode(formula, p.method)
    p.require(first_failure(p.process._finiteness(), worst(status)))
    return value


@observable(dims=WAVES, dtype=complex)
def structure_factor(p: Problem[Any]) -> Array:
    """S(k) = ⟨x(k) x(k)ᴴ⟩ per site, with x(k) = Σ x_r exp(−i k·r), in the order of `fftn`.

    It is 0 for a conserved mode, and its mean over k is the covariance at one site. If the stencils
    are numbers, it is real and has no axes for the components.
    """
    S, lattice = by_mode(p, lambda modes: modes.covariance()), p.process
    S = jnp.moveaxis(lattice._zone.unfolded(S), -1, -3)
    S = S.reshape(lattice.batch_shape + lattice.shape + lattice._block)
    return S + 0j if lattice._block else S


@observable(dims=WAVES[:1])
def entropy_production_by_mode(p: Problem[Any]) -> Array:
    """The share of each wave vector in Φ, in the order of `fftn`. The shares sum to Φ."""

    def shares(modes: Modes) -> ByMode:
        phi, status = modes.entropy_production()
        return phi, jnp.where(status == INFINITE, np.int8(Status.SINGULAR_NOISE), status)

    lattice = p.process
    return lattice._zone.unfolded(by_mode(p, shares)).reshape(lattice.batch_shape + lattice.shape)
