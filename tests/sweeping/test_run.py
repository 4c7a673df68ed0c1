import jax.numpy as jnp
import numpy as np
import pytest
import xarray

from jaxou import (
    OUProcess,
    RCNetwork,
    RLNetwork,
    SolveWarning,
    SpinChain,
    SpinRing,
    Status,
    profiles,
    sweep,
)
from jaxou.sweeping.plan.chunks import Plan

import oracles
from oracles import assert_close, derivative


def chain(N, K, V):
    return oracles.stationary(oracles.spin_friction(N, K, V, ring=False), np.eye(N))


def network(kind, T, R=1.0):
    return oracles.stationary(*oracles.network_matrices(kind, T, R))


def test_the_chain_gives_all_sizes_from_one_program(compilations):
    grid = {"K": [0.1, 0.5], "N": [40, *range(1, 40)], "V": np.linspace(-2, 2, 5)}
    ds = sweep(SpinChain, grid, gradients=["K", "V"])
    assert len(compilations) == 1
    assert ds.entropy_production.dims == ds.status.dims == ("K", "N", "V")
    assert not ds.status.any()
    for N, K, V in [(40, 0.5, -2), (1, 0.1, 1), (2, 0.1, 0), (17, 0.5, 1)]:
        point = ds.sel(N=N, K=K, V=V)
        by_K = derivative(lambda K, N=N, V=V: chain(N, K, V)[2], K, step=1e-4)
        by_V = derivative(lambda V, N=N, K=K: chain(N, K, V)[2], V)
        assert point.entropy_production.item() == pytest.approx(chain(N, K, V)[2], rel=1e-11)
        assert point.d_entropy_production_d_K.item() == pytest.approx(by_K, rel=1e-8, abs=1e-10)
        assert point.d_entropy_production_d_V.item() == pytest.approx(by_V, rel=1e-8, abs=1e-10)
    xarray.testing.assert_identical(sweep(SpinChain, grid, gradients=["K", "V"]), ds)
    assert len(compilations) == 1


def test_an_unstable_size_does_not_spoil_the_smaller_ones():
    with pytest.warns(SolveWarning, match="26 of 58 .* 26 UNSTABLE") as caught:
        ds = sweep(SpinChain, {"N": range(2, 31), "K": 0.6, "V": [0.1, 1e5]})
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(ds.status.sel(V=0.1), np.where(ds.N > 4, Status.UNSTABLE, 0))
    np.testing.assert_array_equal(ds.entropy_production.isnull(), ds.status != 0)
    for N in (2, 3, 4):  # the second V needs the dense fallback
        expected = oracles.chain_phi(N, 0.6, ds.V.values)
        np.testing.assert_allclose(ds.entropy_production.sel(N=N), expected, rtol=1e-10)


