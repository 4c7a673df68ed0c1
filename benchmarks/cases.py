"""What is measured. This file loads no numerical library, so a case can pin its cores first."""

from typing import Any, NamedTuple


class Case(NamedTuple):
    title: str
    function: str
    arguments: tuple[Any, ...] = ()
    cores: tuple[int, ...] = (1,)
    portable: bool = False


BOTH = (1, 2)
_SIZES = (2, 4, 8, 16, 32, 64, 256)

# With the limit in seconds on a machine that imports JAX and runs a trivial jit in 0.6 s.
FIRST_CALLS = {
    "Φ": 0.12,
    "covariance": 0.12,
    "chain Φ": 0.2,
    "network Φ": 0.2,
    "the error for an unstable B": 0.25,
    "the slowest other observable": 0.5,
    "sample": 0.5,
    "jit(grad(Φ))": 0.8,
    "hessian(Φ)": 2,
    "Φ in a loop over ten sizes": 1,
    "the README's extremal_profile": 3,
    "jaxou analyze": 1,
}

CASES = [
    *(Case(f"dense Lyapunov, N = {2**k}", "ratios.dense", (2**k,), BOTH) for k in range(1, 9)),
    Case("chain Φ, N = 100", "ratios.chain", (), BOTH),
    Case("chain Φ, all N from 2 to 128", "ratios.chain_all_sizes", (), BOTH),
    Case("network Φ, N = 64", "ratios.network", (), BOTH),
    *(Case(f"schur, N = {2**k}", "ratios.dense", (2**k, "schur"), BOTH) for k in range(3, 8)),
    *(Case(f"portable, N = {N}", "ratios.dense", (N,), portable=True) for N in (2, 8, 32, 128)),
    *(Case(f"second core, N = {2**k}", "costs.second_core", (2**k,), (2,)) for k in range(1, 9)),
    *(Case(f"Φ against its solve, N = {N}", "costs.phi_against_solve", (N,)) for N in _SIZES),
    Case("gradient, dense, N = 8", "costs.gradient", ("dense", 8, 4000)),
    Case("gradient, dense, N = 64", "costs.gradient", ("dense", 64, 50)),
    Case("gradient, network, N = 64", "costs.gradient", ("network", 64, 10_000)),
    Case("gradient, chain, N = 100", "costs.gradient", ("chain", 100, 4000)),
    *(
        Case(f"first call, solve_lyapunov{title}", "costs.first_solve", (call,))
        for title, call in [("", "plain"), (", refused", "refused"), (", shared q", "shared")]
    ),
    *(Case(f"first call, {name}", "first_calls.measure", (name,), (2,)) for name in FIRST_CALLS),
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
    *(
        Case(f"disorder average, N = {N}", "averages.disorder", (N, draws), (2,))
        for N, draws in [(2, 10**7), (8, 10**6), (32, 10**5)]
    ),
    Case("disorder average of a NumPy model, N = 8", "averages.disorder", (8, 20_000, True)),
    Case("memory of an average over 10⁶ draws", "averages.memory", (10**6,), (2,)),
    Case("memory of an average over 10⁸ draws", "averages.memory", (10**8,), (2,)),
    Case("Φ and heat, 20,000 profiles, N = 24", "baths.profiles", (), BOTH),
    Case("heat of a 32 × 32 crystal", "baths.heat_against_phi", (), (2,)),
    *(Case(f"{goal}imum, 400 baths", "baths.search", (goal,), (2,)) for goal in ("min", "max")),
    Case("repeated search, RL network, N = 14", "fronts.small_search"),
    Case("front of 32 points, 28 couplings", "fronts.against_slsqp", (8,)),
    Case("generating function, N = 8", "currents.generating_function", (), BOTH),
    Case("variance against Φ, N = 8", "currents.variance_against_phi"),
]
