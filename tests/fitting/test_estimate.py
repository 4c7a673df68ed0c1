"""Fits of evenly sampled recordings, and what a result shows."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray

import jaxou
from jaxou.fitting import progress, samples
from jaxou.fitting.uncertainty import bootstrap, inference

import oracles

B, D, PHI = np.array([[2.0, -1], [-1, 2]]), np.diag([10.0, 1]), 2.025


@pytest.fixture
def beads(simulate):
    return simulate(B, D, [0.2] * 3999) + np.array([3, -40])


def test_it_agrees_with_statsmodels(beads):
    from statsmodels.tsa.vector_ar.var_model import VAR

    found, var = jaxou.fit(beads, 0.2), VAR(beads).fit(1)
    np.testing.assert_allclose(found.process.green(0.2), var.coefs[0], rtol=1e-9)
    np.testing.assert_allclose(found.process.covariance_at(0.2), var.sigma_u_mle, rtol=1e-9)
    np.testing.assert_allclose(found.mean, var.mean(), rtol=1e-9)
    first = found.process.log_density(beads[0] - found.mean)
    assert found.log_likelihood == pytest.approx(var.llf + float(first), rel=1e-11)


def test_errors_of_one_variable_have_their_closed_form(simulate):
    found = jaxou.fit(simulate([[2]], [[3]], [0.25] * 9999)[:, 0], 0.25)
    g = np.exp(-0.25 * float(found.process.B[0, 0]))
    assert found.B_error[0, 0] == pytest.approx(np.sqrt((1 - g**2) / 1e4) / (0.25 * g), rel=0.07)
    assert (found.entropy_production, found.interval, found.p_value) == (0, (0, 0), 1)


def test_it_is_exact_at_long_steps(simulate):
    x = simulate(B, D, [1] * 999, runs=200)
    with pytest.warns(RuntimeWarning, match="x0, x1 relaxes within one step"):
        found = jaxou.fit(x, 1)
    assert 1.7 < found.interval[0] < PHI < found.interval[1] < 2.4
    assert (abs(np.asarray(found.process.B) - B) < 3.5 * found.B_error).all()
    assert (abs(np.asarray(found.process.D) - D) < 3.5 * found.D_error).all()


def test_the_bias_of_many_variables_is_removed(simulate):
    found = jaxou.fit(simulate(np.eye(20), np.eye(20), [0.1] * 3999), 0.1)
    assert found.process.entropy_production() > 0.8  # about N (N − 1)/duration
    assert abs(found.entropy_production) < 0.3
    assert found.interval[0] == 0 < found.interval[1] < 0.5
    assert found.p_value > 0.01


def test_units_seeds_and_levels(beads):
    found, units = jaxou.fit(beads, 0.2), np.array([1e15, 1e-15])
    scaled = jaxou.fit(beads * units, 0.2e-9)
    np.testing.assert_allclose(scaled.interval, np.multiply(found.interval, 1e9), rtol=1e-6)
    np.testing.assert_allclose(scaled.D_error, 1e9 * found.D_error * np.outer(units, units), 1e-6)
    assert scaled.log_likelihood == pytest.approx(found.log_likelihood)
    assert scaled.markov_p_value == pytest.approx(found.markov_p_value)

    assert jaxou.fit(beads, 0.2).to_dataset().identical(found.to_dataset())
    other = jaxou.fit(beads, 0.2, seed=1, level=0.5)
    assert 0 < abs(other.entropy_production - found.entropy_production) < 0.03
    assert np.ptp(other.interval) / np.ptp(found.interval) == pytest.approx(0.674 / 1.96, rel=0.15)


def test_runs_and_a_few_gaps_have_the_exact_likelihood(simulate, rng, monkeypatch):
    monkeypatch.setattr(samples, "_BLOCK", 1)
    x = simulate(B, D, [0.2] * 699, runs=3)
    x[rng.random(x.shape) < 0.005] = np.nan
    x[0, 250:262] = x[1, 0, 1] = x[1, 511, 0] = x[2, :5] = x[2, 600:] = np.nan
    found = jaxou.fit(x, 0.2)
    expected = found.process.log_likelihood(x - found.mean, 0.2 * np.arange(700)).sum()
    assert found.log_likelihood == pytest.approx(float(expected), rel=1e-11)

    pairs = np.concatenate([x[:, :-1], x[:, 1:]], axis=-1).reshape(-1, 4)
    pairs = pairs[~np.isnan(pairs).any(axis=1)]
    slopes = np.linalg.lstsq(np.insert(pairs[:, :2], 0, 1, axis=1), pairs[:, 2:])[0][1:]
    np.testing.assert_allclose(found.process.B, -scipy.linalg.logm(slopes.T) / 0.2, rtol=1e-9)


def test_simulated_sums_scatter_as_those_of_paths(simulate, rng):
    """With a resonance and a fast mode, against refits by NumPy and SciPy."""
    B = np.array([[0.03, 0.4, 0], [-0.4, 0.03, 0.1], [0, -0.1, 0.8]])
    x = simulate(B, (B + B.T) / 2, [1] * 2000, runs=300)
    before = x[:, :-1] - x[:, :-1].mean(axis=1, keepdims=True)
    G = np.linalg.solve(before.mT @ before, before.mT @ x[:, 1:]).mT
    values, vectors = np.linalg.eig(G)
    expected = -(vectors * np.log(values)[:, None] @ np.linalg.inv(vectors)).real
    found = bootstrap.bootstrap(B, np.eye(3), 2000, rng, lambda _: None)
    assert found.phi == pytest.approx(oracles.stationary(B, (B + B.T) / 2)[2])
    np.testing.assert_allclose(found.B.std(axis=0), expected.std(axis=0), rtol=0.15)


def test_the_bias_of_a_long_record_has_its_closed_form(rng):
    """N (N − 1)/duration at short steps. No array has the length of this record."""
    found = bootstrap.bootstrap(np.diag([1, 2, 3, 4.0]) / 1e4, np.eye(4), 10**12, rng, int)
    assert found.scatter.null.mean() == pytest.approx(12e-12, rel=0.1)


def test_the_interval_holds_the_estimate_when_one_refit_is_wild():
    null = np.r_[np.full(999, 0.01), 170]
    scatter = inference.Scatter(null, null.mean(), 1, 1, 100)
    low, high = inference.interval(0.5, scatter, 0.95)
    assert low <= 0.5 - null.mean() < high


def test_summary_and_dataset(beads, tmp_path):
    seconds = xarray.DataArray(0.2 * np.arange(4000), dims="time", attrs={"units": "s"})
    found = jaxou.fit(xarray.DataArray(beads, {"time": seconds, "bead": ["hot", "<cold>"]}))
    text = repr(found)
    assert text.startswith("Fit: N = 2, 4,000 samples, dt = 0.2 s\n")
    assert f"{found.entropy_production:.4g} per s" in text
    assert f"95% interval   {found.interval[0]:.4g} to {found.interval[1]:.4g}" in text
    found.to_dataset().to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    stored = xarray.load_dataset(tmp_path / "fit.nc", engine="h5netcdf")
    assert stored.B.sel(row="hot", column="<cold>") == found.process.B[0, 1]
    assert stored.interval.sel(bound="upper") == found.interval[1]
    assert (stored.time_unit, stored.p_value) == ("s", found.p_value)


def test_the_process_keeps_the_labels_of_the_recording(beads):
    frame, state = pd.DataFrame(beads, columns=["x0", "x1"]), pd.Series({"x1": 5, "x0": 1})
    assert jaxou.fit(frame, 0.2).process.mean_at(0, state).tolist() == [1, 5]
    assert jaxou.fit(pd.DataFrame(beads), 0.2).process.mean_at(0, state).tolist() == [5, 1]


def test_only_long_fits_show_progress(beads, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    for patience, shown in [(1e9, False), (-1, True)]:
        monkeypatch.setattr(progress, "_PATIENCE", patience)
        jaxou.fit(beads, 0.2)
        assert ("testing the residuals" in capsys.readouterr().err) == shown
