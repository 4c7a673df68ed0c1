"""jaxou against itself: gradients, latency, growth with size, slow items, and long sweeps."""

import os
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
import scipy.linalg
import scipy.optimize

import jaxou
from benchmarks import peers
from benchmarks.ratios import Row, batch_size, stable_batch
from benchmarks.timing import best_of, once, peak_megabytes
from jaxou.sweeping.plan.chunks import Plan
from jaxou.sweeping.run import parse_memory


def _process(kind: str, N: int, count: int) -> jaxou.OUProcess:
    rng = np.random.default_rng(0)
    if kind == "dense":
        return jaxou.OUProcess(*stable_batch(N, count))
    if kind == "chain":
        return jaxou.SpinChain(N, rng.uniform(0.05, 0.45, count), rng.uniform(-1.5, 1.5, count))
    return jaxou.RLNetwork(rng.uniform(1, 10, (count, N + 1)))


def _total(process: jaxou.OUProcess) -> Any:
    return process.entropy_production().sum()


def gradient(kind: str, N: int, count: int) -> Row:
    process = _process(kind, N, count)
    alone, both = jax.jit(_total), jax.jit(jax.value_and_grad(_total))
    times = best_of([lambda: alone(process), lambda: both(process)], 15)
    return {"value": times[1] / times[0], "unit": "× Φ alone"}


def phi_against_solve(N: int) -> Row:
    B, D = jax.device_put(stable_batch(N, batch_size(N)))
    process = jaxou.OUProcess(B, D)
    solve, phi = best_of([lambda: jaxou.solve_lyapunov(B, D), process.entropy_production], 15)
    return {"value": phi / solve, "unit": "× the solve"}


def first_solve(call: str) -> Row:
    """The worst of several new shapes, once JAX itself has started."""
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    seconds = []
    for N in (2, 3, 7, 20, 100):
        a, q = stable_batch(N, 3)
        a, q = {"plain": (a[0], q[0]), "refused": (0 * a[0], q[0]), "shared": (a, q[0])}[call]
        seconds.append(once(lambda a=a, q=q: jaxou.solve_lyapunov(a, q, full_output=True))[0])
    return {"value": max(seconds), "unit": "s", "note": f"median {np.median(seconds):.2g} s"}


def second_core(N: int) -> Row:
    """One call, with all threads of the process on one core and on two in turn."""
    inputs = jax.device_put(stable_batch(N, 4 * batch_size(N)))
    cores, results = sorted(os.sched_getaffinity(0)), {}

    def on(count: int) -> float:
        for thread in psutil.Process().threads():
            os.sched_setaffinity(thread.id, cores[:count])
        seconds, results[count] = once(lambda: jaxou.solve_lyapunov(*inputs, full_output=True))
        return seconds

    one, two = np.array([(on(1), on(2)) for _ in range(25)])[1:].T
    if not all(map(np.array_equal, results[1], results[2])):
        raise AssertionError("the bits depend on the cores")
    return {"value": float(np.median(one / two)), "unit": "× as fast as one"}


def latency_against_scipy() -> Row:
    (a,), (q,) = stable_batch(4, 1)
    solvers = jaxou.solve_lyapunov, scipy.linalg.solve_continuous_lyapunov
    # A plain call reads the status, so it has waited for the result.
    timers = [timeit.Timer(lambda solve=solve: solve(a, q)) for solve in solvers]
    times = [[timer.repeat(50, 1) for timer in timers] for _ in range(20)]
    ours, theirs = 1e3 * np.median(times, axis=(0, 2))
    note = f"{ours:.2g} ms and {theirs:.2g} ms"
    return {"value": ours / theirs, "unit": "× SciPy's time", "note": note}


def latency(kind: str) -> Row:
    """From NumPy arrays or plain numbers to a checked result."""
    (a,), (q,) = stable_batch(4, 1)
    calls: dict[str, Callable[[], Any]] = {
        "dense": lambda: jaxou.OUProcess(a, q).entropy_production(),
        "chain": lambda: jaxou.SpinChain(10, 0.4, 0.5).entropy_production(),
    }
    return {
        "value": 1e3 * float(np.median([once(calls[kind])[0] for _ in range(500)])),
        "unit": "ms",
    }


