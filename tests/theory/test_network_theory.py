import jax
import numpy as np
import pytest

from jaxou import RCNetwork, RLNetwork, profiles, sweep
from jaxou.theory import networks

from oracles import assert_close

MODELS = {"RL": RLNetwork, "RC": RCNetwork}
both = pytest.mark.parametrize("kind", MODELS)

# The denominator, and the upper half of the rows. Ω is unchanged by a mirror reflection.
PRINTED = {
    ("RL", 2): (12, [[1, 0, -1], [0, 0, 0]]),
    ("RC", 2): (36, [[1, 0, -1], [0, 0, 0]]),
    ("RL", 3): (112, [[17, -9, -5, -3], [-9, 13, 1, -5]]),
    ("RC", 3): (224, [[23, -13, -1, -9], [-13, 11, 3, -1]]),
    ("RL", 4): (
        3300,
        [[653, -437, -132, -47, -37], [-437, 698, -132, -82, -47], [-132, -132, 528, -132, -132]],
    ),
    ("RC", 4): (
        16500,
        [
            [3583, -2392, -132, -292, -767],
            [-2392, 2683, -132, 133, -292],
            [-132, -132, 528, -132, -132],
        ],
    ),
}


@pytest.mark.parametrize(("kind", "N"), PRINTED)
@pytest.mark.slow
def test_half_the_hessian_is_the_printed_matrix(kind, N):
    denominator, rows = PRINTED[kind, N]
    printed = np.vstack([rows, np.flip(rows[: (N + 1) // 2])]) / denominator
    hessian = jax.jit(jax.hessian(lambda T: MODELS[kind](T).entropy_production()))(np.ones(N + 1))
    assert_close(hessian / 2, printed, 1e-13)
    assert_close(networks.amplitude_matrix(kind, N), printed, 1e-14)
    assert networks.amplitude_trace(kind, N) == pytest.approx(np.trace(printed), rel=1e-13)
    assert networks.end_amplitude(kind, N) == pytest.approx(printed[0, 0], rel=1e-13)


@both
@pytest.mark.slow
def test_a_large_amplitude_matrix(rng, kind):
    omega, shift = networks.amplitude_matrix(kind, 2000), 1e-8 * rng.normal(size=2001)
    assert MODELS[kind](1 + shift).entropy_production() == pytest.approx(
        shift @ omega @ shift, 1e-6, 0
    )
    assert networks.amplitude_trace(kind, 2000) == pytest.approx(np.trace(omega), rel=1e-11)
    assert networks.end_amplitude(kind, 2000) == pytest.approx(omega[0, 0], rel=1e-11)


@pytest.mark.parametrize(
    ("kind", "quantity"),
    [("RL", "amplitude_trace"), ("RL", "end_amplitude"), ("RC", "end_amplitude")],
)
def test_large_networks_approach_their_laws_as_one_over_n(kind, quantity):
    N = np.array([2000, 4000, 8000])
    errors = getattr(networks, quantity)(kind, N) - getattr(networks, f"asymptotic_{quantity}")(
        kind, N
    )
    np.testing.assert_allclose(errors[:-1] / errors[1:], 2, rtol=0.1)


def test_the_quadratic_growth_of_the_rc_network():
    N = np.array([1e2, 1e4, 1e6])  # the next term is −ln N/π, from writing N for N + 1
    errors = networks.amplitude_trace("RC", N) - networks.asymptotic_amplitude_trace("RC", N)
    np.testing.assert_allclose(np.diff(errors), -np.log(100) / np.pi, rtol=0.01)


def test_the_constants():
    values = (
        networks.RL_BULK_TRACE,
        networks.RL_BOUNDARY_TRACE,
        networks.RL_END_AMPLITUDE,
        networks.N2,
    )
    np.testing.assert_allclose(values, [0.546479, -1.610375, 0.395305, 1.362670], atol=1e-6)


@both
@pytest.mark.slow
def test_two_loops(rng, kind):
    T = rng.uniform(1, 9, (4, 3))
    network, rate = MODELS[kind](T, 2, 3), 2 / 3 if kind == "RL" else 1 / 6
    assert_close(networks.two_loop_covariance(kind, T, 3), network.covariance(), 1e-14)
    assert_close(networks.two_loop_irreversibility(kind, T, 2, 3), network.irreversibility(), 1e-14)
    dense = network.entropy_production(method="schur")
    assert_close(networks.two_loop_entropy_production(kind, T, rate), dense, 1e-13)


def test_duality(rng):
    T = rng.uniform(1, 9, 7)
    S = RLNetwork(T, 2, 3).covariance(method="doubling")
    assert_close(
        networks.dual_covariance(S, 3, 5), RCNetwork(T, 7, 5).covariance(method="doubling"), 1e-12
    )


@both
def test_a_sweep_over_disorder(kind):
    grid = {"N": [3, 16], "T": profiles.disorder(300, 0.3, seed=range(5000)), "R": 2}
    phi = sweep(MODELS[kind], grid).entropy_production
    expected = networks.disorder_entropy_production(
        kind, [3, 16], 300, 0.3, 2 if kind == "RL" else 0.5
    )
    error = phi.std("T_seed") / np.sqrt(5000)
    assert (error < 0.02 * expected).all()
    assert (abs(phi.mean("T_seed") - expected) < 4 * error).all()
