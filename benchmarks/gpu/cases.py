"""The work that is counted and checked: a function, its inputs, and the arithmetic it needs."""

import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxou
from benchmarks.ratios import couplings, doubling_flops, stable_batch

_SITE = 45  # operations for one site at one node of the chain's quadrature
_NODES = 16  # of the coarsest rule
_DISTINCT = 2**20  # entries of the dense inputs, which then repeat: eigenvalues are slow to get


class Work(NamedTuple):
    function: Callable[..., Any]
    """Gives a `Solution` or a dictionary with a "status", and perhaps gradients beside it."""
    arguments: tuple[Any, ...]
    flops: float


class Budget(NamedTuple):
    launches: int
    waits: int
    moved: float
    """Bytes over those of the inputs and the outputs."""


class Case(NamedTuple):
    make: Callable[[int], Work]
    """From a number of items."""
    items: int
    budget: Budget | None = None


def _matrices(N: int, items: int) -> tuple[np.ndarray, np.ndarray, float]:
    a, q = stable_batch(N, min(items, 4 * _DISTINCT // N**2))
    flops = items * doubling_flops(a[:16])
    return np.resize(a, (items, N, N)), np.resize(q, (items, N, N)), flops


def _with_gradient(model: Callable[..., Any]) -> Callable[..., Any]:
    def total(parameters: tuple[Any, ...]) -> Any:
        solution = model(*parameters).entropy_production(full_output=True)
        return solution.value.sum(), solution

    return lambda *parameters: jax.grad(total, has_aux=True)(parameters)[::-1]


def _phi(model: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *parameters: model(*parameters).entropy_production(full_output=True)


def lyapunov(N: int, items: int) -> Work:
    a, q, flops = _matrices(N, items)
    return Work(partial(jaxou.solve_lyapunov, full_output=True), (a, q), flops)


def sylvester_of_jax(N: int, method: str, items: int) -> Work:
    """The peer. It gives no status, and makes no check but that of the eigenvalues' sums."""
    a, q, flops = _matrices(N, items)
    solve = jax.vmap(partial(jax.scipy.linalg.solve_sylvester, method=method))
    return Work(lambda a, q: solve(a, a.mT, q), (a, q), flops)


def dense(N: int, gradient: bool, items: int) -> Work:
    B, D, flops = _matrices(N, items)
    if gradient:
        return Work(_with_gradient(jaxou.OUProcess), (B, D), 2 * flops + items * 24 * N**3)
    return Work(_phi(jaxou.OUProcess), (B, D), flops + items * 8 * N**3)


def chain(N: int, gradient: bool, items: int) -> Work:
    function = (_with_gradient if gradient else _phi)(partial(jaxou.SpinChain, N))
    return Work(function, couplings(items), items * N * _NODES * _SITE * (3 if gradient else 1))


def all_sizes(N: int, items: int) -> Work:
    def function(K: Any, V: Any) -> Any:
        return jaxou.SpinChain(N, K, V)._entropy_production_by_size(range(2, N + 1))

    return Work(function, couplings(items), items * N * _NODES * _SITE)


def ring(N: int, items: int) -> Work:
    return Work(_phi(partial(jaxou.SpinRing, N)), couplings(items), items * 4 * N)


def network(model: Callable[..., Any], N: int, gradient: bool, items: int) -> Work:
    T = np.random.default_rng(0).uniform(1, 10, (items, N + 1))
    function = (_with_gradient if gradient else _phi)(model)
    return Work(function, (T,), items * (13 if gradient else 6) * N**2)


def heat(N: int, items: int) -> Work:
    T = np.random.default_rng(0).uniform(1, 10, (items, N + 1))
    return Work(
        lambda T: jaxou.RLNetwork(T).heat_currents(full_output=True), (T,), items * 3 * N**2
    )


def sweep_chunk(items: int) -> Work:
    """The middle chunk, as it is planned for a quarter of an A100's memory, or some of it."""
    from jaxou.sweeping.plan.chunks import Plan

    spec = tomllib.loads((Path(__file__).parents[2] / "sweeps" / "chain.toml").read_text())
    grid = {"N": range(spec["grid"]["N"]["start"], spec["grid"]["N"]["stop"] + 1)}
    grid |= {name: np.linspace(**spec["grid"][name]) for name in "KV"}
    with mock.patch("jaxou.base.runtime.on_cpu", return_value=False):
        plan = Plan(jaxou.SpinChain, grid, spec["observables"], spec["gradients"], "auto", 10**10)
    chunks, N = list(plan.chunks()), max(grid["N"])
    index = plan.grid.indices(chunks[len(chunks) // 2].block)
    index = {name: i[:: max(len(i) // items, 1)][:items] for name, i in index.items()}
    case = plan.cases.all[-1]
    inputs = np.int32(N), *plan.inputs(plan.buckets[case], case, index, len(index["K"]))
    return Work(plan._programs[case]._function, inputs, len(index["K"]) * N * _NODES * _SITE * 3)


_DENSE = {2: 2**20, 3: 2**20, 4: 2**20, 8: 2**20, 16: 2**16, 32: 2**14}
_VALUE, _GRADIENT = Budget(12, 1, 3), Budget(20, 2, 5)
_BOTH = [("", False, _VALUE), (" and gradient", True, _GRADIENT)]

PEERS = {
    f"JAX's solve_sylvester by {method}, N = {N}": Case(partial(sylvester_of_jax, N, method), items)
    for N, items in {2: 2**20, 8: 2**20, 32: 2**14, 128: 2**10}.items()
    for method in ("schur", "eigen")
}

CASES = {
    **{
        f"dense Lyapunov, N = {N}": Case(partial(lyapunov, N), items, _VALUE)
        for N, items in _DENSE.items()
    },
    **{
        f"dense Φ{words}, N = {N}": Case(partial(dense, N, gradient), items, budget)
        for words, gradient, budget in _BOTH
        for N, items in _DENSE.items()
    },
    **{
        f"chain Φ{words}, N = 100": Case(partial(chain, 100, gradient), 2**20, budget)
        for words, gradient, budget in _BOTH
    },
    "chain Φ, all N from 2 to 128": Case(partial(all_sizes, 128), 2**16, _VALUE),
    **{
        f"{name} network Φ{words}, N = 64": Case(
            partial(network, model, 64, gradient), 2**20, budget
        )
        for words, gradient, budget in _BOTH
        for name, model in {"RL": jaxou.RLNetwork, "RC": jaxou.RCNetwork}.items()
    },
    "RL network heat, N = 64": Case(partial(heat, 64), 2**20, _VALUE),
    "a chunk of sweeps/chain.toml": Case(sweep_chunk, 2**20, Budget(40, 2, 5)),
    "ring Φ, N = 100": Case(partial(ring, 100), 2**20, Budget(8, 0, 3)),
    "portable Lyapunov, N = 128": Case(partial(lyapunov, 128), 2**10),
}