def growth(kind: str, N: int, count: int) -> Row:
    """Φ with its gradient, at ten times the size."""
    both = jax.jit(jax.value_and_grad(_total))
    processes = [_process(kind, size, count) for size in (N, 10 * N)]
    small, large = best_of([lambda p=p: both(p) for p in processes], 3)
    note = f"{small:.2g} s and {large:.2g} s; peak memory {peak_megabytes():.0f} MB"
    return {"value": large / small, "unit": "× the time", "note": note}


def slow_items() -> Row:
    a, q = stable_batch(8, 20_000)
    mixed = a.copy()
    mixed[5000] = np.diag(np.logspace(-12, 0, 8))
    mixed[10_000] -= (0.2 - 1e-9) * np.eye(8)
    mixed[15_000] *= -1
    processes = [jaxou.OUProcess(B, q) for B in (a, mixed)]
    plain, slowed = best_of([lambda p=p: p.covariance(full_output=True) for p in processes], 7)
    return {"value": slowed / plain, "unit": "× the time"}


def refined_items() -> Row:
    a, q = stable_batch(8, 4000)
    batches = [jax.device_put((B, q)) for B in (a, a - (0.2 - 1e-9) * np.eye(8))]
    plain, refined = best_of([lambda x=x: jaxou.solve_lyapunov(*x) for x in batches], 7)
    return {"value": refined / plain, "unit": "× the time"}


def long_sweep(points: float) -> Row:
    side = round((points / 127) ** 0.5)
    grid = {
        "N": range(2, 129),
        "K": np.linspace(0.05, 0.45, side),
        "V": np.linspace(-1.5, 1.5, side),
    }
    plan = Plan(jaxou.SpinChain, grid, "entropy_production", (), "auto", parse_memory(None))
    compiling, _ = once(lambda: plan.compute(next(plan.chunks()), jax.local_devices()[0]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sweep.zarr"
        seconds, _ = once(
            lambda: jaxou.sweep(jaxou.SpinChain, grid, store=path, progress=False).attrs
        )
    note = f"after {compiling:.1f} s to compile; peak memory {peak_megabytes():.0f} MB"
    return {"value": seconds, "unit": "s", "note": note}


def minimum_against_scipy() -> Row:
    """The RL network of 64 loops between ends at 1 and 10, from a linear profile."""
    T0 = np.linspace(1, 10, 65)

    def ours() -> float:
        return jaxou.extremal_profile(jaxou.RLNetwork, T0, pinned=[0, -1]).entropy_production

    def phi(inner: np.ndarray) -> float:
        matrices = peers.rl_matrices(np.array([[1, *inner, 10]]))
        return peers.entropy_production(peers.scipy_loop, *matrices)[0]

    first, best = once(ours)
    options = {"maxfun": 10**6}  # the default limit would stop it far from the minimum
    peer, result = once(
        lambda: scipy.optimize.minimize(
            phi, T0[1:-1], method="L-BFGS-B", bounds=[(1e-3, None)] * 63, options=options
        )
    )
    if not best <= result.fun * (1 + 1e-12):
        raise AssertionError(f"SciPy found {result.fun}, and jaxou only {best}")
    (seconds,) = best_of([ours])
    note = (
        f"{seconds:.3f} s for 16 starts to Φ = {best:.10f}, after {first - seconds:.1f} s to "
        f"compile; SciPy {peer:.0f} s for one start to {result.fun:.10f}"
    )
    return {"value": peer / seconds, "unit": "× SciPy's speed", "note": note}


def large_minimum() -> Row:
    seconds, result = once(
        lambda: jaxou.extremal_profile(jaxou.RLNetwork, np.linspace(1, 10, 501), pinned=[0, -1])
    )
    if not result.converged:
        raise AssertionError(result.message)
    return {"value": seconds, "unit": "s", "note": "compilation included"}
