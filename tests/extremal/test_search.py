import functools
import itertools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import xarray

from jaxou import (
    OUProcess,
    RCNetwork,
    RLNetwork,
    SolveError,
    SolveWarning,
    SpinChain,
    Status,
    extremal_profile,
    extremal_sweep,
    profiles,
    theory,
)
from jaxou.extremal.temperatures import corners

import oracles
from oracles import assert_close, network_phi

MODELS = {"RL": RLNetwork, "RC": RCNetwork}
both = pytest.mark.parametrize("kind", MODELS)
ENDS = [0, -1]


def scipy_phi(kind, T):
    return oracles.stationary(*oracles.network_matrices(kind, T))[2]


@pytest.mark.parametrize(("kind", "phi"), [("RL", 0.16343707), ("RC", 2.92761368)])
@pytest.mark.parametrize(("unit", "rate"), [(1, 1), (1e-3, 1e-12), (1e4, 1e9)])
def test_the_minimum_between_pinned_ends_in_any_units(kind, phi, unit, rate):
    model = functools.partial(MODELS[kind], R=rate if kind == "RL" else 1 / rate)
    result = extremal_profile(model, unit * np.linspace(1, 10, 15), pinned=ENDS)
    assert (result.converged, result.is_global) == (True, False)
    assert result.entropy_production / rate == pytest.approx(phi, abs=1e-8)
    assert result.residual < 1e-11
    np.testing.assert_array_equal(result.T[ENDS], [unit, 10 * unit])
    assert result.history[-1] == result.entropy_production < result.history[0]


def test_a_minimum_can_leave_the_range_of_its_ends():
    result = extremal_profile(RCNetwork, np.ones(4), pinned={-1: 2, 0: 1})
    np.testing.assert_allclose(result.T, [1, 0.80, 2.13, 2], atol=0.005)


