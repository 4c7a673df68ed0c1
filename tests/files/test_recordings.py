import gzip
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

from jaxou.files import limits
from jaxou.files.recordings import lines
from jaxou.files.recordings.reader import read_source
from jaxou.files.source import Source
from jaxou.recordings.columns import ColumnChoice

import interpreter

X = np.random.default_rng(0).normal(size=(40, 2)) * [1e-15, 1e3]
T = 0.25 * np.arange(40)
FRAME = pd.DataFrame(X, columns=["a", "b"])
TIMED = FRAME.set_index(pd.Index(T, name="time"))
BODY = FRAME.to_csv(index=False, header=False)
DAYS = pd.date_range("2024-01-01", periods=40)
MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS")
MINUTES = pd.date_range("2024-03-05 11:30", periods=40, freq="min")


@pytest.fixture
def read(tmp_path, file):
    """Read text, or the file `x` that the test has written."""

    def recording(content=None, dt=None, name=None, **request):
        source = file(content, "x") if content else Source(next(tmp_path.glob("x*")), name)
        found = read_source(source, ColumnChoice(**request), dt)
        recording.notes = [*found.notes]
        return found

    return recording


def check(recording, runs=(X,), names="ab", dt=0.25, unit=None):
    assert (recording.names, recording.dt, recording.time_unit) == ((*names,), dt, unit)
    for run, expected in zip(recording.runs, runs, strict=True):
        assert_array_equal(run, expected, strict=True)


