"""What one part of the variables knows about the rest, and how much of Φ some of them show."""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg.cholesky import factor
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.options import EquationOptions
from jaxou.process.observables.arguments import Observed, Part
from jaxou.process.observables.declaration import observable
from jaxou.process.observables.problem import Formula, Problem
from jaxou.process.observables.thermodynamics.accuracy import (
    Trial,
    cross_checked,
    derived_status,
    refined_covariance,
    refined_irreversibility,
)
from jaxou.process.observables.thermodynamics.currents import reversing_current
from jaxou.process.observables.thermodynamics.filtering import Observation, kalman_filter, product
from jaxou.stationary.options import Quantity


def _picked(p: Problem, positions: Array) -> Array:
    """For each position, a row of truth values that marks its variable."""
    rows = jnp.where(positions < 0, positions + p.n, positions)[..., None] == jnp.arange(len(p.one))
    p.refuse(~(rows & p.inside).any(axis=-1).all(axis=-1), Status.NOT_FINITE)
    return rows


def members(p: Problem, part: Array) -> Array:
    """Which variables belong to the part."""
    return _picked(p, part).any(axis=-2)


def combinations(p: Problem, observed: Array) -> Array:
    """The matrix whose rows are the combinations that are observed."""
    is_matrix = observed.shape[-1] == p.process.N
    return observed if is_matrix else _picked(p, observed[..., 0]).astype(observed.dtype)


def _across(inside: Array) -> Array:
    """The entries of a matrix whose row is in the part, and whose column is not."""
    return inside[..., :, None] & ~inside[..., None, :]


def require_own_noise(p: Problem, inside: Array) -> None:
    """Refuse the items in which a part and the rest share noise."""
    p.refuse(~mx.is_negligible(p.D * _across(inside), p.D), Status.NOT_DIAGONAL)


@observable
def mutual_information(p: Problem, part: Part) -> Array:
    """(ln det S_pp + ln det S_rr − ln det S)/2 between a part p and the rest r, in nats.

    `part` lists variables by their positions, counted from 0, or by their labels.
    """
    return mutual_information_of(p, members(p, part))


