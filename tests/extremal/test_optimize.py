"""`jaxou.optimize` on physical models: fronts, units, and each way of having no optimum."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray

from jaxou import (
    BathSystem,
    OUProcess,
    SolveError,
    SolveWarning,
    SpinRing,
    Status,
    optimize,
)

PHI, TIME = "entropy_production", "relaxation_time"
RING = partial(SpinRing, 4)


def stirred(stiffness, noise=1.0, unit=1.0):
    """B = (1 + A) K, where the antisymmetric A has the entries `unit` × J."""
    N = len(stiffness)

    def model(J):
        A = jnp.zeros((N, N)).at[np.triu_indices(N, 1)].set(unit * J)
        return OUProcess((np.eye(N) + A - A.T) * np.array([stiffness], float), noise * np.eye(N))

    return model


def least_time(phi):
    """For K = diag(1, 9), with its derivative."""
    return (25 + 0.9 * phi) / (45 + 4.5 * phi), -72 / (45 + 4.5 * phi) ** 2


@pytest.fixture(scope="module")
def front():
    limits = np.array([-1, 0, 1e-12, 1, 10, 1e6])
    with pytest.warns(SolveWarning, match="1 of 6 points have not converged: 1 INFEASIBLE"):
        return limits, optimize(stirred([1, 9]), {"J": 0}, TIME, constraints={PHI: (None, limits)})


def test_a_front_from_equilibrium_is_the_closed_form(front):
    limits, r = front
    assert r.converged.tolist() == [False] + 5 * [True]
    assert np.isnan(r.value[0])
    assert "cannot be met" in r.message[0]
    time, slope = least_time(limits[1:])
    np.testing.assert_allclose(r.value[1:], time, 1e-10)
    np.testing.assert_allclose(r.multipliers[PHI][1:], slope, 1e-7)
    np.testing.assert_allclose(10 * r.parameters["J"][2:] ** 2, limits[2:], 1e-9)
    np.testing.assert_allclose(r.process.entropy_production()[2:], limits[2:], 1e-9)


def test_a_front_prints_saves_and_draws(front, tmp_path):
    limits, r = front
    assert "a front of 6 minima" in repr(r)
    assert "at [0], the constraints cannot" in repr(r)
    r.to_dataset().to_netcdf(tmp_path / "front.nc")
    saved = xarray.load_dataset(tmp_path / "front.nc").sel(entropy_production_limit=10)
    assert (saved[TIME], saved.J**2) == pytest.approx((least_time(10)[0], 1))
    assert saved.entropy_production_multiplier == pytest.approx(least_time(10)[1])
    ax = r.plot()
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[limits, r.value])
    plt.close(ax.figure)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(r)).value, r.value)


def test_three_modes_reach_the_best_of_slsqp():
    constraints = {PHI: (None, [1, 10, 100])}
    r = optimize(stirred([1, 3, 9]), {"J": np.zeros(3)}, TIME, constraints=constraints)
    np.testing.assert_allclose(r.value, [0.459258164, 0.362962963, 0.265993246], atol=1e-9)


@pytest.mark.slow
def test_one_start_at_equilibrium_in_si_units():
    model, start = stirred([1e6, 9e6], noise=4e-21, unit=1e13), {"J": 0}
    r = optimize(model, start, PHI, constraints={TIME: 1e-6 * least_time(10)[0]}, starts=1)
    assert r.converged is True
    assert (r.value, abs(r.parameters["J"]) * 1e13) == pytest.approx((1e7, 1), rel=1e-9)
    assert r.multipliers[TIME] == pytest.approx(1e12 / least_time(10)[1])


@pytest.mark.slow
def test_a_limit_that_is_not_reached_affects_only_its_own_point():
    with pytest.warns(SolveWarning, match="no minimum: relaxation_time keeps falling as J →"):
        r = optimize(stirred([1, 9]), {"J": 0}, TIME, constraints={PHI: (None, [10, np.inf])})
    assert r.status.tolist() == [Status.OK, Status.NOT_ATTAINED]
    assert r.value == pytest.approx([least_time(10)[0], 0.2])


@pytest.mark.parametrize("K", [0.2, 0.5 - 1e-12, 0.7])
def test_a_ring_from_inside_from_the_edge_and_from_beyond_it(K):
    """Φ = 2 N K² V² at N = 4, and the gap is 1 − 2|K|."""
    bounds, constraints = {"K": (0, None), "V": (-0.1, 0.7)}, {"spectral_gap": (0.2, None)}
    r = optimize(RING, {"K": K, "V": 0}, PHI, "max", bounds=bounds, constraints=constraints)
    assert r.converged
    assert r.parameters["V"] == 0.7
    assert (r.parameters["K"], r.value) == pytest.approx((0.4, 8 * 0.4**2 * 0.7**2), rel=1e-9)
    assert r.multipliers["spectral_gap"] == pytest.approx(-8 * 0.4 * 0.7**2)


@pytest.mark.parametrize("objective", [PHI, lambda p: p.K])
def test_the_edge_of_stability_is_named(objective):
    with pytest.warns(SolveWarning, match="edge of stability"):
        r = optimize(RING, {"K": 0.1, "V": 0.5}, objective, "max", bounds={"V": (0.5, 0.5)})
    assert r.status == Status.UNSTABLE
    assert not r.converged
    assert 0.5 - 1e-6 < abs(r.parameters["K"]) < 0.5


@pytest.mark.slow
def test_the_gap_converges_where_it_is_smooth_and_its_kink_is_named():
    """The eigenvalues are 5 ± √(16 − 0.9 Φ). The lower one crosses a third, 3 − J²."""

    def model(J):
        B = jnp.zeros((3, 3)).at[:2, :2].set(stirred([1, 9])(J).B).at[2, 2].set(3 - J**2)
        return OUProcess(B, np.eye(3))

    with pytest.warns(SolveWarning, match="kink"):
        r = optimize(model, {"J": 0}, "spectral_gap", "max", constraints={PHI: (None, [1, 15])})
    assert r.converged.tolist() == [True, False]
    crossing = (np.sqrt(217) - 13) / 2  # of J², where 3 − J² = 5 − √(16 − 9 J²)
    assert r.value == pytest.approx([5 - np.sqrt(15.1), 3 - crossing], rel=1e-6)


@pytest.mark.slow
def test_the_reversible_part_of_a_bath_system_stays_antisymmetric():
    model = partial(BathSystem, np.diag([1.0, 9]), np.eye(2), np.ones(2))
    bounds = {"reversible": (-2, [[0, 0], [0.5, 0]])}
    r = optimize(model, {"reversible": np.zeros((2, 2))}, TIME, bounds=bounds)
    np.testing.assert_array_equal(r.parameters["reversible"], [[0, -0.5], [0.5, 0]])
    assert r.converged
    assert r.value == pytest.approx(least_time(2.5)[0])


def test_a_second_search_sees_what_has_changed_and_else_compiles_nothing(monkeypatch):
    def distance(p):
        return ((jnp.stack([p.K, p.V]) - target) ** 2).sum()

    for target in np.array([[0.1, 0.2], [0.3, -4.0]]):
        r = optimize(RING, {"K": 0, "V": 0}, distance)
        np.testing.assert_allclose([*r.parameters.values()], target, 1e-10)
    monkeypatch.delattr(jax.stages.Lowered, "compile")
    assert optimize(RING, {"K": 0.4, "V": 1}, distance).objective == "distance"


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"start": [0.1, 0.2]}, TypeError, "start must map"),
        ({"start": {"K": np.inf, "V": 0}}, ValueError, "must be finite"),
        ({"start": {"K": [0.1, 0.2], "V": 0}}, TypeError, "one process, not a batch"),
        ({"start": {"K": 5, "V": 0}, "bounds": {"K": (1, 9)}}, SolveError, "no valid start.*stat"),
        ({"bounds": {"k": (0, 1)}}, ValueError, "Did you mean 'K'"),
        ({"bounds": {"K": 1}}, ValueError, r"\(lower, upper\)"),
        ({"bounds": {"K": (1, 0)}}, ValueError, "no room for K"),
        ({"bounds": {"K": ([0, 0], 1)}}, ValueError, "have its shape"),
        ({"bounds": {"K": (0, 0), "V": (1, 1)}}, ValueError, "nothing to optimise"),
        ({"constraints": {"covariance": 1}}, ValueError, "constraint must be one real number"),
        ({"constraints": {lambda p: p.B: 1}}, TypeError, "constraint must return one real number"),
        ({"constraints": {TIME: (2, 1)}}, ValueError, "lower limit above"),
        ({"constraints": {TIME: np.nan}}, ValueError, "NaN"),
        ({"constraints": {TIME: []}}, ValueError, "at least one point"),
        ({"constraints": {TIME: [1, 2], PHI: [1, 2, 3]}}, ValueError, "must broadcast"),
        ({"objective": lambda p: float(p.K)}, TypeError, "jax.numpy"),
        ({"goal": "least"}, ValueError, "unknown goal"),
    ],
)
def test_faults_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        optimize(**{"model": RING, "start": {"K": 0.1, "V": 0.2}, "objective": PHI} | changes)