TEXTS = {
    "plain": "a,b\n" + BODY,
    "pandas": FRAME.to_csv(),
    "pandas twice": FRAME.reset_index().to_csv(),
    "R": '"a" "b"\n' + FRAME.rename('"{}"'.format).to_csv(sep=" ", header=False, quoting=3),
    "savetxt": "# a b\n" + BODY.replace(",", "  "),
    "German": FRAME.to_csv(sep=";", decimal=",", index=False),
    "quoted commas": FRAME.to_csv(decimal=",", index=False),
    "titles and units": "Trap 3\nrate,4\ngain,2\nrun,7\n\na,b\nm,pN\n\n" + BODY + ",\n\n",
    "comments": "% made by hand\na,b\n" + BODY.replace("\n", " # fine\n\n# more\n", 3),
    "notes": FRAME.assign(state=["up", 'a "b", c\nd'] * 20, note=3).to_csv(index=False),
    "hash in a note": FRAME.set_index(pd.Index(["up"] * 39 + ["bead # 2"], name="c")).to_csv(),
    "empty columns": FRAME.assign(c=np.nan).to_csv(index=False).replace("\n", ",\r\n"),
    "footer": "a,b\n" + BODY + "Total,12\n",
    "fortran": "a b\n" + "".join(f"{a:.16e} {b:.16e}\n" for a, b in X).replace("e", "D"),
    "leading zeros": FRAME.to_csv(index=False, float_format="%.40f"),
    "two headers": "t,a,b\nTime,Left,Right\n(s),,\n" + TIMED.to_csv(header=False),
    "utf-16": TIMED.to_csv(sep="\t").encode("utf-16"),
    "gzip": gzip.compress(TIMED.to_csv().encode()),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_with_every_digit(read, name):
    check(read(TEXTS[name], 0.25))


def test_text_without_names(read):
    check(read(BODY, 0.25), names="12")
    check(read("@ title\n@TYPE xy\n" + BODY.replace(",", " "), 0.25), names="12")
    check(read(pd.DataFrame(X).to_csv(index=False), 0.25), names="01")
    check(read(TIMED.to_csv(header=False), time="1"), names="23")
    check(read(TIMED.to_csv(header=False), 0.25), names="23")
    assert read.notes == ["columns left out: 1"]
    check(read("time,450,550\n" + TIMED.to_csv(header=False)), names=["450", "550"])


def test_one_column(read):
    b = X[:, 1:]
    check(read(FRAME["b"].to_csv(index=False, decimal=",", sep=";"), 0.25), [b], "b")
    check(read("\n\n".join(["b", *map(str, X[:, 1])]), 0.25), [b], "b")
    gapped = "\n".join(["b", *map(str, X[:, 1])]).replace(str(X[9, 1]), "")
    check(read(gapped, 0.25), [np.where(b == X[9, 1], np.nan, b)], "b")


@pytest.mark.parametrize("mark", ["", "NA", "nan", "#N/A", "-", " "])
@pytest.mark.parametrize("delimiter", ",\t")
def test_missing_values(read, mark, delimiter):
    x = X.copy()
    x[0, 0] = x[5] = x[9, 1] = np.nan
    text = pd.DataFrame(x, columns=["a", "b"]).to_csv(index=False, na_rep=mark, sep=delimiter)
    check(read(text, 0.25), [x])


def test_odd_lines_and_placeholders_are_pointed_out(read):
    check(read("40,2\na,b\n" + BODY, 0.25))
    assert read.notes == ["line 1 looks like a sample, but the table is taken to start at line 3"]
    assert np.isnan(read("a,b\n" + BODY + "1.5\n", 1).runs[0][-1, 1])
    assert read.notes == ["line 42 is short; in such lines the last cells count as empty"]
    with pytest.warns(UserWarning, match="column a has -999, far from"):
        read("a,b\n" + BODY + "-999,1\n", 1)


@pytest.mark.parametrize(
    ("stamps", "form", "unit"),
    [
        (DAYS, "%Y-%m-%d", "day"),
        (DAYS, "%d.%m.%Y", "day"),
        (DAYS, "%m/%d/%y", "day"),
        (DAYS, "%a, %d %B %Y", "day"),
        (DAYS, "%Y%m%d", "day"),
        (DAYS[::-1], "%Y/%m/%d", "day"),
        (MONTHS, "%d/%m/%Y", "month"),
        (MONTHS, "%m/%d/%Y", "month"),
        (MONTHS, "%b-%y", "month"),
        (MONTHS, "%Y%m", "month"),
        (MINUTES, "%Y-%m-%dT%H:%M:%S+01:00", "minute"),
        (MINUTES, "%m/%d/%Y %I:%M %p", "minute"),
        (MINUTES, "%H:%M:%S.%f", "minute"),
    ],
)
def test_dates(read, stamps, form, unit):
    text = FRAME.set_index(stamps.strftime(form)).to_csv(index_label="date")
    check(read(text), [X[np.argsort(stamps)]], dt=1, unit=unit)


def test_times_in_several_columns(read):
    split = FRAME.assign(day=MINUTES.date, hour=MINUTES.time).to_csv(index=False)
    check(read(split), dt=1, unit="minute")
    spaced = FRAME.set_index(MINUTES).to_csv(index_label="time").replace(",", " ")
    check(read(spaced), dt=1, unit="minute")
    calendar = FRAME.assign(Month=MONTHS.month, Year=MONTHS.year).to_csv(index=False)
    check(read(calendar), dt=1, unit="month")
    check(read(calendar, time="year,month"), dt=1, unit="month")
    check(read(calendar.replace("Month,Year", "MON,YR")), dt=1, unit="month")


def test_the_choice_of_columns(read):
    text = FRAME.assign(frame=range(40), **{"Time (s)": T, "x, raw": X[::-1, 0]}).to_csv()
    assert read(text).names == ("a", "b", "x, raw")
    assert read.notes == ["the times are in Time (s)", "columns left out: 1, frame"]
    check(read(text, columns="B, 2"), [X[:, ::-1]], "ba", unit="s")
    check(read(text, columns="x, raw", time="frame"), [X[::-1, :1]], ["x, raw"], 1, "frame")
    check(read(FRAME.set_axis(["t", "step"], axis=1).to_csv(), 0.25), names=["t", "step"])


def test_tracks_in_any_order(read):
    table = FRAME.assign(cell=["NA", "é"] * 20, t=np.repeat(T[:20], 2))
    shuffled = pd.concat([table[:2], table[2:].sample(frac=1, random_state=0)])
    check(read(shuffled.to_csv(index=False).encode("cp1252"), track="cell"), [X[::2], X[1::2]])
    untimed = FRAME.assign(track_id=[5, 3] * 20).to_csv(index=False)
    check(read(untimed, 0.25), [X[::2], X[1::2]])
    assert read.notes == ["the tracks are in track_id"]


def test_beside_dt_the_times_show_gaps_if_they_can(read):
    assert len(read(TIMED.drop(1.0).to_csv(), 3).runs[0]) == 40
    with pytest.warns(UserWarning, match="row 2 of the data has 0 after 0.*--dt apart"):
        check(read(TIMED.rename(int).to_csv(), 0.25))


def test_blocks_join_up(read, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", 500)
    late = [""] * 30 + ["two\nlines"] * 10
    text = TIMED.assign(run=np.repeat(["p", "q"], 20), state=late).to_csv()
    check(read(text), np.split(X, 2))
    with pytest.raises(ValueError, match="line 27, column b has 'oops'"):
        read(text.replace(str(X[25, 1]), "oops"))


def test_a_workbook(read, tmp_path):
    x = X.astype("f4").astype(float).round(6) + 1
    x[7] = np.nan
    pd.DataFrame(x, columns=["a", "b"]).to_excel(tmp_path / "x.xlsx", index=False, startrow=2)
    assert read(dt=1).runs[0] == pytest.approx(x, rel=1e-15, nan_ok=True)
    FRAME.set_index(MINUTES).assign(state="up").to_excel(tmp_path / "x.xlsx")
    recording = read()
    assert (recording.names, recording.dt, recording.time_unit) == (("a", "b"), 1, "minute")


def test_arrays(read, tmp_path):
    for stored, runs in [(X, [X]), (X.T, [X]), (X.reshape(4, 10, 2), np.split(X, 4))]:
        np.save(tmp_path / "x", stored)
        check(read(dt=0.25), runs, "12")
    np.save(tmp_path / "x", X[:, :1].reshape(2, 20, 1))
    check(read(dt=0.25), np.split(X[:, :1], 2), "1")
    np.save(tmp_path / "x", np.c_[T, X])
    check(read(time="1", columns="3"), [X[:, 1:]], "3")
    np.save(tmp_path / "x", FRAME.set_index(DAYS).to_records())
    check(read(), dt=1, unit="day")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[f"trap/{name}"] = array


@pytest.mark.parametrize(
    ("suffix", "save"),
    [("npz", lambda path, x: np.savez(path, **x)), ("mat", scipy.io.savemat), ("h5", save_hdf5)],
)
def test_named_arrays(read, tmp_path, suffix, save):
    path, group = tmp_path / f"x.{suffix}", "trap/" * (suffix == "h5")
    save(path, {"a": X[:, 0], "b": X[:, 1], "t": T, "gain": 2.0, "bias": [1.0, 2.0]})
    check(read())
    assert read.notes == ["arrays of other shapes left out: bias", "the times are in t"]
    with pytest.raises(ValueError, match=r"bias of shape .* is not a column of 40 samples"):
        read(time="bias")
    check(read(columns="b"), [X[:, 1:]], "b")
    save(path, {"x": X.T, "clock": np.tile(T[:20], 2), "cell": np.repeat([4, 2], 20)})
    check(read(time="clock", track="cell"), np.split(X, 2), "12")
    save(path, {"x": X, "y": 2 * X, "time": T})
    check(read(name=f"{group}y"), [2 * X], "12")
    with pytest.raises(ValueError, match=r"choose a variable, as in x.*:NAME"):
        read()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf(read, tmp_path, engine):
    def save(data, **options):
        data.to_netcdf(tmp_path / "x.nc", engine=engine, **options)

    x = np.where(X > 1e3, np.nan, X)
    dataset = xr.Dataset({"a": ("time", x[:, 0]), "b": ("time", x[:, 1])}, {"time": MONTHS})
    dataset = dataset.assign_coords(season=("time", MONTHS.quarter))
    save(dataset, encoding={"b": {"_FillValue": -999.0}})
    check(read(), [x], dt=1, unit="month")
    save(FRAME.assign(when=MONTHS).to_xarray().drop_vars("index"))
    check(read(), dt=1, unit="month")
    save(dataset.assign(field=(("time", "lat", "lon"), np.ones((40, 3, 4)))))
    check(read(columns="a,b"), [x], dt=1, unit="month")
    save(xr.DataArray(X.T, [("bead", ["a", "b"]), ("s", T, {"units": "ms"})], name="x"))
    check(read(time="s"), unit="ms")
    index = pd.MultiIndex.from_product([T[:10], range(4)], names=["time", "member"])
    save(FRAME.set_index(index).to_xarray())
    check(read(), [X[i::4] for i in range(4)])


FAULTS = [
    ("a,b\n" + BODY, {}, "no column of times was found; give .* --dt"),
    (TIMED.to_csv(), {"columns": "a,bb"}, "no column 'bb'. Did you mean 'b'"),
    (TIMED.to_csv(), {"columns": "a,a"}, "given twice"),
    (TIMED.to_csv(), {"columns": "a", "time": "a"}, "two purposes"),
    (TIMED.assign(c="up").to_csv(), {"columns": "c"}, "line 2, column c has 'up', not a number"),
    (TIMED.assign(c=np.nan).to_csv(), {"columns": "a,c"}, "missing in the columns c"),
    (TIMED.to_csv() + "10,1.5x,2\n", {}, "line 42, column a has '1.5x', not a number"),
    ("O.5,1.5\n" + BODY, {"dt": 1}, "line 1, column 1 has 'O.5'"),
    ("a\n1.5\n2.5\noops\n1.5\n3.5\n0.5\n", {"dt": 1}, "line 4, column a has 'oops'"),
    (TIMED.to_csv() + "10,1,5,2\n", {}, "line 42 has 4 cells, but most lines have 3"),
    ((BODY + "1.5\n").replace(",", " "), {"dt": 1}, "line 41 has 1 cells"),
    (TIMED.to_csv() + '10,"1,5",2\n', {}, "the decimal mark elsewhere"),
    (TIMED.to_csv() + "10,inf,2\n", {}, "row 41 of the data is infinite in the column a"),
    (TIMED.to_csv() + ",1,2\n", {}, "row 41 of the data has no time"),
    (TIMED.to_csv() + "0,1,2\n", {}, "row 41 of the data has 0 after 9.75. Sort the rows"),
    (FRAME.set_index(DAYS).to_csv() + "2024-02-30,1,2", {}, "line 42, .*not a date"),
    (FRAME[:12].set_index(MONTHS[:12].strftime("%d/%m/%Y")).to_csv(), {}, "day or the month"),
    ("a,b\n", {"dt": 1}, "no numbers"),
    ("time,state\n0,up\n1,down\n2,up\n", {}, "no column of numbers"),
    (gzip.compress(BODY.encode())[:-20], {"dt": 1}, "damaged"),
    (b"\x80\x04pickle", {"dt": 1}, "format is not read"),
]


@pytest.mark.parametrize(("content", "options", "message"), FAULTS, ids=[x[2] for x in FAULTS])
def test_faults(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_limits(read, tmp_path, monkeypatch):
    assert limits.MOST_RECORDED >= 26 * 10**7
    with h5py.File(tmp_path / "x", "w") as file:
        file.create_dataset("x", (10**8, 3), float, chunks=True)
    with pytest.raises(ValueError, match="over the limit of 268,435,456 numbers"):
        read(dt=1)
    assert limits.most_numbers() == limits.MOST_NUMBERS
    monkeypatch.setattr(limits, "MOST_RECORDED", 79)
    with pytest.raises(ValueError, match="over the limit of 79 numbers"):
        read(BODY, 1)
    monkeypatch.setattr(limits, "MOST_RECORDED_TEXT", 1000)
    with pytest.raises(ValueError, match="text of a recording is limited"):
        read(gzip.compress(b"\n" * 2000), 1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
def test_ten_million_rows_take_little_more_memory_than_their_numbers(tmp_path):
    """In a new process, since tracemalloc counts an array that grows in place twice."""
    x = np.random.default_rng(0).integers(-99, 99, (1000, 4)) / 4
    np.save(tmp_path / "block.npy", x)
    with (tmp_path / "x").open("w") as file:
        file.writelines([pd.DataFrame(x).to_csv(index=False, header=False)] * 10**4)
    code = """
import pathlib, numpy as np, psutil
import jaxou.files.recordings.binary, jaxou.files.recordings.stream
before = psutil.Process().memory_info().rss
(run,) = jaxou.read_recording("x", dt=1).runs
peak = 1024 * int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
assert (run.reshape(10**4, 1000, 4) == np.load("block.npy")).all()
print((peak - before) / run.nbytes)
"""
    result = interpreter.run(code, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) < 1.7
