import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxou.recordings.recording import as_recording

X = np.random.default_rng(0).normal(size=(60, 2))
FRAME = pd.DataFrame(X, columns=["a", "b"])
T = 0.25 * np.arange(60)


def clock(times):
    return as_recording(np.zeros(len(times)), times=times)


def test_an_array_is_not_copied():
    recording = as_recording(X, 0.1)
    assert recording.runs[0] is X
    assert (recording.dt, recording.times, recording.time_unit) == (0.1, None, None)
    frame = pd.DataFrame(X, T, copy=False)
    assert np.shares_memory(as_recording(frame).runs[0], X)


@pytest.mark.parametrize(
    ("x", "runs"),
    [
        (X[:, 0], [X[:, :1]]),
        (X[:, 0].tolist(), [X[:, :1]]),
        (X.tolist(), [X]),
        ([*X], [X]),
        (jnp.asarray(X), [X]),
        (np.arange(8, dtype=np.uint8), [np.arange(8.0)[:, None]]),
        (X.reshape(3, 20, 2), np.split(X, 3)),
        ([X[:10], X[10:], X[:0]], [X[:10], X[10:]]),
        ((X[:10, 0], X[10:, 0]), [X[:10, :1], X[10:, :1]]),
        (np.ma.masked_greater(X, 1), [np.where(X > 1, np.nan, X)]),
        ([*np.ma.masked_greater(X, 1)], [np.where(X > 1, np.nan, X)]),
        ([[[*row] for row in np.ma.masked_greater(X, 1)]], [np.where(X > 1, np.nan, X)]),
        (pd.array([1.5, None, 2], "Float64"), [[[1.5], [np.nan], [2]]]),
        ([[1, pd.NA], [2, 3]], [[[1, np.nan], [2, 3]]]),
        ([[1, None], [2, 3]], [[[1, np.nan], [2, 3]]]),
        (FRAME.mask(FRAME > 1).convert_dtypes(), [np.where(X > 1, np.nan, X)]),
        (FRAME["b"], [X[:, 1:]]),
        ([FRAME[:10], FRAME[["b", "a"]][10:]], [X[:10], X[10:]]),
        (xr.DataArray(X), [X]),
        (FRAME.drop(3).to_xarray(), [np.delete(X, 3, axis=0)]),
        (xr.DataArray(X.reshape(3, 20, 2)), np.split(X, 3)),
        (xr.DataArray(X.T, dims=("bead", "time")), [X]),
        (xr.DataArray(X, dims=("time", "trial")), [X[:, :1], X[:, 1:]]),
    ],
)
def test_containers(x, runs):
    found = as_recording(x, 1).runs
    for run, expected in zip(found, runs, strict=True):
        assert_array_equal(run, np.asarray(expected), strict=True)


