"""Searches for anything but Φ."""

import functools
import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import xarray

from jaxou import (
    BathSystem,
    OUProcess,
    RCNetwork,
    RLNetwork,
    SolveError,
    SolveWarning,
    Status,
    extremal_profile,
    extremal_sweep,
    plot,
    profiles,
)

import commands
import oracles
import thermal
from oracles import assert_close

MODELS = {"RL": RLNetwork, "RC": RCNetwork}
both = pytest.mark.parametrize("kind", MODELS)
BATHS, ENDS, T0 = "bath_entropy_production", [0, -1], np.linspace(1, 10, 6)


def entropy(kind, T, R=1.0, X=1.0):
    return (thermal.heat(*thermal.network(kind, len(T) - 1, R, X), T) / T).sum()


def between_the_ends(function, sites=6):
    """The minimum by SciPy."""
    run = scipy.optimize.minimize(
        lambda x: function(np.exp([0, *x, np.log(10)])),
        np.ones(sites - 2),
        jac="3-point",
        tol=1e-11,
    )
    return run.fun, np.exp([0, *run.x, np.log(10)])


@both
@pytest.mark.slow
def test_the_baths_least_entropy_is_proved_between_pinned_ends(kind):
    result = extremal_profile(lambda T: MODELS[kind](T, 2, 3), T0, pinned=ENDS, objective=BATHS)
    value, T = between_the_ends(lambda T: entropy(kind, T, 2, 3))
    assert (result.converged, result.is_global, result.objective) == (True, True, BATHS)
    assert result.value == result.history[-1] == pytest.approx(value, rel=1e-12)
    assert_close(result.T, T, 1e-6)
    phi = oracles.stationary(*oracles.network_matrices(kind, result.T, 2, 3))[2]
    assert result.entropy_production == pytest.approx(phi, rel=1e-12)

    (optimum,) = pickle.loads(pickle.dumps(result)).optima
    _, its_phi, _ = optimum
    assert (its_phi, optimum.value) == (result.entropy_production, result.value)


@both
@pytest.mark.slow
def test_the_baths_most_entropy_is_the_best_corner(kind):
    result = extremal_profile(MODELS[kind], T0, "max", bounds=(1, 10), objective=BATHS)
    best = max(entropy(kind, np.array(T)) for T in itertools.product([1.0, 10], repeat=6))
    assert result.is_global
    assert result.value == pytest.approx(best, rel=1e-12)


@pytest.mark.slow
def test_a_fixed_mean_leaves_the_minimum_unproved():
    result = extremal_profile(RLNetwork, T0, pinned=ENDS, mean=4, objective=BATHS)
    assert (result.converged, result.is_global) == (True, False)


@pytest.mark.slow
def test_a_bath_system():
    springs = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    K, C, _, J, parity = thermal.masses(springs, 1, 0.5, np.ones(4))
    model = functools.partial(BathSystem, K, C, reversible=J, parity=parity)
    result = extremal_profile(model, [1, 2, 3, 10], pinned=ENDS, objective=BATHS)
    value, T = between_the_ends(lambda T: (thermal.heat(K, C, T, J) / T).sum(), 4)
    assert (result.converged, result.is_global) == (True, True)
    assert (result.value, result.entropy_production) == pytest.approx((value, value), rel=1e-11)
    assert_close(result.T, T, 1e-6)


@pytest.mark.parametrize(("goal", "sign", "unit"), [("min", 1, 1e-20), ("max", -1, 1e15)])
@pytest.mark.slow
def test_a_function_may_have_any_sign_and_size_and_pass_through_zero(goal, sign, unit):
    value, T = between_the_ends(functools.partial(oracles.network_phi, "RL"))

    def objective(p):
        return sign * unit * (p.entropy_production() - value)

    result = extremal_profile(RLNetwork, T0, goal, ENDS, objective=objective)
    assert (result.converged, result.is_global, result.objective) == (True, False, "objective")
    assert abs(result.value) < 1e-12 * unit
    assert_close(result.T, T, 1e-6)


