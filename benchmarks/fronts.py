"""`jaxou.optimize` against a loop over SciPy's SLSQP, and small searches in a row."""

import functools
import time
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxou
from benchmarks.ratios import Row
from benchmarks.timing import best_of, once

N, STARTS = 8, 16
K = np.diag(np.geomspace(1, 30, N))
PAIRS = np.triu_indices(N, 1)
LIMITS = np.geomspace(1, 1000, 32)


def stirred(J: jnp.ndarray) -> jaxou.OUProcess:
    """B = (1 + A) K with D = 1, where A is antisymmetric with the 28 couplings J."""
    A = jnp.zeros((N, N)).at[PAIRS].set(J)
    return jaxou.OUProcess((np.eye(N) + A - A.T) @ K, np.eye(N))


def ours() -> jaxou.Optimum:
    start, constraints = {"J": np.zeros(len(PAIRS[0]))}, {"entropy_production": (None, LIMITS)}
    return jaxou.optimize(stirred, start, "relaxation_time", constraints=constraints, starts=STARTS)


@functools.lru_cache(maxsize=64)  # the objective and the constraint share their solves
def _by_scipy(couplings: bytes) -> tuple[float, float]:
    one, A = np.eye(N), np.zeros((N, N))
    A[PAIRS] = np.frombuffer(couplings)
    B = (one + A - A.T) @ K
    S = scipy.linalg.solve_continuous_lyapunov(B, 2 * one)
    X = scipy.linalg.solve_continuous_lyapunov(B, S)
    return 2 * np.trace(np.linalg.solve(S, X)) / N, (B * (B @ S - one)).sum()


def slsqp(limit: float, rng: np.random.Generator) -> float:
    """The least time from each random start that ends within the limit on Φ."""

    def room(J: np.ndarray) -> float:
        return 1 - _by_scipy(J.tobytes())[1] / limit

    times = [np.inf]
    for start in rng.normal(size=(STARTS, len(PAIRS[0]))):
        start *= np.sqrt(limit / _by_scipy(start.tobytes())[1])
        found = scipy.optimize.minimize(
            lambda J: _by_scipy(J.tobytes())[0],
            start,
            method="SLSQP",
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-10, "maxiter": 1000},
        )
        times += [found.fun] * bool(room(found.x) > -1e-9)
    return min(times)


def against_slsqp(every: int = 1, clock: Callable[[], float] = time.perf_counter) -> Row:
    """The fastest relaxation at 32 limits on Φ. SciPy may take only `every` few of them."""
    rng, times = np.random.default_rng(0), [clock()]
    for _ in range(2):
        front = ours()
        times.append(clock())
    chosen = np.arange(every // 2, len(LIMITS), every)
    peer = np.array([slsqp(limit, rng) for limit in LIMITS[chosen]])
    first, seconds, looped = np.diff([*times, clock()]) * [1, 1, len(LIMITS) / len(chosen)]
    excess = front.value[chosen] / peer - 1
    if not front.converged.all() or excess.max() > 1e-9:
        raise AssertionError(f"{front}\nis worse than SciPy's by {excess}")
    note = (
        f"{seconds:.1f} s, after {first - seconds:.1f} s to compile; SciPy {looped:.0f} s. Our "
        f"values over its, less 1: {excess.min():.0e} to {excess.max():.0e}"
    )
    return {"value": looped / seconds, "unit": "× SciPy's speed", "note": note}


def small_search() -> Row:
    """The least Φ of 14 RL loops between pinned ends, once it is compiled."""
    search = functools.partial(
        jaxou.extremal_profile, jaxou.RLNetwork, np.linspace(1, 10, 15), pinned=[0, -1]
    )
    once(search)
    return {"value": 1e3 * best_of([search], rounds=30)[0], "unit": "ms", "note": "16 starts"}
