"""The exact likelihood of a recording, by Kalman's filter."""

import math
from collections import ChainMap
from functools import partial
from typing import Any, NamedTuple, Unpack, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.arguments import as_numeric, broadcast_batches, check_choice
from jaxou.base.status import Solution, Status, deliver
from jaxou.base.types import METHODS, ArrayLike, MethodName
from jaxou.linalg.matrices import apply, congruence, diagonal, epsilon, symmetric_part
from jaxou.linalg.options import forward_tolerance
from jaxou.process.definition.base import Process
from jaxou.process.failures.diagnosis import Explanations
from jaxou.process.observables.arguments import check_shape
from jaxou.process.observables.methods import EitherBy, FullBy, PlainBy
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.relaxation import evolution
from jaxou.process.observables.stationary import covariance
from jaxou.process.paths.sampling import time_steps
from jaxou.transforms.devices import Kind, per_device, varying_like
from jaxou.transforms.isolation import isolated
from jaxou.transforms.promotion import program

_FAULTS = {
    Status.NOT_FINITE: "x is infinite, or times or measurement_noise is not finite",
    Status.NOT_POSITIVE: "the times decrease, or measurement_noise is negative",
}
_NO_DENSITY = (
    "x has no density: some readings fix another to within round-off, because a time is repeated "
    "or noise does not reach every direction. Give those readings a positive measurement_noise, "
    "or set them to NaN"
)
_FIXED_BY_LAW = (
    "x has no density: a conservation law or a repeated time makes some readings fix another. "
    "Set one variable of each law to NaN, or give it a positive measurement_noise"
)


class Belief(NamedTuple):
    """The Gaussian distribution of the state, given the readings so far."""

    mean: Array
    covariance: Array


def predict(belief: Belief, G: Array, W: Array) -> Belief:
    """Kalman's prediction: advance the state by a step with the propagator G and the noise W."""
    return Belief(apply(G, belief.mean), symmetric_part(congruence(G, belief.covariance)) + W)


def update(belief: Belief, readings: Array, noise: Array) -> tuple[Belief, Array, Array, Array]:
    """Kalman's update: condition on one sample, a variable at a time. `noise` holds variances.

    The readings are of the first variables. Also gives the error with which each was predicted,
    that error's variance, and its gain. The errors are independent. A reading that is NaN has an
    error of 0 and a variance of 1.
    """
    N = belief.mean.shape[-1]

    def take(belief: Belief, one: Any) -> tuple[Belief, Any]:
        (mean, P), (n, reading, noise) = belief, one
        seen, own = ~jnp.isnan(reading), jnp.arange(N) == n
        row = lax.dynamic_index_in_dim(P, n, -2, keepdims=False)
        expected, prior = (lax.dynamic_index_in_dim(x, n, -1, keepdims=False) for x in (mean, row))
        error, variance = jnp.where(seen, reading - expected, 0), jnp.where(seen, prior + noise, 1)
        gain = row * jnp.where(seen, 1 / variance, 0)[..., None]
        # The variable's own row is a product, so that an exact reading leaves exactly 0 in it.
        left = jnp.where(seen[..., None], gain * noise[..., None], row)
        P = P - gain[..., :, None] * row[..., None, :]
        P = jnp.where(own, left[..., :, None], jnp.where(own[:, None], left[..., None, :], P))
        return Belief(mean + gain * error[..., None], P), (error, variance, gain)

    each = jnp.arange(readings.shape[-1]), jnp.moveaxis(readings, -1, 0), jnp.moveaxis(noise, -1, 0)
    belief, (*found, gains) = lax.scan(take, belief, each)
    errors, variances = (jnp.moveaxis(x, 0, -1) for x in found)
    return belief, errors, variances, jnp.moveaxis(gains, 0, -2)