@pytest.mark.parametrize(
    ("x", "times", "unit"),
    [
        (FRAME.set_index(T), None, None),
        (FRAME.assign(**{"time (ms)": T}), "time (ms)", "ms"),
        (FRAME.assign(when=pd.to_timedelta(T, "s")), None, "second"),
        (FRAME, pd.Series(T, name="t_us"), "us"),
        (xr.DataArray(X.T, [("v", ["a", "b"]), ("t", T, {"units": "ps"})]), None, "ps"),
        (xr.Dataset({"a": ("s", X[:, 0]), "b": ("s", X[:, 1]), "k": 3}, {"s": T}), None, None),
        (FRAME.rename_axis("frame").to_xarray().assign_coords(t=("frame", T)), None, None),
        (FRAME.to_xarray().assign_coords(year=("index", T // 1), t=("index", T)), None, None),
        (FRAME.assign(clock=T).to_xarray(), "clock", None),
    ],
)
def test_labels_give_names_times_and_units(x, times, unit):
    recording = as_recording(x, times=times)
    assert (recording.names, recording.dt, recording.time_unit) == (("a", "b"), 0.25, unit)
    assert_array_equal(recording.runs, [X])


def test_runs_from_a_second_level_or_dimension():
    index = pd.MultiIndex.from_product([range(20), [7, 8, 9]], names=["frame", "particle"])
    frame = FRAME.set_index(index)
    for x in (frame, frame.swaplevel(), frame.to_xarray()):
        recording = as_recording(x)
        assert (recording.dt, recording.time_unit) == (1, "frame")
        assert_array_equal(recording.runs, [X[0::3], X[1::3], X[2::3]])


@pytest.mark.parametrize(
    "given", [{}, {"dt": 0.25}, {"times": "t"}, {"times": np.repeat(T[:30], 2)}]
)
@pytest.mark.parametrize("labels", [[7, 3], ["p", "q"]])
def test_a_column_of_tracks_splits_a_data_frame(given, labels):
    frame = FRAME.assign(track=labels * 30, t=np.repeat(T[:30], 2), note="ok")
    recording = as_recording(frame, **given)
    assert (recording.names, recording.dt) == (("a", "b"), 0.25)
    assert_array_equal(recording.runs, [X[::2], X[1::2]])
    assert_array_equal(as_recording(frame.set_index("t"), given.get("dt")).runs, recording.runs)


@pytest.mark.parametrize("name", ["particles", "cases", "t", "step", "index"])
@pytest.mark.parametrize("given", [{"dt": 0.25}, {"times": T}])
def test_a_variable_may_be_named_like_tracks_notes_or_times(name, given):
    counts = np.random.default_rng(0).poisson(20, 60)
    recording = as_recording(FRAME.assign(**{name: counts}), **given)
    assert_array_equal(recording.runs, [np.c_[X, counts]])


def test_a_column_that_could_be_a_variable_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="column c is left out, since every value"):
        assert as_recording(FRAME.assign(c=np.nan), 1).names == ("a", "b")
    with pytest.warns(UserWarning, match="column label is left out, since its heading"):
        assert as_recording(FRAME.assign(label=X[:, 0], time=T)).names == ("a", "b")


def test_times_for_all_runs_or_for_each():
    assert as_recording(X.reshape(3, 20, 2), times=T[:20]).dt == 0.25
    assert as_recording([X[:10], X[10:]], times=[T[:10], 1.1 + T[:50]]).dt == 0.25
    recording = as_recording([X[:10], X[10:]], times=[T[:10], 1.3 * T[:50]])
    assert recording.dt is None
    assert_array_equal(recording.times[1], 1.3 * T[:50])


def dates(step, **options):
    return pd.date_range("2020-01-01", periods=400, freq=step, **options)


@pytest.mark.parametrize(
    ("times", "dt", "unit"),
    [
        (np.cumsum(np.full(5000, 0.1)), 0.1, None),
        (1e-15 * np.arange(100), 1e-15, None),
        (np.round(np.arange(901) / 30, 2), 1 / 30, None),
        (np.round(np.arange(901) * 1000 / 30).astype(int), 1000 / 30, None),
        ([float(f"{t:.5g}") for t in np.arange(6001) / 30], 1 / 30, None),
        ((0.01 * np.arange(100_001)).astype(np.float32), 0.01, None),
        ([float(f"{t:g}") for t in 9900 + 0.15 * np.arange(680)], 0.15, None),
        (1.7e9 + 1e-4 * np.arange(10_000), 1e-4, None),
        (1_700_000_000 * 10**9 + 100 * np.arange(100), 100, None),
        (dates("MS"), 1, "month"),
        (dates("ME"), 1, "month"),
        (dates("QS"), 3, "month"),
        (dates("YS", unit="s"), 1, "year"),
        (dates("W"), 7, "day"),
        (dates("30D"), 30, "day"),
        (dates("D", tz="Europe/Paris"), 1, "day"),
        (dates("D", tz="Europe/Paris")[:150], 1, "day"),
        (dates("6h", tz="Europe/Paris"), 6, "hour"),
        (dates("90s"), 90, "second"),
        (dates("5ms"), 0.005, "second"),
        (dates("MS").to_period(), 1, "month"),
        ([*dates("10min").to_pydatetime()], 10, "minute"),
        ([*dates("D").date], 1, "day"),
        (np.arange("1000-01", "1030-01", dtype="M8[M]"), 1, "month"),
        (xr.DataArray(dates("MS").to_julian_date(), attrs={"units": "days since 0"}), 1, "month"),
    ],
)
def test_times_that_are_even_up_to_rounding_or_the_calendar(times, dt, unit):
    recording = clock(times)
    assert (recording.dt, recording.time_unit) == (pytest.approx(dt, rel=1e-6, abs=0), unit)
    assert [len(run) for run in recording.runs] == [len(times)]


def written(form, times):
    return np.array([float(format(t, form)) for t in times])


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (written("g", 9900 + np.arange(1200) / 7), 1 / 7),
        (written("g", 20000 + np.arange(1200) / 7), 1 / 7),
        (written(".5g", 80 + np.arange(3000) / 60), 1 / 60),
        (written(".5g", 990 + 0.237 * np.arange(3000)), 0.237),
        (written(".3f", np.arange(2000) / 512), 1 / 512),
        (np.floor(np.arange(2000) * 1000 / 300), 1000 / 300),
        (np.float32(1e5 + 0.01 * np.arange(5000)), 0.01),
    ],
)
def test_times_that_are_rounded_by_most_of_a_step(times, dt):
    for kept in (times, np.delete(times, [300, 301, 302, *range(700, 720)])):
        recording = clock(kept)
        assert recording.dt == pytest.approx(dt, rel=1e-9)
        assert len(recording.runs[0]) == len(times)


