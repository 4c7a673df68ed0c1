"""jaxou's public functions, with their checks on, against the peers on the same inputs."""

import importlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxou
from benchmarks import peers
from benchmarks.timing import best_of, once, peak_megabytes
from jaxou.base import runtime

Row = dict[str, Any]


def stable_batch(N: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian matrices scaled by 1/√N and shifted to a gap of 0.2, and positive right sides."""
    rng = np.random.default_rng(N)
    a, root = rng.normal(size=(2, count, N, N)) / np.sqrt(N)
    a += (0.2 - np.linalg.eigvals(a).real.min(axis=1))[:, None, None] * np.eye(N)
    return a, root @ root.mT + np.eye(N)


def batch_size(N: int) -> int:
    return int(np.clip(4e6 / N**2.5, 4, 100_000)) * (1 if runtime.on_cpu() else 32)


def compare(
    ours: Callable[[], Any],
    count: int,
    theirs: Mapping[str, Callable[[], np.ndarray]],
    sample: Callable[[Any], np.ndarray],
) -> Row:
    """Times per item. The peers run on the first items, which `sample` picks from our result."""
    first, result = once(ours)
    row: Row = {"memory_MB": peak_megabytes(), "disagreement": 0.0}
    mine = sample(result)
    for name, function in theirs.items():
        difference = abs(function() - mine).max() / abs(mine).max()
        if not difference < 1e-9:
            raise AssertionError(f"jaxou and {name} differ by {difference:.1e}")
        row["disagreement"] = max(row["disagreement"], float(difference))
    seconds, *others = best_of([ours, *theirs.values()])
    row["peers"] = {name: time / mine.shape[0] for name, time in zip(theirs, others, strict=True)}
    row |= {"seconds": seconds / count, "compile": max(first - seconds, 0)}
    if isinstance(result, jaxou.Solution):
        if result.status.any():
            raise AssertionError("jaxou failed on some items")
        row["error"] = float(result.residual.max())
    return row


def dense(N: int, method: Any = "auto") -> Row:
    count = batch_size(N) if method == "auto" else max(batch_size(N) // 8, 2)
    a, q = stable_batch(N, count)
    few = max(2, batch_size(N) // 40)
    solvers = peers.PEERS if method == "auto" else {"JAX": peers.jax_vmap}
    if method == "auto" and N > 64:  # it takes seconds for one item there
        solvers = {name: solver for name, solver in solvers.items() if name != "JAX"}
    inputs = jax.block_until_ready(jax.device_put((a, q)))
    ours = partial(jaxou.solve_lyapunov, *inputs, method=method, full_output=True)
    row = compare(
        ours,
        count,
        {name: partial(solver, a[:few], q[:few]) for name, solver in solvers.items()},
        lambda solution: np.asarray(solution.value[:few]),
    )
    if method == "auto" and N >= 8:
        host = np.random.default_rng(0).normal(size=(768, 768))
        x, product = jax.device_put(host), jax.jit(lambda x: x @ x)
        seconds, *gemm = best_of([ours, lambda: product(x), lambda: host @ host])
        rate = 2 * len(host) ** 3 / min(gemm)
        row["gemm_fraction"] = count * doubling_flops(a[:few]) / seconds / rate
    return row


def doubling_flops(a: np.ndarray) -> float:
    """The least work that doubling needs for one item, if it knew the best shift.

    That is an inverse, a product and a half for the first term, two and a half for each step but
    the first, which needs no squaring, and one for the check. Symmetry saves the halves.
    """
    values, shifts = np.linalg.eigvals(a)[..., None], np.geomspace(0.1, 10, 100)
    radius = abs((values - shifts) / (values + shifts)).max(axis=1).min(axis=1)
    steps = np.ceil(np.log2(np.log(np.finfo(float).eps) / (2 * np.log(radius)))).mean()
    return 2 * a.shape[-1] ** 3 * (2.5 + 2.5 * steps)


def _phi_peers(B: Callable[[], Any]) -> dict[str, Callable[[], np.ndarray]]:
    matrices = B()  # built outside the clock, in the peers' favour
    return {
        k: partial(peers.entropy_production, f, *matrices)
        for k, f in peers.PEERS.items()
        if k != "JAX"
    }


def couplings(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.uniform(0.05, 0.45, count), rng.uniform(-1.5, 1.5, count)


def chain() -> Row:
    K, V = couplings(10_000)
    return compare(
        lambda: jaxou.SpinChain(100, K, V).entropy_production(full_output=True),
        len(K),
        _phi_peers(lambda: (peers.chain_friction(100, K[:16], V[:16]), None)),
        lambda solution: np.asarray(solution.value[:16]),
    )


def chain_all_sizes() -> Row:
    """One item is all 127 sizes at one (K, V)."""
    importlib.import_module("xarray")  # loading it is not compilation
    K, V = couplings(10_000)
    sizes = range(2, 129)
    by_size = [_phi_peers(lambda N=N: (peers.chain_friction(N, K[:2], V[:2]), None)) for N in sizes]
    return compare(
        lambda: jaxou.sweep(jaxou.SpinChain, {"N": sizes}, points={"K": K, "V": V}, progress=False),
        len(K),
        {k: lambda k=k: np.array([size[k]() for size in by_size]).T for k in by_size[0]},
        lambda result: result["entropy_production"].values[:2],
    )


def network() -> Row:
    T = np.random.default_rng(0).uniform(1, 10, (20_000, 65))
    on_device = jax.block_until_ready(jax.device_put(T))
    return compare(
        lambda: jaxou.RLNetwork(on_device).entropy_production(full_output=True),
        len(T),
        _phi_peers(lambda: peers.rl_matrices(T[:40])),
        lambda solution: np.asarray(solution.value[:40]),
    )
