"""How the observables of this folder stay within 1e-9 of the exact value, or are refused."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Solution, Status, first_failure
from jaxou.linalg import matrices as mx
from jaxou.linalg import wide
from jaxou.linalg.cholesky import Factors, factor
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.linalg.equations.compensated import Wide
from jaxou.linalg.equations.operator import jitter
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.options import EquationOptions
from jaxou.process.observables.irreversibility import irreversibility
from jaxou.process.observables.problem import Formula, Problem
from jaxou.process.observables.stationary import covariance
from jaxou.stationary.options import Quantity

_SAFETY = 4
"""The factor by which an estimated error must stay below the promised one."""


def require_accuracy(p: Problem, error: Array, size: Array | float) -> None:
    """Refuse the items whose estimated error is too large a fraction of the size."""
    p.refuse(_SAFETY * error > Accuracy.of(error).promised * size, Status.ILL_CONDITIONED)


def lyapunov(p: Problem, B: Array, source: Array) -> Solution:
    """Solve B X + X Bᵀ = source for a B that should be stable. A failed item is 0."""
    B, source = jnp.broadcast_arrays(B, source)
    X, status, error = solve(B, None, source, EquationOptions(p.method, stable=True))
    return Solution(mx.choose(status == 0, X, jnp.zeros_like(X)), derived_status(status), error)


def derived_status(status: Array) -> Array:
    """The status of an equation that has a solution whenever the stationary state exists."""
    overflows = (status == Status.NOT_FINITE) | (status == Status.OVERFLOW)
    return first_failure((overflows, Status.OVERFLOW), (status != 0, Status.ILL_CONDITIONED))


def accurate_factors(p: Problem, matrix: Array) -> Factors:
    """Factor a covariance, and refuse the items whose inverse would not be accurate."""
    factors = factor(matrix)
    W, matrix = lax.stop_gradient((factors.whitening, matrix))
    condition = mx.apply(W**2, mx.diagonal(matrix)).sum(axis=-1)
    require_accuracy(p, mx.epsilon(matrix) * condition, 1)
    return factors


@Formula
def refined_covariance(p: Problem) -> Array:
    """S, with its small entries as accurate as its large ones, and 1 in place of any padding."""
    S = covariance(p)
    return p.invertible(S + lyapunov(p, *_residual(p.B, S, p.D, 1)).value)


@Formula
def refined_irreversibility(p: Problem) -> Array:
    """Q, with its small entries as accurate as its large ones."""
    Q, A = irreversibility(p), p.solve(Quantity.SKEW)
    (B, missing), (_, excess) = _residual(p.B, Q, A, -1), _residual(p.B, p.D, A, -1)
    # If the excess is more than the rounding of A, the model knows A better than its B and D do.
    missing -= jnp.where(abs(excess) <= 2 * mx.epsilon(A) * abs(A), excess, 0)
    return Q + lyapunov(p, B, missing).value


def _residual(B: Array, X: Array, half: Array, sign: int) -> tuple[Array, Array]:
    """B, and M + sign · Mᵀ for M = half − B X from twice the precision. Both are constants."""
    B, X, half = lax.stop_gradient((B, X, half))
    high, low = wide.product(-B, Wide.of(X), Wide.of(half))
    return B, (high + sign * high.mT) + (low + sign * low.mT)


class Trial(NamedTuple):
    """The result of one evaluation of a formula."""

    value: Array
    status: Array
    terms: Array | float = 0.0
    """The size of terms that may cancel. An error within their round-off is accepted."""


def cross_checked(p: Problem, formula: Callable[..., Trial], *matrices: Array) -> Array:
    """Evaluate a formula, and refuse the items that change when the last bits of its matrices do.

    Two disturbed copies run beside each item, along a new first axis. They meet other rounding
    errors, so they show both the conditioning of the problem and the round-off of the formula.
    """
    batch = jnp.broadcast_shapes(*(m.shape[:-2] for m in matrices))

    def with_copies(number: int, matrix: Array) -> Array:
        i, j = jnp.indices(matrix.shape[-2:], sparse=True)
        copy = jnp.arange(2).reshape(2, *[1] * (len(batch) + 2))
        noise = jitter(2 * number + copy, jnp.minimum(i, j), jnp.maximum(i, j))
        matrix = jnp.broadcast_to(matrix, batch + matrix.shape[-2:])
        copies = lax.stop_gradient(matrix + matrix * (3 * mx.epsilon(matrix) * noise))
        return jnp.concatenate([matrix[None], copies])

    value, status, terms = formula(*(with_copies(*pair) for pair in enumerate(matrices)))
    status = jnp.broadcast_to(status, (3, *batch))
    p.require(status[0])
    p.refuse((status != 0).any(axis=0), Status.ILL_CONDITIONED)
    own = tuple(range(status.ndim, value.ndim))
    error = abs(value - value[0]).max(axis=own, initial=0) - 64 * mx.epsilon(value) * terms
    require_accuracy(p, error.max(axis=0), abs(value).max(axis=own, initial=0)[0])
    return value[0]