@pytest.mark.parametrize("share", [0.02, 0.05, 0.1, 0.3])
def test_random_gaps_are_not_taken_for_rounding(share):
    for seed in range(50):
        frames = np.flatnonzero(np.random.default_rng(seed).random(1200) > share)
        assert clock(frames / 10).dt == 0.1


def test_regular_gaps_could_be_rounding():
    times = np.delete(np.arange(1001), np.s_[2::5])
    assert clock(times).dt == 1
    with pytest.warns(UserWarning, match="gap at regular intervals.*step 0.125 as dt"):
        assert clock(times / 10).dt == 0.1
    series = pd.Series(np.zeros(len(times)), times / 10)
    assert [len(as_recording(series, dt).runs[0]) for dt in (0.125, 0.1)] == [801, 1001]


def test_months_as_plain_numbers():
    months = dates("MS")
    assert clock(months.to_julian_date()).dt == pytest.approx(365.25 / 12, rel=1e-3)
    assert clock(months.year + months.day_of_year / 365.25).dt == pytest.approx(1 / 12, rel=1e-3)


@pytest.mark.parametrize(
    "steps",
    [
        np.random.default_rng(1).exponential(size=500),
        np.random.default_rng(1).exponential(size=500).round(2) + 0.01,
        np.random.default_rng(1).uniform(0.95, 1.05, size=500),
        np.random.default_rng(1).choice([3.0, 4.0], size=500),
        np.repeat([1.0, 1.25], 50),
    ],
)
def test_uneven_times_are_kept(steps):
    recording = clock(np.cumsum(steps))
    assert recording.dt is None
    assert_array_equal(recording.times, [np.cumsum(steps)])


def test_uneven_dates_get_the_unit_of_their_steps():
    hours = np.array([0, 1.5, 4, 5.25, 9.75])
    recording = clock(pd.Timestamp("2020-05-01") + pd.to_timedelta(hours, "h"))
    assert recording.time_unit == "hour"
    assert_allclose(recording.times, [hours])


@pytest.mark.parametrize("times", [np.arange(60), T, np.round(np.arange(60) / 30, 3), dates("MS")])
def test_gaps_become_missing_rows(times):
    kept = np.delete(np.arange(60), [7, 30, 31])
    recording = as_recording(X[kept], times=times[kept])
    assert_array_equal(recording.runs[0][kept], X[kept])
    assert np.isnan(recording.runs[0][[7, 30, 31]]).all()


def test_a_long_gap_ends_a_run():
    recording = as_recording(X, times=np.r_[0:40, 10**12 : 10**12 + 20])
    assert recording.dt == 1
    assert_array_equal(recording.runs[1], X[40:])
    assert recording.run_labels == (0, 0)


