"""Smith's doubling iteration: one inverse per side, then matrix products only.

With a shift p, a x + x b = q is the same as x = E x F + x₀, where E = (a − p)(a + p)⁻¹,
F = (b − p)(b + p)⁻¹ and x₀ = 2p (a + p)⁻¹ q (b + p)⁻¹. A discrete equation has that form already.
Each step x ← x + E x F, E ← E², F ← F² doubles the number of terms of the series. It converges
when all eigenvalues of a and b lie on the same side of the imaginary axis as p, so convergence with
p > 0 shows that a is stable.

A GPU has to wait for the host whenever a loop tests its condition, so the steps come in rounds. The
whole batch takes the first round, and the items that need more are gathered.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Status, first_failure
from jaxou.linalg.batched import MATRIX, diagonal_column, identity, lu_factor, magnitude
from jaxou.linalg.equations.operator import Attempt, Operator, Solver
from jaxou.linalg.equations.products import ProductLayout
from jaxou.linalg.scaling import exponent, power_of_two
from jaxou.transforms.tiling import redo, share

FIRST_ROUND = 7
"""The number of steps in the first round, enough for rates within a factor of about 100."""
_TRUSTED_STEPS = 20  # more would only delay the batch, for an item that is refined anyway


class _Convergence(NamedTuple):
    """What the norms of the powers have shown so far about each item's series."""

    length: Array  # of the series so far: 2ᵏ after k steps
    tail: Array  # ‖E‖‖F‖ of the last step
    terms: Array  # the sum of ‖Eʲ‖‖Fʲ‖ over all j, estimated from j = 2ᵏ
    peak: Array  # the largest tail
    running: Array


class _State(NamedTuple):
    x: Array
    powers: tuple[Array, ...]  # E alone for a Lyapunov equation, else E and F
    progress: _Convergence


def invert(operator: Operator) -> Solver:
    """Prepare the Cayley transforms. Costs O(N³), as does each of the 7 to 60 steps of a solve."""
    options, sides = operator.options, operator.sides
    size, layout = (
        min(m.shape[-1] for m in sides),
        ProductLayout.of(max(m.shape[-1] for m in sides)),
    )
    # What is left after a step is of order tail², and the norm of Frobenius overestimates that.
    negligible = math.sqrt(jnp.finfo(operator.a.dtype).eps * size)
    one = jnp.ones_like(operator.a.real[:, :1, :1])
    shift = 2 * one if options.discrete else _shift(operator)
    factors = sides
    if not options.discrete:  # inverted as transposes, since libraries store a matrix by columns
        factors = tuple(lu_factor((m + shift * identity(m)).mT).solve(None).mT for m in sides)

    def solve(q: Array, thorough: bool) -> Attempt:
        # The product of two tiny entries of E may underflow where it still counts beside a huge x.
        series = _Series(
            layout._replace(is_tiny=False) if thorough else layout, negligible, thorough
        )
        x, powers = layout.store(layout.enter((q if options.discrete else 2 * shift * q, factors)))
        if not options.discrete:
            x = series.sandwich(x, powers)
            ones, weight = layout.enter(([identity(m)[None] for m in sides], 2 * shift))
            powers = tuple(unit - weight * g for unit, g in zip(ones, powers, strict=True))
        progress = layout.enter(_Convergence(one, one, one, size * one, one > 0))
        x, powers = layout.store((x, powers))
        start = _State(x, powers, progress)
        if thorough:  # these items have been gathered already
            x, end = series.finish(start, 3)
        else:
            state = series.advance(FIRST_ROUND, start)
            # Rounds are so long that the few kernels which test for convergence hardly count.
            later_round = 8 if layout.is_tiny else 4
            x, end = redo(
                lambda items: series.finish(layout.take(state, items), later_round),
                share(q),
                state.progress.running.ravel(),
                layout.leave((state.x, state.progress)),
            )
        diverged = ~(end.tail < jnp.finfo(x.dtype).max)
        status = first_failure(
            (diverged, Status.UNSTABLE if options.stable else Status.NOT_CONVERGED),
            (end.tail > negligible, operator.singular),
        )
        # Between the powers that were seen, the others may swell again.
        return Attempt(x, status, end.terms * end.peak / size * 2 / abs(shift))

    return solve