def test_the_ring_pads_sizes_into_a_few_buckets(compilations):
    ds = sweep(SpinRing, {"N": range(2, 129), "K": [0.3, 0.5], "V": 2}, gradients="V")
    assert len(compilations) == 4
    N, phi = ds.N.values, ds.entropy_production
    np.testing.assert_allclose(phi.sel(K=0.3), oracles.ring_phi(N, 0.3, 2), rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(phi.sel(K=0.5), 4 * (N - 2), rtol=1e-13)
    np.testing.assert_allclose(ds.d_entropy_production_d_V, phi, rtol=1e-13)
    assert ds.V == 2


@pytest.mark.parametrize("method", ["auto", "doubling"])
@pytest.mark.parametrize("model", [SpinRing, SpinChain, RLNetwork, RCNetwork])
@pytest.mark.slow
def test_padding_changes_nothing(model, method):
    spins, T = model in (SpinRing, SpinChain), profiles.geometric(3, 1)
    grid = {"N": [1, 2, 3, 6]} | ({"K": -0.4, "V": 0.7} if spins else {"T": T, "R": 1e-9})
    names = ["covariance", "irreversibility", "entropy_production"]
    ds = sweep(model, grid, observables=names, method=method)
    assert ds.covariance.dims == ("N", "row", "column")
    for N in grid["N"]:
        if spins:
            B, D = oracles.spin_friction(N, -0.4, 0.7, ring=model is SpinRing), np.eye(N)
        else:
            B, D = oracles.network_matrices(model.__name__[:2], T(N), 1e-9)
        S, Q, phi = oracles.stationary(B, D)
        point, padding = ds.sel(N=N), {"pad_width": (0, 6 - N), "constant_values": np.nan}
        np.testing.assert_allclose(point.covariance, np.pad(S, **padding), atol=1e-12)
        np.testing.assert_allclose(
            point.irreversibility, np.pad(Q, **padding), atol=1e-12 * D.max()
        )
        assert point.entropy_production.item() == pytest.approx(phi, abs=1e-12 * B.max())


def test_a_table_of_profiles(rng):
    T = rng.uniform(1, 5, (3, 5))
    ds = sweep(RLNetwork, {"T": T, "R": [1, 2]}, gradients=["T", "L"])
    assert ds.d_entropy_production_d_T.dims == ("profile", "R", "site")
    np.testing.assert_array_equal(ds["T"], T)
    point = ds.sel(profile=2, R=2)
    expected = [derivative(lambda T: network("RL", T, 2)[2], T[2], step) for step in np.eye(5)]
    assert_close(point.d_entropy_production_d_T, expected, 1e-9)
    assert point.d_entropy_production_d_L.item() == pytest.approx(-network("RL", T[2], 2)[2])


def test_one_profile_and_the_gradient_of_a_matrix():
    ds = sweep(RLNetwork, {"T": [1, 2, 4]}, observables="covariance", gradients="T")
    assert ds.d_covariance_d_T.dims == ("row", "column", "site")
    assert_close(12 * ds.d_covariance_d_T.sel(row=1, column=1), [7, 4, 1], 1e-14)  # eq. 5.20


def test_profile_families_combine_with_n():
    family = profiles.disorder(2, [0.1, 0.5], seed=range(3))
    ds = sweep(RCNetwork, {"N": [2, 5, 9], "T": family}, gradients="T")
    assert ds.entropy_production.dims == ("N", "T_std", "T_seed")
    point, T = ds.sel(N=5, T_std=0.5, T_seed=2), profiles.disorder(2, 0.5, seed=2)(5)
    assert point.entropy_production.item() == pytest.approx(network("RC", T)[2], rel=1e-11)
    expected = [derivative(lambda T: network("RC", T)[2], T, step) for step in np.eye(6)]
    np.testing.assert_allclose(point.d_entropy_production_d_T, expected + 4 * [np.nan], rtol=1e-7)

    listed = sweep(RCNetwork, {"N": 5, "T": [profiles.uniform(), family]})
    assert listed.sizes == {"profile": 7}
    label = "disorder(mean=2.0, std=0.5, seed=2)"
    assert_close(listed.entropy_production.sel(profile=label), point.entropy_production, 1e-13)


def beads(T, k=1.0):
    N = len(T)
    return OUProcess(k * (2 * jnp.eye(N) - jnp.eye(N, k=1) - jnp.eye(N, k=-1)), jnp.diag(T))


@pytest.mark.slow
def test_a_user_s_model_over_sizes_shares_one_program(compilations):
    T = profiles.linear(10, 1)
    ds = sweep(beads, {"N": range(1, 8), "T": T, "k": [1, 3]}, gradients="k", method="doubling")
    assert len(compilations) == 1
    assert ds.entropy_production.sel(N=1, k=1).item() == pytest.approx(2.025)
    expected = oracles.stationary(3 * oracles.network_matrices("RL", np.ones(7))[0], np.diag(T(5)))
    assert ds.entropy_production.sel(N=5, k=3).item() == pytest.approx(expected[2], rel=1e-12)
    assert_close(ds.d_entropy_production_d_k, ds.entropy_production / ds.k, 1e-12)


def test_a_user_s_model_may_wrap_a_built_in_one():
    ds = sweep(lambda N, x: SpinChain(N, x, 2 * x), {"N": [2, 3, 4], "x": [0.2]}, gradients="x")
    for N in (2, 3, 4):
        expected = derivative(lambda x, N=N: oracles.chain_phi(N, x, 2 * x), 0.2)
        assert ds.d_entropy_production_d_x.sel(N=N).item() == pytest.approx(expected, rel=1e-10)


def test_a_model_written_with_numpy():
    def rotor(N, T):
        B = np.eye(N)
        B[0, 1], B[1, 0] = T, -T
        return OUProcess(B, np.eye(N))

    ds = sweep(rotor, {"N": [2, 5], "T": [1, 3]}, method="doubling")
    assert_close(ds.entropy_production, [[2, 18], [2, 18]], 1e-14)
    with pytest.raises(TypeError, match=r"write it with jax\.numpy"):
        sweep(rotor, {"N": 2, "T": [1, 3]}, gradients="T")


def test_a_model_is_read_anew_for_each_sweep():
    def model(V):
        return SpinRing(4, K, V)

    for K in (0.2, 0.4):
        phi = sweep(model, {"V": [1.0]}).entropy_production
        assert phi.item() == pytest.approx(oracles.ring_phi(4, K, 1))


def test_each_observable_fails_on_its_own():
    with pytest.warns(SolveWarning, match="1 CRITICAL"):
        ds = sweep(
            SpinRing, {"N": 4, "K": 0.5, "V": 1}, observables=["entropy_production", "covariance"]
        )
    assert ds.entropy_production.item() == pytest.approx(2)
    assert ds.covariance.isnull().all()


def test_a_gradient_that_does_not_exist_is_a_failure():
    with pytest.warns(SolveWarning, match="1 of 2"):
        ds = sweep(lambda x: SpinRing(4, 0.3, 1 + jnp.sqrt(x)), {"x": [0, 1]}, gradients="x")
    np.testing.assert_array_equal(ds.status, [Status.NOT_CONVERGED, 0])


def test_chunks_have_one_size_within_the_budget(monkeypatch, compilations):
    counts, compute = [], Plan.compute

    def counted(plan, *arguments):
        results = compute(plan, *arguments)
        counts.append(results["status"].size)
        return results

    monkeypatch.setattr(Plan, "compute", counted)
    K, V = np.linspace(0.1, 0.4, 7), np.linspace(1, 2, 11)
    ds = sweep(SpinRing, {"N": 30, "K": K, "V": V}, memory="5 kB")
    assert (max(counts), sum(counts), len(compilations)) == (4, 77, 1)
    np.testing.assert_allclose(ds.entropy_production, oracles.ring_phi(30, K[:, None], V), 1e-13)


def test_float32_arrays_give_a_float32_sweep():
    ds = sweep(SpinRing, {"N": 4, "K": np.float32([0.5]), "V": [1, 2]})
    assert ds.entropy_production.dtype == np.float32
    assert_close(ds.entropy_production, [[2, 8]], 1e-6)


def test_progress_shows_on_a_terminal_only(monkeypatch, capsys):
    grid = {"N": 4, "K": 0.3, "V": [1, 2]}
    sweep(SpinRing, grid)
    assert not capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    sweep(SpinRing, grid)
    assert "points" in capsys.readouterr().err


SPINS = {"N": 4, "K": 0.3, "V": 1}


@pytest.mark.parametrize(
    ("model", "grid", "options", "message"),
    [
        (SpinChain, {"N": 4, "k": 0.3, "V": 1}, {}, "Did you mean 'K'"),
        (SpinChain, {"N": 4, "K": 0.3}, {}, "needs V"),
        (SpinChain, SPINS | {"N": [2, 2.5]}, {}, "N must be one integer, not 2.5"),
        (SpinChain, SPINS | {"N": [0, 1]}, {}, "N must be at least 1"),
        (SpinChain, SPINS | {"K": []}, {}, "K is empty"),
        (SpinChain, SPINS | {"K": np.ones((2, 2))}, {}, "K must be a number or a 1-D"),
        (SpinChain, SPINS | {"K": ["a"]}, {}, "K must be a number"),
        (SpinChain, SPINS, {"observables": ["entropy_prod"]}, "Did you mean 'entropy_production'"),
        (SpinChain, SPINS, {"gradients": ["N"]}, "cannot include N"),
        (SpinChain, SPINS, {"gradients": ["T"]}, "unknown gradient 'T'"),
        (SpinChain, SPINS, {"memory": "lots"}, "memory must be a size"),
        (SpinChain, {"N": 2, "K": np.ones(10**6), "V": np.ones(10**6)}, {}, "needs 9 TB"),
        (SpinChain(4, 0.3, 1), SPINS, {}, "model must be a callable"),
        (RLNetwork, {"T": profiles.uniform()}, {}, "the grid needs N"),
        (RLNetwork, {"N": [2, 3], "T": [1, 2, 3]}, {}, "give T as a family"),
        (RLNetwork, {"T": 1.0}, {}, "T must be one profile"),
        (lambda x: x, {"x": [1]}, {}, "must return a process"),
        (lambda x: SpinRing(3, [0.1, 0.2], x), {"x": [1]}, {}, "one process for one point"),
        (lambda n: SpinRing(int(n), 0.1, 1), {"n": [3.0, 4.0]}, {}, "are integers or text"),
        (lambda status: SpinRing(3, 0.1, status), {"status": [1]}, {}, "cannot be called"),
    ],
)
def test_wrong_sweeps_are_named(model, grid, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(model, grid, **options)