@overload
def log_likelihood(
    self: Process,
    x: ArrayLike,
    times: ArrayLike,
    measurement_noise: ArrayLike | None = ...,
    **options: Unpack[PlainBy],
) -> Array: ...
@overload
def log_likelihood(
    self: Process,
    x: ArrayLike,
    times: ArrayLike,
    measurement_noise: ArrayLike | None = ...,
    **options: Unpack[FullBy],
) -> Solution: ...
@overload
def log_likelihood(
    self: Process,
    x: ArrayLike,
    times: ArrayLike,
    measurement_noise: ArrayLike | None = ...,
    **options: Unpack[EitherBy],
) -> Array | Solution: ...
def log_likelihood(
    self: Process,
    x: ArrayLike,
    times: ArrayLike,
    measurement_noise: ArrayLike | None = None,
    *,
    method: MethodName = "auto",
    full_output: bool = False,
) -> Array | Solution:
    """ln P of a recording of the stationary process, exact at any spacing, in O(samples · N³).

    Args:
        x: of shape (..., samples, N), with its mean removed. NaN is a missing value.
        times: the increasing times of the samples.
        measurement_noise: the standard deviation of white noise on the readings, as one number or
            of shape (..., N).

    The leading axes of x and of the noise broadcast with the batch, which is the result's shape.
    Exact readings of all the variables of a conservation law have no density: make one NaN.
    """
    check_choice("method", method, METHODS)
    given = {"x": x, "times": times, "measurement_noise": measurement_noise}
    axes = {
        "x": "t" if getattr(x, "ndim", 2) == 1 else "tn",
        "times": "t",
        "measurement_noise": "n",
    }
    x, times, measurement_noise = self._aligned(given, axes)[0].values()
    x, times = as_numeric("x", x, real=True), as_numeric("times", times, real=True)
    noise = 0 if measurement_noise is None else measurement_noise
    noise = as_numeric("measurement_noise", noise, real=True)
    check_shape("measurement_noise", 1, noise.shape, self.N)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"times must hold the time of each sample, not have shape {times.shape}")
    x = x[:, None] if x.ndim == 1 == self.N else x
    if x.shape[-2:] != (len(times), self.N):
        raise ValueError(
            f"x must have shape (..., {len(times)}, {self.N}), for the times and the variables, "
            f"not {x.shape}"
        )
    steps, which = time_steps(times, from_zero=False)
    steps, x, noise = (array.astype(self.dtype) for array in (steps, x, noise))
    own = {code: f"{text}, or {self._explanations[code]}" for code, text in _FAULTS.items()}
    own[Status.SINGULAR] = _NO_DENSITY if self.conserved is None else _FIXED_BY_LAW
    solution = _program(method, self._labelled(None), steps, which, x, noise)
    return deliver(solution, full_output, ChainMap(own, Explanations(self)), method=method)  # type: ignore[arg-type]


@program(static_argnums=0)
def _program(
    method: str, process: Process, steps: Array, which: Array, x: Array, noise: Array
) -> Solution:
    noise = jnp.broadcast_to(noise, (*noise.shape[:-1], process.N))
    shapes = {"the process": process.batch_shape, "x": x.shape[:-2]}
    broadcast_batches(shapes | {"measurement_noise": noise.shape[:-1]})
    kinds = process._kinds(), Kind(1), Kind(1), Kind(2), Kind(1)
    return per_device(partial(_items, method), kinds, process, steps, which, x, noise)


def _items(
    method: str, process: Process, steps: Array, which: Array, x: Array, noise: Array
) -> Solution:
    batch = jnp.broadcast_shapes(process.batch_shape, x.shape[:-2], noise.shape[:-1])

    def solve(inputs: tuple[Process, Array, Array, Array, Array]) -> Solution:
        return Problem(inputs[0], method).answer(lambda p: _filtered(p, *inputs[1:]), batch)

    steps, x, noise = (
        jnp.broadcast_to(array, batch + array.shape[-rank:])
        for array, rank in ((steps, 1), (x, 2), (noise, 1))
    )
    return isolated(solve, (process._broadcast(batch), steps, which, x, noise))


def _filtered(p: Problem, steps: Array, which: Array, x: Array, noise: Array) -> Array:
    """ln P of the samples x, where sample k follows the previous one after steps[which[k]]."""
    p.check_memory("log_likelihood", steps.shape, 2 * p.process.N**2)
    p.refuse(jnp.isinf(x).any(axis=(-2, -1)), Status.NOT_FINITE)
    p.refuse(~jnp.isfinite(steps).all(-1) | ~jnp.isfinite(noise).all(-1), Status.NOT_FINITE)
    p.refuse((steps < 0).any(axis=-1) | (noise < 0).any(axis=-1), Status.NOT_POSITIVE)
    start = Belief(jnp.zeros_like(noise), covariance(p))
    G, W, status = evolution(p, jnp.moveaxis(steps, -1, 0), True)
    assert W is not None
    p.require(status.max(axis=0))

    @jax.checkpoint
    def advance(belief: Belief, sample: tuple[Array, Array]) -> tuple[Belief, tuple[Array, Array]]:
        k, readings = sample
        before = predict(belief, G[k], W[k])
        belief, error, variance, _ = update(before, readings, noise**2)
        seen = ~jnp.isnan(readings)
        terms = jnp.where(seen, error**2 / variance + jnp.log(variance) + math.log(2 * math.pi), 0)
        rounding = _rounding(*lax.stop_gradient((before.covariance, readings, noise**2)))
        lost = seen & (forward_tolerance(x.dtype) * variance <= rounding)
        return belief, (terms.sum(axis=-1), lost.any(axis=-1))

    samples = which, jnp.moveaxis(x, -2, 0)
    terms, lost = lax.scan(advance, varying_like(start, (start, x)), samples)[1]
    p.refuse(lost.any(axis=0), Status.SINGULAR)
    return -terms.sum(axis=0) / 2


def _rounding(P: Array, readings: Array, noise: Array) -> Array:
    """The round-off in each variance that `update` gives, where large terms may cancel."""
    spreads = jnp.sqrt(abs(diagonal(P)))
    one_at_a_time = jnp.moveaxis(spreads[..., None] * jnp.eye(P.shape[-1], dtype=bool), -2, 0)
    terms = update(Belief(one_at_a_time, P), 0 * readings, noise)[1]
    return epsilon(P) * (terms**2).sum(axis=0)