def test_dt_is_the_length_of_one_step_of_an_index():
    recording = as_recording(FRAME.set_index(dates("MS")[:60]).drop("2020-03-01"), 1 / 12)
    assert (recording.dt, recording.time_unit, len(recording.runs[0])) == (1 / 12, None, 60)
    with pytest.warns(RuntimeWarning, match="index of x jumps"):  # row numbers are not times
        assert len(as_recording(FRAME.drop(3), 1).runs[0]) == 59
    with pytest.warns(UserWarning, match="own times are uneven"):
        assert as_recording(FRAME.set_index(T**2), 2).dt == 2


@pytest.mark.parametrize(
    ("dt", "step"),
    [
        (datetime.timedelta(hours=6), (6, "hour")),
        (np.timedelta64(360, "m"), (6, "hour")),
        (pd.Timedelta("6h"), (6, "hour")),
        (pd.Timedelta(1500, "ns"), (1.5e-6, "second")),
        (np.timedelta64(1, "M"), (1, "month")),
        (np.timedelta64(2, "Y"), (2, "year")),
    ],
)
def test_a_duration_as_dt(dt, step):
    recording = as_recording(X, dt)
    assert (recording.dt, recording.time_unit) == step


@pytest.mark.parametrize(
    ("x", "dt", "times", "message"),
    [
        (X, None, None, "no time index"),
        (FRAME, None, None, "no time index"),
        (FRAME.assign(time=X[:, 0]), None, None, 'times="time"'),
        (
            FRAME.assign(time=T % 5),
            None,
            None,
            'row 21 of the data has 0 after 4.75.*column "run"',
        ),
        (FRAME.assign(run=[1, None] * 30), 1, None, "row 2 of the data has no track"),
        (
            FRAME.assign(date=["2024-01-01"] * 59 + ["soon"]),
            None,
            None,
            "'soon', not a number or a date",
        ),
        (FRAME, None, "A", "Did you mean 'a'"),
        (X, 1, T, "not both"),
        (X, 0, None, "positive"),
        (X, np.nan, None, "positive"),
        (X, "1s", None, "a number or a timedelta"),
        (X, T, None, "times="),
        (X, None, 0.1, "as dt"),
        (X, None, T[1:], "length 59, for 60 samples"),
        (X, None, T[::-1], "sample 1 has 14.5 after 14.75"),
        (X, None, T // 1, "must increase"),
        (X, None, np.where(T == 1, np.nan, T), "sample 4 has nan"),
        (X, None, T.astype(str), "to_datetime"),
        ([X, X], None, [T, T, T], "not 3 for 2"),
        ([X, X], None, [T, dates("D")[:60]], "same unit"),
        (X.T, 1, None, "transposed"),
        ([*X.T], 1, None, "column_stack"),
        ([X, X[:, :1]], 1, None, "run 1 has 1 variables"),
        ([[1, 2], [3], [4, 5]], 1, None, "different lengths"),
        ([FRAME, FRAME.add_prefix("x")], 1, None, "run 1 has the columns"),
        (X[None, None], 1, None, "must have shape"),
        ([], 1, None, "empty"),
        (xr.DataArray(X[:0]), 1, None, "empty"),
        (xr.DataArray(1.0), 1, None, "which of the dimensions"),
        (X[:, :0], 1, None, "no variables"),
        (1j * X, 1, None, "must be real"),
        (None, 1, None, "not NoneType"),
        ("beads.csv", 1, None, "jaxou fit FILE"),
        (FRAME.assign(c=["1.5"] * 59 + ["l.5"]), 1, None, "column c does not hold .* has 'l.5'"),
        (FRAME.assign(c="1,5"), 1, None, "column c does not hold .*read_recording"),
        (FRAME.assign(c=1j), 1, None, "column c does not hold real numbers"),
        (as_recording(X, 1), 2, None, "already has its times"),
        (FRAME[["a", "a"]], 1, None, "'a' appears twice"),
        (X * [1, np.nan], 1, None, "missing in the columns x1"),
        (FRAME.replace(X[5, 1], np.inf), 1, None, "column b is infinite at sample 5"),
        (xr.Dataset(dict.fromkeys("ab", (("time", "site"), X))), 1, None, "a has the dimensions"),
    ],
)
def test_faults(x, dt, times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_recording(x, dt, times)
