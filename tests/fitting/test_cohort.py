"""Recordings of several runs: whether they agree, and the fit of each by itself."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray

import jaxou
from jaxou import Status
from jaxou.fitting import progress, regression
from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty import residuals
from jaxou.recordings.recording import as_recording

B, D = np.array([[2.0, -1], [-1, 2]]), np.diag([10.0, 1])


@pytest.fixture
def rotors(simulate):
    """Six runs with the same S and D, and Φ = 2 ω² from 0 to 2."""
    omegas = np.sqrt(np.linspace(0, 1, 6))
    return [simulate([[1, w], [-w, 1]], np.eye(2), [0.1] * 2999) for w in omegas], 2 * omegas**2


def test_subjects_that_differ_are_not_pooled_in_silence(rotors):
    runs, phi = rotors
    with pytest.warns(RuntimeWarning, match="6 runs do not follow one process.*fit_each"):
        assert "runs agree" in repr(jaxou.fit(runs, 0.1))
    found = jaxou.fit_each(runs, 0.1, level=0.999)
    assert ((found.interval[:, 0] <= phi) & (phi <= found.interval[:, 1])).all()
    alone = jaxou.fit(runs[4], 0.1, level=0.999).to_dataset()
    xarray.testing.assert_equal(found.sel(run=4, drop=True)[[*alone]], alone)


@pytest.mark.parametrize(("runs", "length"), [(2, 500), (10, 100), (100, 10)])
def test_runs_of_one_process_agree_as_often_as_stated(simulate, runs, length):
    found = []
    for x in simulate(B, D, [0.1] * (length - 1), 200 * runs).reshape(200, runs, length, 2):
        samples = Samples(as_recording(x, 0.1))
        fitted = regression.regress(samples, samples.products)
        errors = regression.residuals_of(samples, fitted, progress.FitProgress())
        found.append(residuals.examine(errors, samples, 1000).agreement)
    assert np.less(found, 0.05).sum() <= scipy.stats.binom.ppf(0.995, 200, 0.05)
    assert 0.35 < np.median(found) < 0.65


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_order_of_the_runs_changes_nothing(simulate, rng, missing):
    x = simulate(B, D, [0.1] * 39, runs=50)
    x[rng.random(x.shape) < missing] = np.nan
    one, other = (jaxou.fit(runs, 0.1) for runs in (x, rng.permutation(x)))
    assert one.to_dataset().identical(other.to_dataset())
    # Other units give the runs another order inside the fit.
    assert jaxou.fit(-3 * x, 0.1).markov_p_value == pytest.approx(one.markov_p_value, rel=1e-2)


def test_a_bad_run_fails_alone(simulate, tmp_path):
    runs = [pd.DataFrame(x, columns=["a", "b"]) for x in simulate(B, D, [0.1] * 999, runs=7)]
    expected = jaxou.fit(runs[6], 0.1).process.B
    runs[0], runs[1], runs[2] = runs[0][:5], runs[1].assign(b=np.inf), runs[2].cumsum().cumsum()
    runs[3], runs[6] = runs[3].assign(c=runs[5].a), runs[6][["b", "a"]]
    with pytest.warns(jaxou.SolveWarning, match="4 of 7 items failed"):
        found = jaxou.fit_each(runs, 0.1)
    codes = [Status.SINGULAR, Status.NOT_FINITE, Status.UNSTABLE, Status.NOT_FINITE, 0, 0, 0]
    assert [*found.status.values] == codes
    assert (found.entropy_production.isnull() == (found.status != 0)).all()
    assert found.message[0].item().startswith("too few samples")
    np.testing.assert_allclose(found.B[6], expected, rtol=1e-9)
    found.to_netcdf(tmp_path / "each.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match=r"no run can be fitted.* too few samples"):
        jaxou.fit_each([runs[0]] * 2, 0.1)


def test_tracks_keep_their_labels_and_one_unit_of_time(simulate, tmp_path):
    x, minutes = simulate(B, D, [0.1] * 999, runs=2), np.arange(1000)
    times = np.r_[minutes + 5000 * (minutes > 500), 60 * minutes].astype("M8[m]")
    frame = pd.DataFrame(x.reshape(-1, 2), columns=["a", "b"])
    frame = frame.assign(track=np.repeat(["ann", "bob"], 1000), time=times)
    frame.to_csv(tmp_path / "x.csv", index=False)
    for runs in (frame, jaxou.read_recording(tmp_path / "x.csv")):
        found = jaxou.fit_each(runs)
        assert ([*found.run.values], found.time_unit) == (["ann", "bob"], "hour")
        np.testing.assert_allclose(found.B[:, 0, 0], [0.2 * 60, 0.2], rtol=0.3)


def test_a_model_is_compiled_once_for_all_runs(simulate, compilations):
    def model(k):
        return jaxou.OUProcess(k * B, D)

    x = simulate(B, D, [0.1] * 499, runs=4)
    jaxou.fit_each(x[:1], 0.1, model=model, start={"k": 3})
    compilations.clear()
    found = jaxou.fit_each(x, 0.1, model=model, start={"k": 3})
    assert len(compilations) <= 1
    assert (abs(found.parameters.sel(parameter="k") - 1) < 4 * found.parameter_errors).all()
