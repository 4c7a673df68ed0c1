"""Exact trajectories: each step draws from the true Gaussian transition, whatever its length."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base.arguments import as_numeric, as_size, broadcast_batches
from jaxou.base.status import Solution, Status
from jaxou.base.types import ArrayLike
from jaxou.linalg.generators import gaussian
from jaxou.process.definition.base import Process
from jaxou.process.observables.arguments import check_shape, from_number
from jaxou.process.observables.problem import Problem
from jaxou.process.observables.relaxation import evolution
from jaxou.process.observables.stationary import covariance, factors
from jaxou.transforms.devices import Kind, per_device
from jaxou.transforms.isolation import isolated
from jaxou.transforms.promotion import program


def sample(
    process: Process,
    key: Array,
    times: ArrayLike,
    x0: ArrayLike | None,
    paths: int | None,
    method: str,
) -> Solution:
    """Check the arguments of `OUProcess.sample`, and draw the trajectories."""
    if not isinstance(key, Array):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r:.40}")
    times = as_numeric("times", times, real=True)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"times must be a 1-D sequence of times, not of shape {times.shape}")
    if x0 is not None:
        x0 = as_numeric("x0", process._aligned({"x0": x0}, {"x0": "n"})[0]["x0"], real=True)
        x0 = x0.astype(process.dtype)
        check_shape("x0", 1, x0.shape, process.N)

    steps, which = time_steps(times, from_zero=x0 is not None)
    many = () if paths is None else (as_size("paths", paths),)
    return _draw(method, many, process, key, steps.astype(process.dtype), which, x0)


def time_steps(times: Array | np.ndarray, from_zero: bool) -> tuple[Any, Any]:
    """The distinct steps between the times, and for each time the index of the step before it.

    The first step starts at t = 0 if `from_zero`, and otherwise it has no length.
    """
    if isinstance(times, jax.core.Tracer):
        first = jnp.zeros_like(times[:1]) if from_zero else times[:1]
        return jnp.diff(times, prepend=first), jnp.arange(len(times))
    instants = np.asarray(times, float)
    gaps = np.diff(instants, prepend=0 if from_zero else instants[0])
    if not (np.isfinite(instants).all() and (gaps >= 0).all()):
        start = ", and start at 0 (the time of x0) or later" if from_zero else ""
        raise ValueError(f"times must be finite and in increasing order{start}")
    # Evenly spaced times have few distinct steps. Rounding their number up saves compilations.
    distinct, which = np.unique(gaps, return_inverse=True)
    return np.resize(distinct, min(len(gaps), max(32, 2 ** len(distinct).bit_length()))), which


@program(static_argnums=(0, 1))
def _draw(
    method: str,
    many: tuple[int, ...],
    process: Process,
    key: Array,
    steps: Array,
    which: Array,
    x0: Array | None,
) -> Solution:
    starts = {} if x0 is None else {"x0": x0.shape[:-1]}
    batch = broadcast_batches({"the process": process.batch_shape} | starts)
    noise = gaussian(key, (*batch, *many, len(which) + 1, process.N), process.dtype)
    kinds = process._kinds(), Kind(1), Kind(1), Kind(1), Kind(2 + len(many))
    return per_device(partial(_paths, method, len(many)), kinds, process, steps, which, x0, noise)


def _paths(
    method: str,
    path_axes: int,
    process: Process,
    steps: Array,
    which: Array,
    x0: Array | None,
    noise: Array,
) -> Solution:
    batch = noise.shape[: -2 - path_axes]
    if x0 is not None:
        x0 = jnp.broadcast_to(x0 if x0.ndim else from_number(x0, 1, process), (*batch, process.N))

    def solve(inputs: tuple[Process, Array, Array, Array | None, Array]) -> Solution:
        return Problem(inputs[0], method).answer(lambda p: _path(p, *inputs[1:]), batch)

    steps = jnp.broadcast_to(steps, batch + steps.shape)
    return isolated(solve, (process._broadcast(batch), steps, which, x0, noise))


def _path(p: Problem, steps: Array, which: Array, x0: Array | None, noise: Array) -> Array:
    """x ← G x + √W ξ, where step k has the length steps[which[k]]."""
    p.check_memory("sample", noise.shape[:-1], 2 * p.process.N)
    p.check_memory("sample", steps.shape, 2 * p.process.N**2)
    # The paths of one item are the rows of a matrix, so that they share G and W.
    shape, rows = noise.shape, math.prod(noise.shape[steps.ndim - 1 : -2])
    noise = jnp.moveaxis(noise.reshape(*steps.shape[:-1], rows, *shape[-2:]), -2, 0)
    steps = jnp.moveaxis(steps, -1, 0)
    if x0 is None:
        start = noise[0] @ factors(p, covariance(p)).root.mT
    else:
        start = jnp.broadcast_to(x0[..., None, :], noise.shape[1:])
    G, W, status = evolution(p, steps, True)
    p.require(p.process._validity())
    p.refuse(~jnp.isfinite(steps).all(axis=0), Status.NOT_FINITE)
    p.refuse((steps < 0).any(axis=0), Status.NOT_POSITIVE)
    p.require(status.max(axis=0))
    if x0 is not None:
        p.refuse(~jnp.isfinite(x0).all(axis=-1), Status.NOT_FINITE)
    assert W is not None
    roots = factors(p, W).root

    def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        x = x @ G[step[0]].mT + step[1] @ roots[step[0]].mT
        return x, x

    return jnp.moveaxis(lax.scan(advance, start, (which, noise[1:]))[1], 0, -2).reshape(
        *shape[:-2], len(which), shape[-1]
    )
