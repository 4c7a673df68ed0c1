"""The fluctuations of the heat."""

import jax
import numpy as np
import pytest

from jaxou import BathSystem, RCNetwork, RLNetwork, SolveError, Status, profiles, sweep

import thermal
from marks import slow_but
from oracles import assert_close

SPRINGS, ONE = np.array([[2.0, -1], [-1, 2]]), np.eye(2)


@pytest.mark.parametrize(
    ("build", "variances"),
    [
        (lambda: BathSystem(SPRINGS, ONE, [10, 1]), [241 / 32] * 2),
        (lambda: BathSystem([[1, 0.5], [-0.5, 1]], ONE, [1, 1]), [5 / 16] * 2),
        (lambda: RLNetwork([3, 1]), [4, 4]),
        (lambda: RLNetwork([1, 2, 4]), [2131 / 864, 182 / 27, 5947 / 864]),
    ],
)
def test_known_values(build, variances):
    assert_close(build().heat_covariance().diagonal(), variances, 1e-14)


@pytest.mark.slow
def test_profiles_that_share_a_system_against_an_integral_over_frequency(rng):
    K, C, T, J = thermal.random_system(rng, 3, 4, 0.1)
    T = np.array([T, T * [0, 1, 1, 1], -T])
    value, status, _ = BathSystem(K, C, T, J).heat_covariance(full_output=True)
    assert status.tolist() == [0, 0, Status.NOT_POSITIVE]
    for i in (0, 1):
        assert_close(value[i], thermal.heat_covariance(K, C, T[i], J), 1e-10)


@pytest.mark.parametrize("method", slow_but(["auto", "schur"], "auto"))
@pytest.mark.parametrize(("kind", "model"), [("RL", RLNetwork), ("RC", RCNetwork)])
def test_networks_in_a_sweep_over_padded_sizes(kind, model, method):
    grid = {"N": [2, 4], "T": profiles.geometric(1, 4), "R": 2.0}
    values = sweep(model, grid, observables="heat_covariance", method=method).heat_covariance
    assert values.dims == ("N", "bath", "other_bath")
    for N in grid["N"]:
        exact = thermal.heat_covariance(*thermal.network(kind, N, 2.0), np.geomspace(1, 4, N + 1))
        assert_close(values.sel(N=N)[: N + 1, : N + 1], exact, 1e-10)
    assert values.sel(N=2, other_bath=3).isnull().all()


@pytest.mark.slow
def test_at_equilibrium_it_gives_the_conductances_and_conserves_energy(rng):
    K, C, T, J, parity = thermal.masses(SPRINGS, [1, 2], np.array([0.3, 0.5]), [3, 3])
    covariance = BathSystem(K, C, T, J, parity).heat_covariance()
    conductances = np.array([thermal.heat(K, C, T, J) for T in ONE])
    assert_close(covariance, -18 * conductances, 1e-12)
    assert abs(covariance.sum(axis=0)).max() < 1e-15 * covariance.max()


def test_an_unstable_system_is_refused():
    with pytest.raises(SolveError, match="no stationary state"):
        BathSystem(-SPRINGS, ONE, [10, 1]).heat_covariance()


@pytest.mark.slow
def test_nothing_calls_the_host_on_a_gpu():
    def covariances(T):
        return BathSystem(SPRINGS, ONE, T).heat_covariance(), RCNetwork(T).heat_covariance()

    exported = jax.export.export(jax.jit(covariances), platforms=["cuda"])(np.ones((5, 2)))
    assert "callback" not in exported.mlir_module()