@Formula
def mutual_information_of(p: Problem, inside: Array) -> Array:
    def information(S: Array, across: Array) -> Trial:
        across = across != 0
        whole, apart = factor(S), factor(jnp.where(across | across.mT, 0, S))
        # The determinants would cancel if the correlations are weak. Then −ln det(1 − Z) is a
        # series in Z, whose eigenvalues are the squares of the canonical correlations.
        correlations = mx.congruence(apart.whitening, S * across)
        Z = correlations @ correlations.mT
        powers = [p.one, Z, Z @ Z, Z @ Z @ Z]
        traces = [mx.inner(powers[n // 2], powers[n - n // 2]) for n in range(1, 7)]
        series = sum(trace / n for n, trace in enumerate(traces, 1))
        value = jnp.where(traces[0] < 0.01, series, apart.log_determinant - whole.log_determinant)
        return Trial(value / 2, first_failure((~whole.definite, Status.SINGULAR)))

    return cross_checked(p, information, refined_covariance(p), _across(inside) * p.one[0, 0])


@observable
def information_flow(p: Problem, part: Part) -> Array:
    """The rate −tr μ_pp at which a part p learns about the rest, with μ = D S⁻¹ − B.

    The rest learns at the opposite rate. The two must have independent noises. `part` lists
    variables by their positions, counted from 0, or by their labels.
    """
    return information_flow_of(p, members(p, part))


@Formula
def information_flow_of(p: Problem, inside: Array) -> Array:
    def flow(S: Array, Q_across: Array, B_own: Array, D_own: Array) -> Trial:
        factors = factor(S)
        # μ = −Q S⁻¹ does not cancel near equilibrium, nor D S⁻¹ − B under a fast rotation.
        near, rates, noise = Q_across * factors.inverse, B_own * p.one, D_own * factors.inverse
        sizes = abs(near).sum(axis=mx.MATRIX), (abs(rates) + abs(noise)).sum(axis=mx.MATRIX)
        value = mx.choose(sizes[0] < sizes[1], near, rates - noise).sum(axis=mx.MATRIX)
        status = first_failure((~factors.definite, Status.SINGULAR))
        return Trial(value, status, jnp.minimum(*sizes))

    S, Q, own = refined_covariance(p), refined_irreversibility(p), mx.outer(inside)
    require_own_noise(p, inside)
    return cross_checked(p, flow, S, Q * _across(inside), p.B * own, p.D * own)


@observable
def transfer_entropy(p: Problem, part: Part) -> Array:
    """The rate tr(B_prᵀ D_pp⁻¹ B_pr Y)/4 of the transfer entropy from the rest r into a part p.

    Y is the covariance of the rest, given the past of the part. The two must have independent
    noises. `part` lists variables by their positions, counted from 0, or by their labels.
    """
    return transfer_entropy_of(p, members(p, part))


@Formula
def transfer_entropy_of(p: Problem, inside: Array) -> Array:
    def transfer(B: Array, D: Array, S: Array, M: Array) -> Trial:
        seen = Observation.of(M, D)
        hidden = seen.hidden(D, S)
        Y, _, status = kalman_filter(B, D, S, seen, hidden, p.method)
        H = seen.noisy @ B @ hidden
        status = first_failure((seen.reveals_more(B, hidden), Status.SINGULAR_NOISE), status)
        # If the past of the part determines the rest, Y only tends to 0.
        value, nothing = mx.inner(H, H @ Y) / 4, mx.epsilon(Y) ** 1.5 * mx.inner(H, H @ S)
        return Trial(mx.flushed(value, abs(value) < nothing), status)

    S = refined_covariance(p)
    require_own_noise(p, inside)
    return cross_checked(p, transfer, p.B, p.D, S, inside[..., None] * p.one)


@observable
def observed_entropy_production(p: Problem, observed: Observed) -> Array:
    """The entropy production rate that the paths of some variables alone reveal.

    It is ∫ tr((Cᵀ)⁻¹ (C − Cᵀ)) dω/4π for their spectral density C: 0 for one variable, Φ for all,
    and never more. `observed` lists variables by their positions, counted from 0, or by their
    labels. It may also be a k × N matrix M, for the combinations M x.
    """
    return observed_entropy_production_of(p, combinations(p, observed))


@Formula
def observed_entropy_production_of(p: Problem, M: Array) -> Array:
    S = refined_covariance(p)
    factors = factor(S)
    p.refuse(~factors.definite, Status.SINGULAR)
    # One combination with a parity of its own is reversible, whatever drives it.
    rows = M if p.parity is None else jnp.concatenate([M, M * p.parity[..., None, :]], axis=-2)
    fixed = lax.stop_gradient(rows) * mx.units_of(S)[..., None, :]
    rank = factor(fixed @ fixed.mT).whitening.any(axis=-1).sum(axis=-1)
    M = mx.choose(rank > 1, M, jnp.zeros_like(M))
    phi = lax.stop_gradient(p.process)._solve(Quantity.ENTROPY, p.method)
    p.require(first_failure(((phi.status == INFINITE) & (rank == p.n), INFINITE)))

    def irreversibility(B: Array, D: Array, S: Array, M: Array, current: Array) -> Trial:
        change = -2 * current @ factor(S).inverse
        if p.parity is not None:
            change *= mx.outer(p.parity)
        # Whoever sees a position also sees its velocity.
        velocities = product(Observation.of(M, D).smooth, B)
        seen = Observation.of(jnp.concatenate([M, velocities], axis=-2), D)
        return _relative_entropy(p, B, change, D, S, seen)

    return cross_checked(p, irreversibility, p.B, p.D, S, M, reversing_current(p))


def _relative_entropy(
    p: Problem, B: Array, change: Array, D: Array, S: Array, seen: Observation
) -> Trial:
    """The rate of relative entropy between what is seen of the process and of its time reversal.

    The reversal has the friction B + change. Each of the two has a filter that predicts the drift
    of what is seen, and the rate is a quarter of the mean square by which the predictions differ.
    All differences come from equations of their own, so that nothing cancels near equilibrium.
    """
    M, hidden, back = seen.noisy, seen.hidden(D, S), B + change
    reversed_S = S if p.parity is None else S * mx.outer(p.parity)
    both = jnp.stack([B, back])
    Y, F, statuses = kalman_filter(both, D, jnp.stack([S, reversed_S]), seen, hidden, p.method)
    gains = (D - Y @ both.mT / 2) @ M.mT
    # How the change drives the error of each filter, after the filter has corrected for it.
    drive = hidden @ (change - gains @ (M @ change))
    source = -(drive[0] @ Y[1] + Y[0] @ drive[1].mT)
    Y_change, first, _ = solve(F[0], F[1].mT, source, EquationOptions(p.method))
    gain_change = -(Y_change @ back.mT + Y[0] @ change.mT) @ M.mT / 2

    # The first filter's estimate, and the second's distance from it, form one linear process.
    friction = jnp.block([[B, jnp.zeros_like(B)], [drive[1], F[1]]])
    noise = jnp.concatenate([gains[0], gain_change], axis=-2)
    options = EquationOptions(p.method, stable=True)
    joint, second, _ = solve(friction, None, 2 * noise @ noise.mT, options)
    difference = jnp.concatenate([M @ change, M @ back @ hidden], axis=-1)
    terms, N = difference.mT @ difference * joint / 4, p.process.N
    value = terms.sum(axis=mx.MATRIX)

    leaks = product(seen.smooth, change).any(axis=mx.MATRIX)
    status = first_failure(
        (leaks | seen.reveals_more(B, hidden), Status.SINGULAR_NOISE),
        *statuses,
        derived_status(first | second),
    )
    round_off = 64 * mx.epsilon(value) * terms[..., :N, :N].sum(axis=mx.MATRIX)
    return Trial(mx.flushed(value, abs(value) <= round_off), status)
