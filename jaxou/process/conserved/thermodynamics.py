"""Currents and information for a process with conservation laws, from the kept variables."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxou.base.status import INFINITE, Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.process.conserved.subspace import projector, reduced
from jaxou.process.observables.problem import Formula, Problem
from jaxou.process.observables.stationary import require_stationary_state
from jaxou.process.observables.thermodynamics import currents, information, large_deviations
from jaxou.process.observables.thermodynamics.filtering import product


def _with_reduced_weights(formula: Formula[..., Array]) -> Callable[..., Array]:
    def on_subspace(p: Problem, weights: Array | None = None, **named: Any) -> Array:
        if weights is not None:
            E = reduced(p).laws.embedding
            weights = product(E.mT, product(mx.antisymmetric_part(weights), E))
        return formula(reduced(p), weights=weights, **named)

    return on_subspace


for _formula in (
    currents.current_mean,
    currents.current_variance,
    large_deviations.generating_function,
    large_deviations.rate_function,
):
    _formula.on_subspace(_with_reduced_weights(_formula))


@currents.most_precise_current.on_subspace
def most_precise_current_on_subspace(p: Problem) -> Array:
    """The weights that vanish across the subspace, whichever variables were eliminated."""
    return mx.antisymmetric_part(
        mx.congruence(projector(p), currents.most_precise_current(reduced(p)))
    )


def _share_a_law(p: Problem, inside: Array) -> Array:
    """Whether the part determines some combination of the rest exactly."""
    require_stationary_state(p)
    involved, inside = reduced(p).laws.rows != 0, inside[..., None, :]
    return ((involved & inside).any(axis=-1) & (involved & ~inside).any(axis=-1)).any(axis=-1)


@information.mutual_information_of.on_subspace
def mutual_information_on_subspace(p: Problem, inside: Array) -> Array:
    p.require(first_failure((_share_a_law(p, inside), INFINITE)))
    return information.mutual_information_of(reduced(p), inside)


@information.information_flow_of.on_subspace
def information_flow_on_subspace(p: Problem, inside: Array) -> Array:
    p.refuse(_share_a_law(p, inside), Status.NOT_DIAGONAL)
    return information.information_flow_of(reduced(p), inside)


@information.transfer_entropy_of.on_subspace
def transfer_entropy_on_subspace(p: Problem, inside: Array) -> Array:
    p.refuse(_share_a_law(p, inside), Status.NOT_DIAGONAL)
    return information.transfer_entropy_of(reduced(p), inside)


@information.observed_entropy_production_of.on_subspace
def observed_entropy_production_on_subspace(p: Problem, M: Array) -> Array:
    r = reduced(p)
    return information.observed_entropy_production_of(r, product(M, r.laws.embedding))
