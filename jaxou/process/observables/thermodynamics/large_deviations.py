"""The generating function of a current, and its Legendre transform, the rate function.

The paths that dominate ⟨exp(k J)⟩ are those of a tilted process, with the friction B + 2 D Z. Here
Z = X − k W, and X solves the Riccati equation Bᵀ X + X B + 2 Zᵀ D Z = −2k U, with W and U as in
`LinearCurrent`. Then λ(k) = −tr(D X), which also equals k · mean + tr(Zᵀ D Z S). The first form
cancels near equilibrium and at small k, and the second far from equilibrium, so the better one is
taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Solution, Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg.options import round_off
from jaxou.linalg.riccati import Riccati, solve_riccati
from jaxou.process.observables.arguments import Time, Weights
from jaxou.process.observables.declaration import observable
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.stationary import covariance
from jaxou.process.observables.thermodynamics.accuracy import (
    derived_status,
    lyapunov,
    require_accuracy,
)
from jaxou.process.observables.thermodynamics.currents import (
    LinearCurrent,
    current_mean,
    variance_with_error,
)
from jaxou.transforms.devices import varying_like
from jaxou.transforms.tiling import any_item

_MOST_TRIALS = 200
_GROWTH = 16
"""The factor by which the search changes k until it has points on both sides of the maximum."""


class _Tilted(NamedTuple):
    """What the tilted process gives at one k and one j."""

    value: Array
    """k j − λ(k)."""
    error: Array
    shift: Array
    """λ′(k) − λ′(0), by which the tilt shifts the mean of the current."""
    status: Array
    """UNSTABLE if k is outside the domain of λ."""


class _Fluctuations(NamedTuple):
    """A current, with the matrices of its process."""

    B: Array
    D: Array
    S: Array
    current: LinearCurrent
    mean: Array

    @classmethod
    def of(cls, p: Problem, weights: Array | None) -> "_Fluctuations":
        return cls(p.B, p.D, covariance(p), LinearCurrent.of(p, weights), current_mean(p, weights))

    def solve(self, p: Problem, k: Array, penalty: Array | float = 0.0) -> Solution:
        """Solve the Riccati equation, with a matrix `penalty` taken off k U."""
        tilt, scales = k[..., None, None], mx.diagonal(lax.stop_gradient(self.S))
        source = 2 * (penalty - tilt * self.current.drift)
        equation = Riccati(self.B, 2 * self.D, source, tilt * self.current.W)
        return solve_riccati(equation, jnp.zeros_like(self.B), scales, p.method)

    def surely_diverges(self, p: Problem, k: Array) -> Array:
        """Whether λ(k) is infinite even with a penalty that outweighs all round-off."""
        B, D, S, (W, V), _ = self
        tilt, units = abs(k)[..., None, None], mx.units_of(S)
        P, size = lyapunov(p, B.mT, self.current.drift).value, tilt * abs(W)
        terms = mx.symmetric_part(2 * tilt * abs(P) @ abs(B) + size.mT @ (abs(V) + abs(D) @ size))
        penalty = (4 * mx.epsilon(S) * mx.apply(terms, units) / units)[..., None] * p.one
        return self.solve(p, k, penalty).status == Status.UNSTABLE

    def tilted(self, p: Problem, k: Array, j: Array) -> _Tilted:
        """Evaluate k j − λ(k) and its slope."""
        B, D, S, (W, V), mean = self
        U, tilt = self.current.drift, k[..., None, None]
        X, status, _ = self.solve(p, k)
        Z = mx.choose(status == 0, X - tilt * W, jnp.zeros_like(X))
        DZ = D @ Z
        DZS = DZ @ S
        # The tilted process has the covariance S + change.
        change, last, _ = lyapunov(p, B + 2 * DZ, -4 * mx.symmetric_part(DZS))
        shift = mx.inner(U, change) - 2 * mx.inner(W, DZS + DZ @ change)

        # Round-off in the Riccati equation enters the two forms through these two covariances.
        terms = abs(X) @ abs(B) + abs(tilt * W).mT @ abs(V) + abs(Z).mT @ abs(DZ)
        by_trace = mx.inner(abs(S + change), terms) + mx.inner(abs(D), abs(X)) + abs(k * j)
        square = mx.inner(abs(X) + abs(tilt * W), abs(DZ) @ abs(S))
        by_mean = mx.inner(abs(change), terms) + 8 * (square + abs(k * (j - mean)))
        value = jnp.where(
            by_trace < by_mean, k * j + mx.inner(D, X), k * (j - mean) - mx.inner(Z, DZS)
        )
        error = mx.epsilon(X) * jnp.minimum(by_trace, by_mean)
        return _Tilted(value, error, shift, first_failure(status, last))


@observable
def generating_function(p: Problem, k: Time, weights: Weights | None = None) -> Array:
    """The scaled cumulant generating function λ(k) = lim ln⟨exp(k J)⟩/t of J = ∫ (W x) ∘ dx.

    It is +∞ outside an interval around k = 0. By default J is the entropy produced, for which the
    fluctuation theorem says λ(k) = λ(−1 − k).
    """
    system, k = _Fluctuations.of(p, weights), jnp.where(jnp.isfinite(k), k, 0)
    if weights is None:  # this keeps all digits near the zero at k = −1
        k = jnp.where(k < -0.5, -1 - k, k)
    value, error, shift, status = system.tilted(p, k, jnp.zeros_like(k))
    unstable, (fixed, tilt) = status == Status.UNSTABLE, lax.stop_gradient((system, k))
    outside = lax.cond(
        any_item(unstable), lambda: unstable & fixed.surely_diverges(p, tilt), lambda: unstable
    )
    p.require(first_failure((outside, INFINITE), derived_status(status)))
    # Where λ crosses 0, its error is measured against what a relative change of k would cause.
    slope = jnp.minimum(abs(system.mean), abs(system.mean + shift))
    require_accuracy(p, error, abs(value) + abs(k) * slope)
    return 0 - value


@observable
def rate_function(p: Problem, j: Time, weights: Weights | None = None) -> Array:
    """The rate function I(j) = max over k of k j − λ(k), with P(J = j t) ≈ exp(−t I(j)).

    It is +∞ for a rate j that the current J = ∫ (W x) ∘ dx cannot sustain. By default J is the
    entropy produced, for which the fluctuation theorem says I(−j) = I(j) + j.
    """
    system, j = _Fluctuations.of(p, weights), jnp.where(jnp.isfinite(j), j, 0)
    mirrored = jnp.where(j < 0, -j, 0) if weights is None else 0
    j = j + 2 * mirrored
    fixed = lax.stop_gradient(system)
    variance = lax.stop_gradient(variance_with_error(p, fixed.current, fixed.S)[0])
    # Only a current with no noise of its own can be unable to change its sign.
    D, W = fixed.D, fixed.current.W
    is_smooth = (abs(D @ W @ D) <= round_off(D.dtype) * (abs(D) @ abs(W) @ abs(D))).all(mx.MATRIX)
    against = is_smooth & (jnp.sign(j) != jnp.sign(fixed.mean)) & (weights is not None)
    found = _search(p, fixed, lax.stop_gradient(j), variance, against)
    p.require(first_failure((found.unreachable, INFINITE)))

    def mismatch(k: Array) -> Array:
        return system.tilted(p, k, j).shift - found.reached * (j - system.mean)

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        curvature = linear(jnp.ones_like(change))
        return change / jnp.where(curvature > 0, curvature, jnp.inf)

    k = lax.custom_root(mismatch, found.k, lambda _, k: k, divide)
    value, error, _, status = system.tilted(p, k, j)
    p.require(derived_status(status))
    # Round-off in λ′ moves k off the maximum, which costs its square over λ″, of the order I/k².
    moved = 4 * mx.epsilon(k) * k * (j - system.mean)
    require_accuracy(p, error + found.gap + moved * (moved / abs(value)), value)
    return value + mirrored


class _Maximum(NamedTuple):
    """The result of the search for the k at which λ′(k) = j."""

    k: Array
    reached: Array
    """The fraction of j − mean by which the tilt shifts the mean. At an edge it is below 1."""
    gap: Array
    """By how much the maximum of k j − λ(k) may exceed the value at this k."""
    unreachable: Array


class _Bracket(NamedTuple):
    """The state of the search, in terms of u = |k|."""

    trials: Array
    next: Array
    low: Array
    high: Array
    """The least u that was too large, or at which the solver failed."""
    ceiling: Array
    """The least u that is known to be too large."""
    u: Array
    """The last u inside the domain."""
    reached: Array
    running: Array


def _search(
    p: Problem, system: _Fluctuations, j: Array, variance: Array, against: Array
) -> _Maximum:
    """Find the k with λ′(k) = j, by a secant method that falls back on bisection.

    At the edge of the domain λ′ diverges as an inverse square root. So q = (u/reached)² is nearly
    linear in u, both there and at small u, and the next u solves q(u) = u² on the secant of q.
    `against` marks the items whose current may have one sign only, which j does not have.
    """
    excess, eps = j - system.mean, mx.epsilon(j)
    tolerance, gaussian = 256 * eps, abs(excess) / variance

    def is_exhausted(reached: Array, fraction: float) -> Array:
        """Whether the tilt has brought a current of one sign down to this fraction of its mean."""
        return against & (abs(system.mean + reached * excess) < fraction * abs(system.mean))

    def trial(old: _Bracket) -> _Bracket:
        u = old.next
        _, _, shift, status = system.tilted(p, jnp.where(old.running, jnp.sign(excess) * u, 0), j)
        inside, reached = status == 0, shift / excess
        short = inside & (reached < 1)
        low, high = jnp.where(short, u, old.low), jnp.where(short, old.high, u)
        is_beyond = (inside & ~short) | (status == Status.UNSTABLE)
        ceiling = jnp.where(is_beyond, u, old.ceiling)

        q, before = reached**-2, (jnp.where(old.u > 0, old.u / old.reached, gaussian) / u) ** 2
        slope = (q - before) / (1 - old.u / u)  # in units of the present u
        root = jnp.sqrt(slope**2 / 4 + q - slope)
        secant = u * jnp.where(slope > 0, root + slope / 2, (q - slope) / (root - slope / 2))
        converged = inside & ((abs(secant - u) <= tolerance * u) | (reached == 1))
        improving = (abs(q - 1) < abs(old.reached**-2 - 1) / 2) & inside
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / _GROWTH)
        fallback = jnp.where(high < jnp.inf, middle, low * _GROWTH)
        ended = converged | (low >= (1 - tolerance) * high)
        ended |= short & (ceiling == jnp.inf) & is_exhausted(reached, eps**0.375)
        new = _Bracket(
            old.trials + 1,
            jnp.where(improving & (low < secant) & (secant < high), secant, fallback),
            low,
            high,
            jnp.where(converged, u, ceiling),
            jnp.where(inside, u, old.u),
            jnp.where(inside, reached, old.reached),
            ~ended & (old.trials < _MOST_TRIALS),
        )
        return jax.tree.map(lambda x, y: jnp.where(old.running, x, y), new, old)

    natural = jnp.sqrt(mx.diagonal(system.B).sum(axis=-1) / variance)
    zero, far = jnp.zeros_like(gaussian), jnp.full_like(gaussian, jnp.inf)
    running = (gaussian > 0) & (variance > 0)
    start = _Bracket(zero, jnp.minimum(gaussian, natural), zero, far, far, zero, zero, running)
    end = lax.while_loop(lambda state: state.running.any(), trial, varying_like(start, (system, j)))

    reached = jnp.where(running, end.reached, 1)
    width = jnp.where(reached < 1, end.ceiling - end.u, end.u - end.low) * (end.ceiling != end.u)
    gap = jnp.where(running, abs((1 - reached) * excess) * width, 0)
    # With no edge in sight, round-off may still end the search before the current is that small.
    exhausted = running & (end.ceiling == jnp.inf) & is_exhausted(reached, eps**0.25)
    unreachable = exhausted | ((variance == 0) & (j != 0))
    return _Maximum(jnp.where(running, jnp.sign(excess) * end.u, 0), reached, gap, unreachable)