@pytest.mark.slow
def test_a_maximum_that_is_negative_and_at_a_corner():
    def objective(p):
        return p.heat_currents()[0] - 100

    result = extremal_profile(RLNetwork, T0, "max", bounds=(1, 10), objective=objective)
    assert result.T.tolist() == [1, 10, 10, 10, 10, 10]
    assert result.value == pytest.approx(thermal.heat(*thermal.network("RL", 5), result.T)[0] - 100)
    assert (result.history < 0).all()
    assert (result.converged, result.is_global) == (True, False)


@pytest.mark.slow
def test_an_optimum_at_every_scale_is_attained():
    result = extremal_profile(RLNetwork, T0, "max", objective="typical_fdr")
    assert result.converged
    assert result.value == pytest.approx(1, abs=1e-13)
    assert 1 < result.T.min() < result.T.max() * (1 + 1e-9) < 10


@pytest.mark.slow
def test_an_objective_that_only_fades_has_no_minimum():
    with pytest.warns(SolveWarning, match="the objective keeps falling as T.* → 0"):
        result = extremal_profile(RLNetwork, T0, objective=lambda p: (p.T**2).sum())
    assert result.status == Status.NOT_ATTAINED


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"objective": "bath_entropy"}, ValueError, f"Did you mean '{BATHS}'"),
        ({"objective": "heat_currents"}, ValueError, r"lambda p: p.heat_currents\(\)\[0\]"),
        ({"objective": "log_density"}, ValueError, r"lambda p: p.log_density\(x\)"),
        ({"objective": "is_reversible"}, ValueError, "one real number"),
        ({"objective": 3}, TypeError, "the name of an observable or a function"),
        ({"objective": lambda p: p.T}, TypeError, r"one real number, not float64\[6\]"),
        ({"objective": lambda p: None}, TypeError, "one real number, not None"),
        ({"objective": lambda p: float(p.T[0])}, TypeError, "the model and the objective"),
        ({"model": lambda T: OUProcess(np.eye(6), jnp.diag(T))}, ValueError, "with heat baths"),
        ({"model": BathSystem}, TypeError, "needs its matrices"),
        pytest.param(
            {"model": lambda T: RLNetwork(T, -1, -1)},
            SolveError,
            "not positive",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_faults_are_named(options, error, message):
    with pytest.raises(error, match=message):
        extremal_profile(**{"model": RLNetwork, "T0": T0, "objective": BATHS} | options)


@pytest.mark.slow
def test_a_family_holds_the_objective_beside_phi():
    grid = {"N": [3, 5], "T": profiles.linear(1, 10)}
    ds = extremal_sweep(RCNetwork, grid, pinned=ENDS, objective=BATHS).sel(N=5)
    assert ds[BATHS].item() == pytest.approx(entropy("RC", ds["T"].values), rel=1e-12)
    assert ds.entropy_production.item() == pytest.approx(oracles.network_phi("RC", ds["T"]))
    assert ds.is_global


@pytest.mark.slow
def test_a_spec_names_its_objective(tmp_path, root, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (root / "sweeps" / "rc-baths-minimum.toml").read_text()
    (tmp_path / "spec.toml").write_text(text)
    assert commands.jaxou("optimize", "spec.toml").exit_code == 0
    saved = xarray.load_dataset("spec.nc")
    assert saved[BATHS].item() == pytest.approx(entropy("RC", saved["T"].values), rel=1e-11)
    assert abs(saved[f"d_{BATHS}_d_T"][1:-1]).max() < 1e-9
    assert "baths" in plot.history(saved).get_ylabel()

    (tmp_path / "spec.toml").write_text(text.replace(BATHS, "entropy_production"))
    assert "its objective differs" in commands.jaxou("optimize", "spec.toml").output


@pytest.mark.slow
def test_a_result_from_before_there_were_objectives_is_still_recognised(tmp_path, root):
    command = "optimize", str(root / "sweeps" / "rc-minimum.toml"), "-o", str(tmp_path / "old.nc")
    assert commands.jaxou(*command).exit_code == 0
    saved = xarray.load_dataset(command[-1])
    del saved.attrs["objective"]
    saved.attrs["problem"] = saved.problem.replace('"objective": "entropy_production", ', "")
    assert "objective" not in saved.problem
    saved.to_netcdf(command[-1], engine="h5netcdf")
    again = commands.jaxou(*command)
    assert (again.exit_code, "already holds" in again.output) == (0, True)