@both
@pytest.mark.parametrize("enumerate_up_to", [corners.ENUMERATE_UP_TO, -1])
@pytest.mark.slow
def test_the_maximum_in_a_box_is_the_best_corner(monkeypatch, kind, enumerate_up_to):
    """Also by the moves alone, which is all that larger networks have."""
    monkeypatch.setattr(corners, "ENUMERATE_UP_TO", enumerate_up_to)
    for N, ratio in itertools.product(range(2, 15), [1.1, 10, 1000]):
        T = np.array([*itertools.product([1, ratio], repeat=N + 1)], float)
        T0 = np.linspace(1, ratio, N + 1)
        for pinned in ([], [0, N // 2]):
            T[:, pinned] = T0[pinned]
            best = network_phi(kind, np.unique(T, axis=0) if pinned else T).max()
            result = extremal_profile(MODELS[kind], T0, "max", pinned, bounds=(1, ratio))
            assert result.entropy_production == pytest.approx(best, rel=1e-10), (N, ratio, pinned)
            assert result.converged
            assert result.is_global == (enumerate_up_to > 0)


def test_the_alternating_profile_is_not_always_best():
    result = extremal_profile(RLNetwork, np.ones(5), "max", bounds=(1, 10))
    assert result.entropy_production == pytest.approx(3.22079051, abs=1e-8)
    assert result.T.tolist() in ([10, 1, 10, 10, 1], [1, 10, 10, 1, 10])
    assert result.active["lower"] == np.flatnonzero(result.T == 1).tolist()
    shapes = [min(tuple(o.T), tuple(o.T[::-1])) for o in result.optima]
    assert len(set(shapes)) == len(shapes) > 1


@both
@pytest.mark.parametrize("N", [21, 48])
@pytest.mark.slow
def test_a_large_maximum_never_loses_to_the_alternating_profile(kind, N):
    result = extremal_profile(MODELS[kind], np.ones(N + 1), "max", bounds=(1, 10))
    alternating = network_phi(kind, profiles.alternating([1, 10], [10, 1])(N)).max()
    assert result.entropy_production >= alternating * (1 - 1e-11)
    assert (result.converged, result.is_global) == (True, False)


@both
@pytest.mark.parametrize("goal", ["min", "max"])
@pytest.mark.parametrize(("mean", "std"), [(None, None), (2.5, None), (None, 1.2), (2.5, 1.2)])
@pytest.mark.slow
def test_every_combination_of_constraints_against_slsqp(rng, kind, goal, mean, std):
    lower, upper = np.array([1, 1, 2, 1, 1, 1]), np.array([5, 5, 5, 3, 4.5, 5])
    T0 = np.array([1, 2, 3, 2, 3, 4.0])
    result = extremal_profile(MODELS[kind], T0, goal, ENDS, (lower, upper), mean, std)
    T, sign = result.T, 1 if goal == "min" else -1
    assert result.converged
    assert ((lower <= T) & (T <= upper)).all()
    assert (T[0], T[-1]) == (1, 4)
    assert (T.mean(), T.std()) == pytest.approx((mean or T.mean(), std or T.std()), rel=1e-14)
    assert result.entropy_production == pytest.approx(scipy_phi(kind, T), rel=1e-12)

    lower[ENDS] = upper[ENDS] = 1, 4
    targets = [(f, x) for f, x in [(np.mean, mean), (np.std, std)] if x]
    runs = [
        scipy.optimize.minimize(
            lambda T: sign * scipy_phi(kind, T),
            start,
            method="SLSQP",
            bounds=[*zip(lower, upper, strict=True)],
            constraints=[{"type": "eq", "fun": lambda T, f=f, x=x: f(T) - x} for f, x in targets],
            tol=1e-12,
        )
        for start in [T, *rng.uniform(lower, upper, (4, 6))]
    ]
    assert min(run.fun for run in runs if run.success) == pytest.approx(
        sign * scipy_phi(kind, T), 1e-7
    )


@both
@pytest.mark.parametrize(("goal", "which"), [("min", 1), ("max", -1)])
@pytest.mark.slow
def test_a_small_spread_gives_an_eigenvector_of_omega(kind, goal, which):
    values, vectors = np.linalg.eigh(theory.networks.amplitude_matrix(kind, 8))
    result = extremal_profile(MODELS[kind], np.ones(9), goal, mean=300, std=3e-3)
    assert result.converged
    assert abs((result.T - 300) @ vectors[:, which]) / 9e-3 == pytest.approx(1, abs=1e-7)
    assert result.entropy_production == pytest.approx(9e-10 * values[which], rel=1e-4, abs=0)


def beads(T):
    N = len(T)
    return OUProcess(2 * jnp.eye(N) - jnp.eye(N, k=1) - jnp.eye(N, k=-1), jnp.diag(T))


@pytest.mark.slow
def test_a_bead_chain_with_a_region_where_it_is_invalid():
    def model(T):
        """Unstable wherever a temperature is above 10.5, as at some starts and trial steps."""
        chain = beads(T)
        return OUProcess(jnp.where(T.max() > 10.5, -chain.B, chain.B), chain.D)

    def reference(inner):
        return oracles.stationary(
            oracles.network_matrices("RL", np.ones(6))[0], np.diag([1, *inner, 10])
        )[2]

    result = extremal_profile(model, [1, 10.4, 1, 10.4, 10], pinned=ENDS)
    expected = scipy.optimize.minimize(reference, [2, 4, 7], method="Nelder-Mead", tol=1e-10)
    assert result.converged
    assert_close(result.T[1:-1], expected.x, 1e-6)


@pytest.mark.slow
def test_a_search_compiles_its_model_once():
    calls = []

    def model(T):
        calls.append(T)
        return RLNetwork(1 / T)

    assert extremal_profile(model, [1, 2, 3, 4, 5], pinned=ENDS).converged
    assert len(calls) == 2  # the other call only looks at what the model returns


@pytest.mark.slow
def test_only_a_network_s_maximum_is_called_global():
    result = extremal_profile(lambda T: RLNetwork(1 / T), np.ones(4), "max", bounds=(1, 10))
    assert result.entropy_production == pytest.approx(2.025)
    assert (result.converged, result.is_global) == (True, False)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()])
@pytest.mark.slow
def test_the_user_s_optimiser_does_the_descent(optimizer):
    T0 = np.linspace(1, 10, 15)
    result = extremal_profile(RLNetwork, T0, pinned=ENDS, optimizer=optimizer, starts=1)
    assert result.entropy_production == pytest.approx(0.16343707, abs=1e-8)
    assert len(result.history) > 10  # Newton's method alone takes fewer steps


@pytest.mark.parametrize("constraints", [{}, {"bounds": (2, 3)}, {"pinned": [1], "mean": 2.0}])
@pytest.mark.slow
def test_equilibrium_is_the_global_minimum_where_it_is_allowed(constraints):
    result = extremal_profile(RCNetwork, [1, 2, 7, 3], **constraints)
    assert (result.converged, result.is_global) == (True, True)
    assert result.T.std() < 1e-9


