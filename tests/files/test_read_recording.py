"""`jaxou.read_recording`, and that a DataFrame is read as its file is."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxou
from jaxou.recordings.recording import as_recording

import interpreter

X = np.random.default_rng(0).normal(size=(40, 2)).round(6)
T = 0.25 * np.arange(20)
FRAME = pd.DataFrame(X, columns=["a", "b"])
TRACKS = FRAME.assign(**{"track": np.repeat([7, 3], 20), "time (s)": np.tile(T, 2)})
DAYS = pd.date_range("2024-01-01", periods=40)
MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS")
HALVES = np.split(X, 2)


@pytest.mark.parametrize(
    ("frame", "runs", "step"),
    [
        (TRACKS, HALVES, (0.25, "s")),
        (TRACKS.sort_values("time (s)", kind="stable"), HALVES, (0.25, "s")),
        (TRACKS[::-1], HALVES[::-1], (0.25, "s")),
        (TRACKS.assign(track=np.repeat(["p", "q"], 20), state="up", id=5), HALVES, (0.25, "s")),
        (TRACKS.assign(frame=[*range(20)] * 2), HALVES, (0.25, "s")),
        (FRAME.assign(date=DAYS.strftime("%d.%m.%Y"))[::-1], [X], (1, "day")),
        (FRAME.assign(year=MONTHS.year, month=MONTHS.month), [X], (1, "month")),
    ],
)
@pytest.mark.parametrize("index", [False, True])
def test_a_data_frame_is_read_as_its_file_is(file, frame, runs, step, index):
    path = file(frame.to_csv(index=index)).path
    for recording in (jaxou.read_recording(path), as_recording(pd.read_csv(path))):
        assert (recording.names, recording.dt, recording.time_unit) == (("a", "b"), *step)
        assert_array_equal(recording.runs, runs)


def test_options(file, tmp_path):
    frame = TRACKS.set_axis(["x, µm", "x", "cell", "clock"], axis=1)
    path = file(frame.to_csv(sep=";", decimal=",", index=False), encoding="cp437").path
    options = {"time": 4, "track": "cell", "decimal": ",", "encoding": "cp437"}
    for columns in (["x", "x, µm"], pd.Index(["x", "x, µm"]), (2, 1), "2,1"):
        recording = jaxou.read_recording(str(path), columns=columns, **options)
        assert_array_equal(recording.runs, np.split(X[:, ::-1], 2))
    np.savez(tmp_path / "a.npz", x=X, y=2 * X)
    recording = jaxou.read_recording(f"{tmp_path}/a.npz:y", dt=datetime.timedelta(hours=6))
    assert (recording.dt, recording.time_unit) == (6, "hour")
    assert_array_equal(recording.runs, [2 * X])


def test_the_summary(file):
    assert repr(jaxou.read_recording(file(TRACKS.to_csv(index=False)).path)).split("\n") == [
        "Recording: N = 2, 40 samples in 2 runs, dt = 0.25 s",
        "  variables: a, b",
        "  note: the times are in time (s)",
        "  note: the tracks are in track",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "interval with dt=, or name the column with time="),
        ({"time": "clock"}, "If the column cell tells tracks apart, use track="),
        ({"time": "clock", "dt": 1}, "give dt or time, not both"),
        ({"dt": -1}, "dt must be positive"),
        ({"dt": 1, "columns": []}, "list of columns is empty"),
        ({"dt": 1, "columns": ["bb"]}, "Did you mean 'b'"),
    ],
)
def test_messages_name_the_arguments_of_python(file, options, message):
    path = file(
        FRAME.assign(clock=np.tile(T, 2), cell=np.repeat([7, 3], 20)).to_csv(index=False)
    ).path
    with pytest.raises(ValueError, match=message):
        jaxou.read_recording(path, **options)


def test_pandas_is_loaded_only_to_read():
    result = interpreter.run(
        "import sys, jaxou; jaxou.read_recording; print('pandas' in sys.modules)"
    )
    assert result.stdout == "False\n", result.stderr
