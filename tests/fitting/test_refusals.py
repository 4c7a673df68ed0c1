"""A fit that may be wrong is refused or warned of, with the cause and the columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray

import jaxou

B, D, TIME = [[2, -1], [-1, 2]], np.diag([10, 1]), np.arange(2000)


@pytest.fixture
def beads(simulate):
    return pd.DataFrame(simulate(B, D, [0.1] * 1999), columns=["hot", "cold"])


def autoregression(rng, *coefficients):
    return scipy.signal.lfilter([1], [1, *np.negative(coefficients)], rng.normal(size=len(TIME)))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda x, rng: 0.1, "constant in the column extra"),
        (lambda x, rng: 1e15 * x.hot, "columns hot, extra are collinear"),
        (lambda x, rng: np.float32(x.hot + x.cold), "columns hot, cold, extra are collinear"),
        (lambda x, rng: x.cold.shift(), "D is not positive.* column extra"),
        (lambda x, rng: TIME, "not stationary: a steady drift .* column extra"),
        (lambda x, rng: autoregression(rng, 1.02), "not stationary.* extra"),
        (lambda x, rng: autoregression(rng, -0.5), "too slow for the column extra.* logarithm"),
        (
            lambda x, rng: np.where(TIME < 9, x.hot, np.nan),
            "too few samples: 9 of the column extra",
        ),
    ],
)
def test_a_bad_column_is_named(beads, rng, extra, message):
    with pytest.raises(ValueError, match=message):
        jaxou.fit(beads.assign(extra=extra(beads, rng)), 0.1)


def test_free_particles_are_not_stationary(rng):
    tracks = rng.normal(size=(50, 100, 2)).cumsum(axis=1) + 30 * rng.normal(size=(50, 1, 2))
    with pytest.raises(ValueError, match=r"not stationary.* columns x0, x1 .* random walk"):
        jaxou.fit(tracks, 1)


def test_a_column_that_only_describes_the_runs(beads):
    runs = [beads[k::4].assign(size=k) for k in range(4)]
    with pytest.raises(ValueError, match="constant within each run in the column size"):
        jaxou.fit(runs, 0.4)


def test_dropped_rows_are_not_closed_up_in_silence(beads):
    kept = beads.drop(index=range(100, 2000, 50))
    with pytest.warns(RuntimeWarning, match="index of x jumps") as caught:
        jaxou.fit(kept, 0.1)
    assert caught[0].filename == __file__
    advised, gapped = jaxou.fit(kept, times=0.1 * kept.index), jaxou.fit(kept.reindex(TIME), 0.1)
    np.testing.assert_allclose(advised.process.B, gapped.process.B, rtol=1e-9)
    assert "dt = 0.2" in repr(jaxou.fit(beads[::2], 0.2))


def test_a_transition_that_no_diffusion_gives(rng):
    """At this step the noise of the second variable must leak into the first, and does not."""
    driven = autoregression(rng, 0.5)
    x = scipy.signal.lfilter([0, 1], [1, -0.6], driven) + 0.05 * rng.normal(size=len(TIME))
    with pytest.raises(ValueError, match="fitted D is not positive in the column"):
        jaxou.fit(np.c_[x, driven], 1)


def test_single_samples_have_no_dynamics(beads):
    with pytest.raises(ValueError, match="no run has two"):
        jaxou.fit(beads.to_numpy()[:, None], 0.1)


def test_columns_that_are_never_seen_together(beads):
    beads.loc[:1000, "hot"] = beads.loc[1000:, "cold"] = np.nan
    with pytest.raises(ValueError, match="columns hot, cold together"):
        jaxou.fit(beads, 0.1)


@pytest.mark.slow
def test_the_filter_refuses_too(rng):
    times, noise = rng.uniform(0.5, 1.5, 2000).cumsum(), rng.normal(size=(2000, 2))
    with pytest.raises(ValueError, match="sampling is too slow"):
        jaxou.fit(np.diff(noise[:, 0]), times=times[1:])
    tracks = noise.reshape(40, 50, 2).cumsum(axis=1) + 100 * rng.normal(size=(40, 1, 2))
    with pytest.raises(ValueError, match="not stationary"):
        jaxou.fit(tracks, times=times[:50])


@pytest.mark.parametrize(
    ("cold", "message"),
    [
        (
            lambda x, rng: x + rng.normal(size=len(x)),
            "not describe.* cold .*measurement_noise=True",
        ),
        (lambda x, rng: autoregression(rng, 1.5, -0.7), "not describe.* cold .*could add the var"),
        (lambda x, rng: x * (1 + 3 * (TIME > 1000)), "column cold are not Gaussian"),
        (lambda x, rng: autoregression(rng, 0.995), "column cold hardly relaxes within the record"),
    ],
)
def test_warnings_stay_in_the_summary(beads, rng, cold, message):
    with pytest.warns(RuntimeWarning) as caught:
        found = jaxou.fit(beads.assign(cold=cold(beads.cold, rng)), 0.1)
    assert caught[0].filename == __file__
    assert pd.Series([str(x.message) for x in caught]).str.contains(message).any()
    assert repr(found).count("\n  warning") == len(caught)
    assert found.markov_p_value < 1e-3 or "describe" not in message


def test_a_pickle_with_the_earlier_name_of_the_warnings_loads(beads, rng):
    with pytest.warns(RuntimeWarning):
        found = jaxou.fit(beads.assign(cold=autoregression(rng, 0.995)), 0.1)
    summary = repr(found)
    vars(found)["_doubts"] = vars(found).pop("_warnings")
    assert repr(pickle.loads(pickle.dumps(found))) == summary


def test_inertia_leaves_phi_undetermined(simulate):
    x = simulate([[0, -1], [3, 0.5]], np.diag([1e-6, 1]), [0.1] * 3999)
    with pytest.raises((RuntimeWarning, ValueError), match=r"column x0.*model= .* parity"):
        jaxou.fit(x, 0.1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"level": 95}, ValueError, "level must lie between 0 and 1"),
        ({"seed": None}, ValueError, "seed must be a whole number"),
        ({"measurement_noise": 0.1}, TypeError, "True or False"),
        ({"start": {"k": 1}}, ValueError, "model and start go together"),
        ({"model": "beads", "start": 1}, TypeError, "model must be a function"),
    ],
)
def test_options(beads, options, error, message):
    with pytest.raises(error, match=message):
        jaxou.fit(beads, 0.1, **options)


def test_the_recharge_oscillator_of_el_nino(outside_data):
    indices = xarray.load_dataset(outside_data / "series" / "climate-indices.nc")
    with pytest.warns(RuntimeWarning, match="does not describe the data"):
        found = jaxou.fit(indices[["Nino34", "WWV"]])
    np.testing.assert_allclose(found.process.B, [[0.0640, -0.0200], [1.2917, -0.0075]], atol=6e-5)
    assert found.interval[0] < found.entropy_production < 1.85 < found.interval[1]
