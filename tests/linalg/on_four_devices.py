"""The checks of test_sharding.py. JAX fixes the number of devices when it starts."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxou
from jaxou.process.observables.declaration import OBSERVABLES

jax.config.update("jax_num_cpu_devices", 4)

MESH = jax.make_mesh((4,), ("items",), axis_types=(AxisType.Explicit,))
ITEMS, FAILED = P("items"), 5

rng = np.random.default_rng(0)
B, D = rng.normal(size=(8, 3, 3)) / 3 + 2 * np.eye(3), np.diag([1.0, 2, 3])
K, T = np.linspace(0.1, 0.4, 8), rng.uniform(1, 2, (8, 4))
ROWS = rng.uniform(0, 1, (8, 3)) + np.array([3, 0, 0])
B[FAILED], K[FAILED], T[FAILED], ROWS[FAILED] = -B[FAILED], 2, -1, -ROWS[FAILED]

# Each has a parameter that all items share, and one item with no stationary state.
MODELS = {
    "odd": (lambda x: jaxou.OUProcess(x, 1, np.resize([1, -1], len(D))), B),
    "general": (partial(jaxou.OUProcess, D=D), B),
    "chain": (partial(jaxou.SpinChain, 3, V=0.5), K),
    "ring": (partial(jaxou.SpinRing, 3, V=0.5), K),
    "RC": (jaxou.RCNetwork, T),
    "RL": (jaxou.RLNetwork, T),
    "cyclic": (partial(jaxou.CyclicProcess, D_row=[1.0, 0, 0]), ROWS),
}


def spread(x, spec=ITEMS, mesh=MESH):
    return jax.device_put(x, NamedSharding(mesh, spec))


def by_hand(function):
    return jax.shard_map(function, mesh=MESH, in_specs=ITEMS, out_specs=ITEMS)


def slope(function):
    return jax.grad(lambda x: jnp.nansum(function(x).real))


def with_slope(function):
    return lambda x: (function(x), slope(function)(x))


def collectives(program):
    pattern = r"all-gather|all-reduce|all-to-all|reduce-scatter|collective-\w+"
    return set(re.findall(pattern, program.as_text()))


def assert_same(results, expected):
    for result, wanted in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
        np.testing.assert_allclose(np.asarray(result), np.asarray(wanted), rtol=1e-11, atol=1e-13)


def assert_split(function, arguments, expected):
    """No device hears from another, and each keeps a quarter of every result."""
    program = jax.jit(function).lower(*arguments).compile()
    assert not collectives(program)
    results = program(*arguments)
    assert all(4 * x.addressable_data(0).size == x.size for x in jax.tree.leaves(results))
    assert_same(results, expected)


def assert_both_ways(function, x):
    expected = jax.jit(function)(x)
    assert_split(by_hand(function), [spread(x)], expected)
    assert_split(function, [spread(x)], expected)
    return expected


def entropy_production(*names):
    for model, x in map(MODELS.get, names):
        phi, _ = assert_both_ways(with_slope(lambda x, f=model: f(x).entropy_production()), x)
        assert np.flatnonzero(np.isnan(phi)).tolist() == [FAILED]


def solvers():
    def solve(a):
        return (
            jaxou.solve_lyapunov(a, D)
            + jaxou.solve_sylvester(D + 5j, a, D).imag
            + jaxou.solve_discrete_lyapunov(D / 5, a)
        )

    assert_both_ways(with_slope(solve), B)


def other_results():
    def results(x):
        process = jaxou.OUProcess(x, D)
        moved = process.transform(D + 1)
        return process.status(), moved.covariance(), process.spectrum(), process.green([1, 2])

    assert_both_ways(results, B)

    def sample(x):
        return jaxou.OUProcess(x, D).sample(jax.random.key(0), [0, 1], full_output=True)

    assert_split(sample, [spread(B)], sample(B))


def every_kind_of_derivative_can_be_traced():
    """Types are what goes wrong under shard_map, and tracing checks them."""
    examples = {
        "t": [1, 2],
        "s": 0.5,
        "k": -0.25,
        "part": [0],
    }

    def trace(name, observable, order):
        model, x = MODELS[name]
        arguments = {key: examples[key] for key in OBSERVABLES[observable].required}

        def function(x):
            return getattr(model(x), observable)(**arguments)

        for _ in range(order):
            function = slope(function)
        assert jax.jit(by_hand(function)).trace(spread(x)).out_info.shape == x.shape

    for observable in ["correlation_at", "hermitian_form", "fdr_spectrum", "spectral_gap"]:
        for name in ["general", "RL", "cyclic"]:
            trace(name, observable, 1)
    for name, order in [("general", 2), ("RC", 2), ("chain", 3), ("odd", 2)]:
        trace(name, "entropy_production", order)
    for observable in ["asymmetry_index", "generating_function", "transfer_entropy"]:
        trace("general", observable, 1)


def without_jit():
    stable = np.delete(B, FAILED, axis=0)[:4]
    S = np.array([scipy.linalg.solve_continuous_lyapunov(m, 2 * D) for m in stable])

    def covariance(x):
        return jaxou.OUProcess(x, D).covariance()

    assert_same(covariance(spread(stable)), S)
    assert_same(by_hand(covariance)(spread(stable)), S)
    assert_same(jaxou.SpinRing(3, spread(K), 0.5).D, np.broadcast_to(np.eye(3), (8, 3, 3)))
    with pytest.warns(jaxou.SolveWarning, match="1 UNSTABLE"):
        covariance(spread(B))
    with pytest.raises(ValueError, match=r"the process has \(8,\), x has \(4,\)"):
        jaxou.OUProcess(spread(B), D).log_density(np.ones((4, 3)))
    with jax.set_mesh(MESH):
        gradient = slope(covariance)(spread(stable))
    adjoints = [scipy.linalg.solve_continuous_lyapunov(m.T, np.ones((3, 3))) for m in stable]
    assert_same(gradient, -2 * np.array(adjoints) @ S)


def other_layouts():
    square = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Explicit,) * 2)
    times, V = np.arange(4.0), np.array([0.1, 0.2])

    def green(K, t):
        return jaxou.SpinRing(3, K, 0.5).green(t)

    def phi(K, V):
        return jaxou.SpinChain(3, K, V).entropy_production(full_output=True)

    assert_split(green, [spread(K, P("a"), square), spread(times, P("b"), square)], green(K, times))
    assert_split(green, [0.3, spread(times)], green(0.3, times))
    grid = [spread(K[:, None], P("a"), square), spread(V, P("b"), square)]
    assert_split(phi, grid, phi(K[:, None], V))
    assert_split(phi, [spread(K, P(("a", "b")), square), 0.5], phi(K, 0.5))
    assert_same(phi(spread(K, P("b"), square), 0.5), phi(K, 0.5))
    with jax.set_mesh(MESH):
        mapped = jax.jit(jax.vmap(phi, (0, None))).lower(spread(K), 0.5).compile()
        assert not re.search(r"f64\S* all-gather", mapped.as_text())  # JAX 0.8 gathers flags
        assert_same(mapped(spread(K), 0.5), phi(K, 0.5))
    # Rows on different devices have to be gathered.
    a = np.diag([1.0, 2, 4, 8])
    assert_same(jaxou.solve_lyapunov(spread(a), np.eye(4)), np.linalg.inv(2 * a))


def a_model_for_one_point():
    def beads(T):
        return jaxou.OUProcess([[2, -1], [-1, 2]], T[:, None] * jnp.eye(2))

    def phi(T):
        return jax.vmap(beads)(T).entropy_production()

    pairs = abs(T[:, :2])
    expected = np.diff(pairs)[:, 0] ** 2 / (4 * pairs.prod(axis=1))
    assert_split(by_hand(phi), [spread(pairs)], expected)
    with jax.set_mesh(MESH):
        assert_split(phi, [spread(pairs)], expected)


def a_shared_parameter():
    """Its gradient is a sum over the devices, which leaves out the failed item."""

    def phi(D, B):
        return jaxou.OUProcess(B, D).entropy_production()

    mapped = jax.shard_map(phi, mesh=MESH, in_specs=(P(), ITEMS), out_specs=ITEMS)
    expected = slope(partial(phi, B=np.delete(B, FAILED, axis=0)))(D)
    for function in (phi, mapped):
        gradient = jax.grad(lambda D, B, f=function: jnp.nansum(f(D, B)))
        with jax.set_mesh(MESH):
            program = jax.jit(gradient).lower(D, spread(B)).compile()
            assert collectives(program) == {"all-reduce"}
            assert_same(program(D, spread(B)), expected)
