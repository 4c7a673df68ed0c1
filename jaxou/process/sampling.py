"""Exact trajectories: each step draws from the true Gaussian transition, whatever its length."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.linalg import matrices as mx
from jaxou.linalg.arguments import as_numeric, broadcast_batches
from jaxou.linalg.batched import stored
from jaxou.linalg.isolation import isolated
from jaxou.linalg.status import Solution, Status, exact, first_failure
from jaxou.process.generic import GenericProcess
from jaxou.process.observables import check_shape


def sample(process: GenericProcess, key: Array, times: Any, x0: Any, method: str) -> Solution:
    """Check the arguments of `OUProcess.sample`, and draw."""
    if not isinstance(key, Array):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r:.40}")
    times = as_numeric("times", times, real=True)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"times must be a 1-D sequence of times, not of shape {times.shape}")
    if x0 is not None:
        x0 = as_numeric("x0", x0, real=True).astype(process.dtype)
        check_shape("x0", x0.shape, process.N)
        x0 = x0 if x0.ndim else jnp.full(process.N, x0)

    if isinstance(times, jax.core.Tracer):
        steps = jnp.diff(times, prepend=times[:1] if x0 is None else jnp.zeros_like(times[:1]))
        which: Any = jnp.arange(len(steps))
    else:
        steps, which = _distinct_steps(np.asarray(times, float), x0 is not None)
    return _draw(method, process, key, steps.astype(process.dtype), which, x0)


def _distinct_steps(instants: np.ndarray, from_zero: bool) -> tuple[Any, np.ndarray]:
    gaps = np.diff(instants, prepend=0 if from_zero else instants[0])
    if not (np.isfinite(instants).all() and (gaps >= 0).all()):
        start = ", and start at 0 (the time of x0) or later" if from_zero else ""
        raise ValueError(f"times must be finite and in increasing order{start}")
    # Evenly spaced times have few distinct steps. Rounding their number up saves compilations.
    distinct, which = np.unique(gaps, return_inverse=True)
    return np.resize(distinct, min(len(gaps), max(32, 2 ** len(distinct).bit_length()))), which


@partial(jax.jit, static_argnums=0)
def _draw(
    method: str, process: GenericProcess, key: Array, steps: Array, which: Array, x0: Array | None
) -> Solution:
    starts = {} if x0 is None else {"x0": x0.shape[:-1]}
    batch = broadcast_batches({"the process": process.batch_shape} | starts)
    process = process._broadcast(batch)
    noise = stored(jax.random.normal(key, (*batch, len(which) + 1, process.N), process.dtype))

    def paths(inputs: tuple[Any, ...]) -> Solution:
        which, process, steps, x0, noise = inputs
        noise = jnp.moveaxis(noise, -2, 0)
        G, W, verdicts = process._evolve(steps, noise=True)
        status = first_failure(
            process._validity(),
            (~jnp.isfinite(steps).all(axis=-1), Status.NOT_FINITE),
            ((steps < 0).any(axis=-1), Status.NOT_POSITIVE),
            verdicts.max(axis=-1),
        )
        if x0 is None:
            S = process._covariance(method)
            W = jnp.concatenate([W, S.value[..., None, :, :]], axis=-3)
            status = first_failure(S.status, status)
        else:
            status = first_failure((~jnp.isfinite(x0).all(axis=-1), Status.NOT_FINITE), status)
        G, roots = jnp.moveaxis(G, -3, 0), jnp.moveaxis(mx.semidefinite_root(W), -3, 0)
        x0 = mx.apply(roots[-1], noise[0]) if x0 is None else x0

        def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            x = mx.apply(G[step[0]], x) + mx.apply(roots[step[0]], step[1])
            return x, x

        return exact(jnp.moveaxis(lax.scan(advance, x0, (which, noise[1:]))[1], 0, -2), status)

    x0 = None if x0 is None else jnp.broadcast_to(x0, (*batch, process.N))
    return isolated(
        paths, (which, process, jnp.broadcast_to(steps, batch + steps.shape), x0, noise)
    )
