"""What is measured. This file loads no numerical library, so a case can pin its cores first."""

from typing import Any, NamedTuple


class Case(NamedTuple):
    title: str
    function: str
    arguments: tuple[Any, ...] = ()
    cores: tuple[int, ...] = (1,)
    portable: bool = False


BOTH = (1, 2)

_FIRST_CALLS: list[tuple[Any, ...]] = [
    *(("dense Φ", "dense", N) for N in (4, 100)),
    ("chain Φ", "chain", 10**5),
    ("network Φ", "network", 500),
    *((f"dense Φ by {name}", "dense", 12, name) for name in ("schur", "kronecker")),
    *(
        (f"{kind} Φ under {call}", kind, 100, "auto", call)
        for call in ("grad", "jit")
        for kind in ("dense", "chain", "network")
    ),
    ("dense Φ of an unstable B", "dense", 100, "auto", "unstable"),
]

CASES = [
    *(Case(f"dense Lyapunov, N = {2**k}", "ratios.dense", (2**k,), BOTH) for k in range(1, 9)),
    Case("chain Φ, N = 100", "ratios.chain", (), BOTH),
    Case("chain Φ, all N from 2 to 128", "ratios.chain_all_sizes", (), BOTH),
    Case("network Φ, N = 64", "ratios.network", (), BOTH),
    *(Case(f"schur, N = {2**k}", "ratios.dense", (2**k, "schur"), BOTH) for k in range(3, 8)),
    *(Case(f"portable, N = {N}", "ratios.dense", (N,), portable=True) for N in (2, 8, 32, 128)),
    *(Case(f"second core, N = {2**k}", "costs.second_core", (2**k,), (2,)) for k in range(1, 9)),
    Case("gradient, dense, N = 8", "costs.gradient", ("dense", 8, 4000)),
    Case("gradient, dense, N = 64", "costs.gradient", ("dense", 64, 50)),
    Case("gradient, network, N = 64", "costs.gradient", ("network", 64, 10_000)),
    Case("gradient, chain, N = 100", "costs.gradient", ("chain", 100, 4000)),
    *(
        Case(f"first call, solve_lyapunov{title}", "costs.first_solve", (call,))
        for title, call in [("", "plain"), (", refused", "refused"), (", shared q", "shared")]
    ),
    *(
        Case(f"first call, {title}, N = {N}", "costs.first_call", (kind, N, *options), BOTH)
        for title, kind, N, *options in _FIRST_CALLS
    ),
    Case("repeated call, solve_lyapunov, N = 4", "costs.latency_against_scipy"),
    Case("repeated call, dense Φ, N = 4", "costs.latency", ("dense",)),
    Case("repeated call, chain Φ, N = 10", "costs.latency", ("chain",)),
    Case("growth, chain, N = 10⁵ to 10⁶", "costs.growth", ("chain", 10**5, 1)),
    Case("growth, network, N = 200 to 2000", "costs.growth", ("network", 200, 16)),
    Case("three slow items among 20,000, N = 8", "costs.slow_items"),
    Case("every item refined, N = 8", "costs.refined_items"),
    Case("sweep of 10⁷ chain points to a store", "costs.long_sweep", (1e7,), (2,)),
    Case("sweep of 10⁸ chain points to a store", "costs.long_sweep", (1e8,), BOTH),
    Case("minimum, N = 64", "costs.minimum_against_scipy"),
    Case("minimum, N = 500", "costs.large_minimum", (), (2,)),
]