class _Series(NamedTuple):
    """The doubling iteration, on arrays that are stored in `layout`."""

    layout: ProductLayout
    negligible: float
    thorough: bool

    def finish(self, state: _State, steps: int) -> tuple[Array, _Convergence]:
        """Iterate in rounds of `steps` until all items end, and undo the layout."""

        def advance(state: _State) -> _State:
            # A finished item stays as it is, so that it does not depend on its neighbours.
            powers = tuple(jnp.where(state.progress.running, e, 0) for e in state.powers)
            return self.advance(steps, state._replace(powers=powers))

        end = lax.while_loop(lambda state: state.progress.running.any(), advance, state)
        return self.layout.leave((end.x, end.progress))

    def advance(self, steps: int, state: _State) -> _State:
        """Take one round of steps. An item that converges within it still takes them all."""
        (x, powers, progress), seen = state, []
        for _ in range(steps):
            seen.append(powers := self._evened(powers))
            squares = tuple(self.layout.product(e, e) for e in powers)
            x, powers = self.layout.store((x + self.sandwich(x, powers), squares))
        norms = [self.layout.squared_norms(side) for side in zip(*seen, strict=True)]
        for first, *second in zip(*norms, strict=True):
            tail = jnp.sqrt(first) * jnp.sqrt(*second) if second else first
            progress = self._judge(progress, tail)
        return _State(x, powers, progress)

    def sandwich(self, x: Array, factors: tuple[Array, ...]) -> Array:
        right = self.layout.adjoint(factors[0]) if len(factors) == 1 else factors[1]
        return self.layout.sandwich(factors[0], x, right)

    def _judge(self, old: _Convergence, tail: Array) -> _Convergence:
        """Record one step whose ‖E‖‖F‖ is `tail`, and decide whether the item goes on."""
        info, length = jnp.finfo(tail.dtype), 2 * old.length
        # An eigenvalue of E within round-off of the unit circle needs more steps than this.
        hopeful = length < 2.0 ** (info.nmant + 4 if self.thorough else _TRUSTED_STEPS)
        limit = jnp.where(hopeful, info.max, self.negligible)
        running = (tail > (0 if self.thorough else self.negligible)) & (tail < limit)
        terms = old.terms + old.length * tail
        new = _Convergence(length, tail, terms, jnp.maximum(old.peak, tail), running)
        return jax.tree.map(partial(jnp.where, old.running), new, old)

    def _evened(self, powers: tuple[Array, ...]) -> tuple[Array, ...]:
        """Rescale E and F to like sizes. Only their product matters, and neither may overflow."""
        if len(powers) == 1:
            return powers
        first, second = (
            exponent(magnitude(e).max(self.layout.axes, keepdims=True)) for e in powers
        )
        ratio = power_of_two((second - first) >> 1)
        return powers[0] * ratio, powers[1] / ratio


def _shift(operator: Operator) -> Array:
    """The smaller of two estimates of the best shift.

    For a spectrum that fills an ellipse of centre c and half-axes u and v, it is near √(c² − u²) if
    the ellipse is flat and √(c² + v²) if it is upright. Two traces estimate both. For scales far
    apart it is the geometric mean of the eigenvalues' moduli, on the side where that is larger.
    """

    def moment(entries: list[Array]) -> Array:
        means = [m.real.sum(axis=MATRIX, keepdims=True) / m.shape[-2] for m in entries]
        return (means[0] + means[-1]) / 2

    sides = operator.sides
    centre = moment([diagonal_column(m) for m in sides])
    square, twisted = moment([m * m.conj() for m in sides]), moment([m * m.mT for m in sides])
    ellipse = jnp.sqrt(jnp.maximum(5 * centre**2 - square - 3 * twisted, square / 5))
    logs = [jnp.log(lu_factor(m.mT).pivots).mean(axis=1, keepdims=True) for m in sides]
    shift = jnp.minimum(ellipse, jnp.exp(jnp.fmax(logs[0], logs[-1])))
    shift = jnp.where(shift > 0, shift, 1)
    return shift if operator.options.stable else jnp.where(centre < 0, -shift, shift)
