"""The observables of a process with conservation laws, from the variables that are kept.

An observable that is not here follows from its general formula. Inverses are those of Moore and
Penrose, so no result depends on which variables were eliminated.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Solution, Status, first_failure
from jaxou.linalg import eigenvalues, spectra
from jaxou.linalg import matrices as mx
from jaxou.linalg.cholesky import Factors, factor
from jaxou.linalg.expm import Evolution, evolve
from jaxou.linalg.inverse import invert
from jaxou.linalg.options import forward_tolerance, round_off
from jaxou.process.conserved.conservation import Laws
from jaxou.process.definition.base import Process
from jaxou.process.observables import (
    dissipation,
    fluctuations,
    irreversibility,
    relaxation,
    stationary,
)
from jaxou.process.observables.problem import Formula, Problem
from jaxou.stationary.options import Quantity


class Reduced(Problem[Process]):
    """The process of the kept variables, with padding in place of the eliminated ones.

    Its failures are noted in the whole problem.
    """

    def __init__(self, whole: Problem) -> None:
        given = whole.process
        assert given.conserved is not None
        self.whole, self.laws = whole, Laws.of(given.conserved, whole.B, whole.D, whole.parity)
        process = Process()
        B, D = map(self.laws.reduced, (whole.B @ self.laws.embedding, given.D))
        process._set(given.N, B=B, D=D, **{} if given.parity is None else {"parity": given.parity})
        super().__init__(process, whole.method)
        self.inside = whole.inside & self.laws.kept
        self.n = self.inside.sum(axis=-1, dtype=jnp.int32)
        self.require(given._validity())
        self.require(self.laws.status)
        self.require(process._validity())

    def require(self, status: Array) -> None:
        self.whole.require(status)

    def refuse(self, failed: Array, status: Status) -> None:
        self.whole.refuse(failed, status)

    def accept(self, solution: Solution) -> Array:
        return self.whole.accept(solution)

    def solve(self, quantity: Quantity) -> Array:
        error = _determinant_error(self)
        self.refuse(~(error < 1 / 12), Status.UNSTABLE)
        value = super().solve(quantity)
        self.refuse(error > forward_tolerance(error.dtype), Status.ILL_CONDITIONED)
        return value


reduced = Formula(Reduced)


@Formula
def _determinant_error(r: Problem) -> Array:
    """The relative error of det B that rounding causes in the reduced B.

    Its entries are differences of those of the whole B, which the solvers cannot see.
    """
    assert isinstance(r, Reduced)
    terms = r.laws.reduced(abs(r.whole.B) @ abs(r.laws.embedding)) * mx.outer(r.laws.kept)
    inverse = invert(lax.stop_gradient(r.B)).value
    return mx.epsilon(terms) * mx.inner(abs(inverse.mT), lax.stop_gradient(terms))


@Formula
def _gram(p: Problem) -> Factors:
    """The Cholesky factors of L Lᵀ, the Gram matrix of the conservation laws."""
    laws = reduced(p).laws
    gram = factor(laws.rows @ laws.rows.mT + (p.one - laws.eliminated))
    p.refuse(~gram.definite | gram.ill_conditioned, Status.ILL_CONDITIONED)
    return gram


def projector(p: Problem) -> Array:
    """The orthogonal projector on the subspace."""
    normals = _gram(p).whitening @ reduced(p).laws.rows
    return p.one - normals.mT @ normals


# What does not depend on the coordinates.


def _same_when_reduced(formula: Formula[..., Array]) -> None:
    """Declare that an observable has the same value for the process of the kept variables."""
    formula.on_subspace(lambda p, *arguments, **named: formula(reduced(p), *arguments, **named))


_same_when_reduced(dissipation.entropy_production)
_same_when_reduced(dissipation.entropy_production_density)
_same_when_reduced(fluctuations.relaxation_time)
_same_when_reduced(irreversibility.typical_fdr)
_same_when_reduced(irreversibility.asymmetry_index)
_same_when_reduced(irreversibility.is_reversible)


def _slow_rates_are_lost(p: Problem) -> Array:
    """Whether the reduced B is singular within its rounding. One that is nearly so is refused."""
    error = _determinant_error(reduced(p))
    is_lost = ~(error < 1 / 12)
    p.refuse((error > eigenvalues.tolerance(error.dtype)) & ~is_lost, Status.ILL_CONDITIONED)
    return is_lost


@relaxation.spectral_gap.on_subspace
def spectral_gap_on_subspace(p: Problem) -> Array:
    gap = relaxation.spectral_gap(reduced(p))
    p.require(first_failure((~reduced(p).inside.any(axis=-1), INFINITE)))
    return mx.flushed(gap, _slow_rates_are_lost(p) & (gap > 0))


@relaxation.spectrum.on_subspace
def spectrum_on_subspace(p: Problem) -> Array:
    values = _then_zeros(p, relaxation.spectrum(reduced(p)))
    _slow_rates_are_lost(p)
    return jnp.take_along_axis(values, spectra.ordered(jnp.where(p.inside, values, jnp.inf)), -1)


@irreversibility.fdr_spectrum.on_subspace
def fdr_spectrum_on_subspace(p: Problem) -> Array:
    return _then_zeros(p, irreversibility.fdr_spectrum(reduced(p)))


def _then_zeros(p: Problem, modes: Array) -> Array:
    """Keep the modes of the reduced process, and put a 0 after them for each conservation law."""
    return jnp.where(jnp.arange(p.process.N) < jnp.asarray(reduced(p).n)[..., None], modes, 0)


# The stationary state.


@stationary.covariance.on_subspace
def covariance_on_subspace(p: Problem) -> Array:
    r = reduced(p)
    kept = stationary.covariance(r)
    S = mx.symmetric_part(r.laws.lifted(kept))
    terms = mx.apply(abs(r.laws.embedding), jnp.sqrt(mx.diagonal(lax.stop_gradient(kept)))) ** 2
    cancelled = mx.epsilon(S) * terms > forward_tolerance(S.dtype) * mx.diagonal(S)
    p.refuse(cancelled.any(axis=-1), Status.ILL_CONDITIONED)
    return S


@stationary.log_density.on_subspace
def log_density_on_subspace(p: Problem, x: Array) -> Array:
    """ln P(x), where P is a density per unit of volume within the subspace."""
    r, spread = reduced(p), jnp.sqrt(lax.stop_gradient(stationary.spin_strengths(p)))
    allowed = mx.epsilon(x) ** 0.5 * mx.apply(abs(r.laws.rows), abs(x) + spread)
    p.refuse((abs(mx.apply(r.laws.rows, x)) > allowed).any(axis=-1), Status.NOT_CONSERVED)
    return stationary.log_density(r, mx.apply(projector(p), x)) - _gram(p).log_determinant / 2


@stationary.factors.on_subspace
def factors_on_subspace(p: Problem, covariance: Array) -> Factors:
    """Factor a covariance in coordinates that include each conserved quantity.

    There, a conserved quantity that has no variance has exactly none, and not round-off.
    """
    laws = reduced(p).laws
    forward, back = p.one - laws.eliminated + laws.rows, laws.embedding + laws.eliminated
    moved = mx.symmetric_part(forward @ covariance @ forward.mT)
    terms = mx.apply(abs(laws.rows), jnp.sqrt(abs(mx.diagonal(covariance)))) ** 2
    varies = laws.kept | (abs(mx.diagonal(moved)) > round_off(moved.dtype) * terms)
    own = factor(jnp.where(mx.outer(varies), moved, 0))
    return own._replace(root=back @ own.root, whitening=own.whitening @ forward)


@irreversibility.irreversibility.on_subspace
def irreversibility_on_subspace(p: Problem) -> Array:
    r = reduced(p)
    return mx.antisymmetric_part(r.laws.lifted(irreversibility.irreversibility(r)))


@dissipation.irreversible_current.on_subspace
def irreversible_current_on_subspace(p: Problem) -> Array:
    return reduced(p).laws.lifted(dissipation.irreversible_current(reduced(p)))


@irreversibility.mobility.on_subspace
def mobility_on_subspace(p: Problem) -> Array:
    return reduced(p).laws.embedding @ irreversibility.mobility(reduced(p)) @ projector(p)


@irreversibility.fdr.on_subspace
def fdr_on_subspace(p: Problem) -> Array:
    X = irreversibility.fdr(reduced(p))
    return projector(p) @ X @ reduced(p).laws.embedding.mT


@irreversibility.hermitian_form.on_subspace
def hermitian_form_on_subspace(p: Problem) -> Array:
    """H on the subspace. Noise is added across it, which makes D definite and does not change H."""
    r = reduced(p)
    Q = irreversibility.whitened_irreversibility(r)
    root = (r.laws.embedding + r.laws.rows.mT) @ irreversibility.definite_noise(r).root
    return irreversibility.in_symmetric_frame(p, Q, root)


@dissipation.entropy_production_shares.on_subspace
def entropy_production_shares_on_subspace(p: Problem) -> Array:
    """If D is diagonal, the laws involve only variables with no noise and hence no share."""
    stationary.require_stationary_state(p)
    p.refuse(~mx.is_negligible(p.D * (1 - p.one), p.D), Status.NOT_DIAGONAL)
    return dissipation.entropy_production_shares(reduced(p))


# Dynamics.


@fluctuations.correlation.on_subspace
def correlation_on_subspace(p: Problem, tau: Array) -> Array:
    stationary.require_stationary_state(p)
    return reduced(p).laws.lifted(fluctuations.correlation(reduced(p), tau))


@fluctuations.spectral_density.on_subspace
def spectral_density_on_subspace(p: Problem, omega: Array) -> Array:
    stationary.require_stationary_state(p)
    half = reduced(p).laws.lifted(fluctuations.spectral_density(reduced(p), omega)) / 2
    return half + half.mT.conj()


@relaxation.evolution.on_subspace
def evolution_on_subspace(p: Problem, t: Array, with_noise: bool) -> Evolution:
    """G = exp(−B t) also off the subspace, where x relaxes to a state with the same L x.

    Round-off in B would make L x drift without end. So once x has begun to settle, G comes from
    the distance to that state, which decays on the subspace.
    """
    r = reduced(p)
    E, (G, W, status) = r.laws.embedding, relaxation.evolution(r, t, with_noise)
    regular = _determinant_error(r) < forward_tolerance(G.dtype)
    late = regular & (abs(mx.diagonal(G)) < 0.5).all(axis=-1, where=r.inside)
    inverse, B = invert(mx.choose(regular, r.B, p.one)).value, p.B * r.laws.kept[..., None]
    limit, terms = p.one - E @ inverse @ B, abs(E) @ abs(inverse) @ abs(B)
    # A variable that decays to 0 must not keep the round-off of its start.
    limit = mx.flushed(limit, abs(limit) < 2 * mx.epsilon(B) * terms)
    early = evolve(p.B, None, jnp.where(late, 0, t))
    G = mx.choose(late, limit + E @ G @ (p.one - limit), early.G)
    W = None if W is None else mx.symmetric_part(r.laws.lifted(W))
    return Evolution(G, W, first_failure(status, early.status))
