"""The series of `doubling.py` for a well-behaved equation, in the layout that suits its size."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import stored
from jaxou.linalg.layouts import Layout

_MAX_STEPS = 14


class Cayley(NamedTuple):
    """The work that depends on a and b alone, which a solve hands on to its derivatives."""

    shift: Array
    scale: Array
    """It brings the pivots near ±1."""
    norm: Array
    """‖a‖ + ‖b‖."""
    resolvents: list[Array]
    """The inverse of scale · (a + shift), and the same for b unless that is aᴴ."""


def transform(layout: Layout, stable: bool, sides: list[Array]) -> Cayley:
    """Choose the shift, and invert.

    For a spectrum that fills an ellipse of centre c and half-axes u and v, the best shift is near
    √(c² − u²) if the ellipse is flat and √(c² + v²) if it is upright. Two traces estimate both.
    """
    moments = []
    for m in sides:
        sums = [layout.total((m * x).real) for x in (m.conj(), layout.transpose(m))]
        moments.append([x / m.shape[layout.rows] for x in (layout.trace(m.real), *sums)])
    centre, square, twisted = ((x + y) / 2 for x, y in zip(moments[0], moments[-1], strict=True))
    shift = jnp.sqrt(jnp.maximum(5 * centre**2 - square - 3 * twisted, square / 5))
    shift = stored(shift if stable else jnp.where(centre < 0, -shift, shift))
    norms = [jnp.sqrt(x[1] * m.shape[layout.rows]) for x, m in zip(moments, sides, strict=True)]
    scale = 1 / (abs(centre) + abs(shift))
    resolvents = [layout.invert(scale * (m + shift * layout.eye(m))) for m in sides]
    return Cayley(shift, scale, 2 * norms[0] if len(norms) == 1 else jnp.add(*norms), resolvents)


def solve(layout: Layout, cayley: Cayley, q: Array) -> tuple[Array, Array]:
    """The sum of the series, and whether it has converged."""
    product = layout.matmul
    # What is left after applying E is of order ‖E‖⁴, and a Frobenius norm overestimates that.
    size = min(q.shape[layout.rows], q.shape[layout.columns])
    negligible = math.sqrt(jnp.finfo(q.dtype).eps * size)

    def sandwich(x: Array, factors: list[Array]) -> Array:
        return product(product(factors[0], x), layout.right(factors))

    def running(tail: Array) -> Array:
        return (tail > negligible) & (tail < 1e30)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, powers, tail, steps = state
        powers = [product(e, e) for e in powers]
        x = jnp.where(running(tail), x + sandwich(x, powers), x)
        norms = [layout.square_norm(e) for e in powers]
        left = norms[0] if len(norms) == 1 else jnp.sqrt(norms[0] * norms[1])
        return x, powers, jnp.where(running(tail), left, tail), steps + 1

    weight = 2 * cayley.shift * cayley.scale
    powers = [layout.eye(g) - weight * g for g in cayley.resolvents]
    x = sandwich(q, cayley.resolvents)
    start: Any = (x + sandwich(x, powers), powers, jnp.ones_like(weight), 1)
    x, _, tail, _ = lax.while_loop(lambda s: running(s[2]).any() & (s[3] < _MAX_STEPS), step, start)
    return weight * cayley.scale * x, tail <= negligible