@both
@pytest.mark.parametrize(
    ("T0", "goal", "constraints"),
    [
        ([1, 1.5, 2], "min", {"pinned": ENDS}),
        ([1, 2, 3, 4], "max", {}),
        ([1, 2, 3, 4], "max", {"bounds": (None, 10)}),
        ([1, 2, 3, 4], "max", {"mean": 2}),
        ([1, 2, 3, 4], "min", {"std": 2}),
    ],
)
@pytest.mark.slow
def test_a_problem_with_no_answer_is_never_converged(kind, T0, goal, constraints):
    with pytest.warns(SolveWarning, match="there is no m..imum"):
        result = extremal_profile(MODELS[kind], T0, goal, **constraints)
    assert (result.converged, result.is_global, result.status) == (
        False,
        False,
        Status.NOT_ATTAINED,
    )
    assert result.T.min() > 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": (3, 2)}, SolveError, "lower bound 3 is above"),
        ({"bounds": (2, 5), "pinned": [0]}, SolveError, "site 0 is pinned at 1, outside"),
        ({"bounds": (1, 5), "mean": 6}, SolveError, "mean must lie between 1 and 5"),
        ({"bounds": (1, 5), "std": 2.5}, SolveError, "no profile with std = 2.5"),
        ({"pinned": ENDS, "std": 0.1}, SolveError, "no profile with std = 0.1"),
        ({"pinned": [4]}, ValueError, "the sites are 0 to 3"),
        ({"pinned": [True]}, TypeError, "pinned must list the numbers"),
        ({"bounds": (1, 2, 3)}, ValueError, "bounds must be"),
        ({"goal": "minimum"}, ValueError, "unknown goal"),
        ({"optimizer": "adam"}, TypeError, "optax"),
        ({"optimizer": optax.lookahead(optax.adam(0.1), 5, 0.5)}, TypeError, "a plain array"),
        ({"optimizer": optax.contrib.sophia(0.1)}, TypeError, "for nothing else.*obj_fn"),
        ({"T0": [1, -2, 3]}, ValueError, "must be positive"),
        ({"model": lambda T: RLNetwork(T, R=-1)}, SolveError, "not positive"),
        ({"model": lambda T: OUProcess(np.eye(4), np.diag(T))}, TypeError, "jax.numpy"),
        ({"model": SpinChain}, TypeError, "SpinChain has no temperatures"),
    ],
)
def test_faults_are_named(options, error, message):
    with pytest.raises(error, match=message):
        extremal_profile(**{"model": RLNetwork, "T0": [1, 2, 3, 4]} | options)


def test_a_result_prints_and_saves(tmp_path):
    bounds = [(1, 10), (1, 9), (1, 9), (1, 10)]  # with equal ones, two corners tie
    result = extremal_profile(RLNetwork, np.ones(4), "max", bounds=bounds)
    assert "the global maximum" in repr(result)
    assert "lower [1, 2], upper [0, 3]" in result._repr_html_()
    result.to_dataset().to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    saved = xarray.load_dataset(tmp_path / "result.nc")
    assert (saved["T"].values.tolist(), saved.converged.item()) == ([10, 1, 1, 10], True)
    expected = [oracles.derivative(lambda T: scipy_phi("RL", T), result.T, e) for e in np.eye(4)]
    assert_close(saved.d_entropy_production_d_T, expected, 1e-9)


def test_a_family_is_labelled_like_a_sweep():
    grid = {"N": [2, 14], "T": profiles.linear(1, [10, 30]), "upper": [20, np.inf], "C": 2}
    with pytest.warns(SolveWarning, match="2 INFEASIBLE, 2 NOT_ATTAINED"):
        ds = extremal_sweep(RCNetwork, grid, pinned=ENDS)
    assert ds["T"].dims == ("N", "T_right", "upper", "site")
    phi = ds.entropy_production.sel(N=14, T_right=10, upper=np.inf).item()
    assert phi == pytest.approx(2.92761368 / 2)
    np.testing.assert_array_equal(ds["T"].sel(N=2, T_right=10, upper=20)[:4], [1, 20, 10, np.nan])
    np.testing.assert_array_equal(ds.entropy_production.notnull(), ds.converged)
