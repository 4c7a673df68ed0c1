"""Recordings as instruments and programs write them. Each must give the numbers that went in."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxou
from jaxou.files.recordings import lines
from jaxou.recordings.recording import as_recording, as_runs, assemble

X = np.random.default_rng(0).normal(size=(240, 2)).round(4)
T = np.arange(240) / 10
FRAME = pd.DataFrame({"time": T, "a": X[:, 0], "b": X[:, 1]})
PLAIN = [f"{t} {a} {b}" for t, (a, b) in zip(T, X, strict=True)]
BODY = "\n".join(PLAIN) + "\n"
UNTIMED = FRAME[["a", "b"]].to_csv(index=False)


@pytest.fixture
def read(file):
    return lambda text, **options: jaxou.read_recording(file(text).path, **options)


def check(recording, runs=(X,), dt=0.1, unit=None, names=("a", "b")):
    assert (recording.names, recording.time_unit) == (names, unit)
    assert recording.dt == pytest.approx(dt, rel=1e-11)
    for run, expected in zip(recording.runs, runs, strict=True):
        assert_array_equal(run, expected, strict=True)


def written(form, values=X[:, 1]):
    return [form.format(x) for x in values]


def bracketed(form="({})", values=X[:, 1]):
    return [
        form.format(-x) if x < 0 else form.format(x).replace("(", "").replace(")", "")
        for x in values
    ]


@pytest.mark.parametrize(
    "cells",
    [
        *map(written, ["{} V", "{}mV", "{} °C", "{}%", "${}", "{} m/s2", "{:.4e} µm", "EUR {}"]),
        *map(bracketed, ["({})", "({}) V", "({} V)", "$({})"]),
        [f"{-x}-" if x < 0 else str(x) for x in X[:, 1]],
    ],
    ids=lambda cells: cells[0],
)
@pytest.mark.parametrize(("separator", "mark"), [",.", ";,", "\t."])
def test_numbers_with_units_or_brackets(read, cells, separator, mark):
    frame = FRAME.assign(b=[x.replace(".", mark) for x in cells])
    check(read(frame.to_csv(index=False, sep=separator, decimal=mark)))


def test_a_unit_in_every_cell(read):
    text = "time,450 nm,b\n" + "".join(f"{t} s,{a} V,{b} A\n" for t, a, b in FRAME.to_numpy())
    check(read(text), unit="s", names=("450 nm", "b"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*written("{} V")[:-1], "3 mV"], "line 241, column b has '3 mV', but the other .* in V"),
        ([*written("{}k")[:-1], "950"], "has '950', but the other cells are in k"),
        ([*written("{}", 50 + X[1:, 1]), "(50.5)"], r"has \(50.5\) in brackets"),
        ([*written("{}")[:-1], "(1.5)"], "not clear what the brackets mean"),
        *(
            (written(form), "line 2, column b has .*not a number.*columns=")
            for form in ["{} ± 0.1", "{}(3)", "<{}", "{}*", "[{}]", "np.float64({})", "{}+2j"]
        ),
        (["off"] * 130 + written("{}")[130:], "column b has both words and many numbers"),
    ],
    ids=lambda x: x[-1] if isinstance(x, list) else "",
)
def test_a_column_of_numbers_is_not_left_out(read, cells, message):
    with pytest.raises(ValueError, match=message):
        read(FRAME.assign(b=cells).to_csv(index=False))
    check(read(FRAME.assign(b=cells).to_csv(index=False), columns="a"), [X[:, :1]], names=("a",))


@pytest.mark.parametrize("first", [["off"] * 40, [""] * 30 + ["off"] * 10])
def test_numbers_that_start_after_the_first_rows(read, monkeypatch, first):
    monkeypatch.setattr(lines, "BLOCK", 200)
    with pytest.raises(ValueError, match="column b has"):
        read(FRAME.assign(b=first + written("{}")[40:]).to_csv(index=False))


def test_units_in_cells_of_their_own(read):
    rows = [f"{t} {a} V {b} mA" for t, a, b in FRAME.to_numpy()]
    check(read("\n".join(["time a b", *rows])))
    with pytest.raises(ValueError, match="column a is in both V and mV"):
        read("\n".join(["time a b", *rows, "24 3.5 mV 1 mA"]))


@pytest.mark.parametrize("form", ["b: {}", "R{}", "{}×10^-3"])
def test_numbers_within_text_get_a_warning(read, form):
    with pytest.warns(UserWarning, match="c is left out .* its numbers vary"):
        check(read(FRAME.assign(c=written(form)).to_csv(index=False)))
    with pytest.warns(UserWarning, match="c is left out"):
        check(as_recording(FRAME.assign(c=written(form))))


def test_a_data_frame_refuses_numbers_with_units():
    with pytest.raises(TypeError, match=r"column b does not hold real numbers.*read_recording"):
        as_recording(FRAME.assign(b=written("{} V")))


@pytest.mark.parametrize("form", ["ID{}", "run {}", "img_{}.tif", "#{}", "A{}b"])
def test_labels_with_digits_are_no_numbers(read, form):
    check(read(FRAME.assign(what=written(form, range(240))).to_csv(index=False)))


@pytest.mark.parametrize("name", ["cases", "label"])
def test_numbers_under_a_heading_of_notes_get_a_warning(read, name):
    counts = np.random.default_rng(1).poisson(20, 240)
    with pytest.warns(UserWarning, match=f"{name} is left out for its heading"):
        check(read(FRAME.assign(**{name: counts}).to_csv(index=False)))


@pytest.mark.parametrize(
    ("above", "below"),
    [
        ('# made by gmx\n@ xaxis label "time"\n@TYPE xy\n@ s0 legend "a"\n@ s1 legend "b"\n', "&"),
        ("#! FIELDS time a b\n#! SET min_a -pi\n#! SET max_a pi\n", ""),
        ("# Columns: time, a, b\n", "END OF DATA"),
        ("# column 1: time\n# column 2: a\n# column 3: b\n", ""),
        ("# my fine data\n## time a b\n", ""),
        ("# time a b\n# - V V\n", ""),
        ("# time a b\n# ----------\n", ""),
        ("Memory usage = 3 Mbytes\ntime a b\n", "Loop time of 1.2 on 4 procs\n\nPair | 0.5 | 0.7"),
    ],
)
def test_headings_in_comments_and_remarks_below(read, above, below):
    check(read(above + BODY + below))


def test_remarks_below_a_table_with_commas(read):
    text = FRAME.to_csv() + "\nExported by the logger\nSee the manual, page 3\nThe end\n"
    check(read(text))


@pytest.mark.parametrize(
    ("above", "unit"),
    [
        ("Sample rate: 10 Hz\n", "s"),
        ("# sampling frequency (kHz) = 0.01\n", "s"),
        ("Sample Interval,1.0e-01\n", None),
        ("# Frame interval: 0.1 ms\n", "ms"),
    ],
)
def test_a_step_among_the_settings(read, above, unit):
    check(read(above + UNTIMED), unit=unit)
    check(read(above + UNTIMED, dt=2), dt=2)


@pytest.mark.parametrize("above", ["# time step = 0.002\n", "Delta_X,0.1,0.2\n\n"])
def test_a_setting_that_need_not_be_the_step(read, above):
    with pytest.raises(ValueError, match="give the sampling interval"):
        read(above + UNTIMED)


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("has_times", [False, True])
def test_labview(read, mark, has_times):
    above = (
        "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n\t\nChannels\t2\t\t\n"
        "Samples\t240\t240\t\nY_Unit_Label\tVolts\tVolts\t\nX_Dimension\tTime\tTime\t\n"
        "X0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.100000\t0.100000\t\n***End_of_Header***\t\t\t\n"
        "X_Value\ta\tb\tComment\n"
    )
    body = FRAME.assign(time=T if has_times else "").to_csv(index=False, header=False, sep="\t")
    check(read((above + body).replace(".", mark)))


@pytest.mark.parametrize("header", ["#! FIELDS time a b", "time a b\ns V V"])
def test_a_header_that_comes_again(read, header):
    def joined(*parts):
        return "\n".join(line for part in parts for line in (header, *part))

    superseded = [f"{t} 7 7" for t in T[100:120]]
    check(read(joined(PLAIN[:100], PLAIN[100:])))
    check(read(joined(PLAIN[:100] + superseded, PLAIN[100:])))
    check(read(joined(PLAIN[:100], PLAIN)), [X[:100], X])
    with pytest.raises(ValueError, match=r"line 10\d"):
        read(joined(PLAIN[:100]) + "\n" + joined(PLAIN[100:]).replace("a b", "b a"))


def test_rows_that_are_written_twice(read):
    recording = read("\n".join(["time a b", *PLAIN[:100], *PLAIN[97:]]))
    check(recording)
    assert "3 rows of the data, from row 101 on, are left out" in recording.notes[0]


@pytest.mark.parametrize(
    ("above", "form", "step", "unit"),
    [
        ("#YY MM DD hh mm a b\n#yr mo dy hr mn m/s hPa", "%Y %m %d %H %M", "h", "hour"),
        ("YY MM DD hh a b", "%y %m %d %H", "h", "hour"),
        ("day month year a b", "%d %m %Y", "D", "day"),
        ("YEAR DOY HR a b", "%Y %j %H", "h", "hour"),
        ("date hour a b", "%Y-%m-%d %H", "h", "hour"),
        ("year month day time a b", "%Y %m %d %H:%M", "h", "hour"),
        ("year mo day hour min sec a b", "%Y %m %d %H %M %S", "s", "second"),
        ("hour minute a b", "%H %M", "min", "minute"),
        ("time a b", "%H:%M:%S", "s", "second"),
        ("time a b", "%H:%M", "h", "hour"),
        ("time a b", "%I:%M:%S", "min", "minute"),
        ("time a b", "%M:%S.%f", "min", "minute"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_clocks_across_midnight_and_the_century(read, above, form, step, unit, order):
    stamps = pd.date_range("1999-12-31 23:58", periods=240, freq=step).strftime(form)
    rows = [f"{stamp} {a} {b}" for stamp, (a, b) in zip(stamps, X, strict=True)]
    check(read("\n".join([above, *rows[::order]])), dt=1, unit=unit)


def test_a_variable_may_be_named_like_a_part_of_a_date(read):
    days = pd.date_range("2024-01-01", periods=240)
    frame = pd.DataFrame({"year": days.year, "month": days.month, "day": days.day})
    rain, pulse = np.random.default_rng(0).integers([0, 50], [30, 90], (240, 2)).T
    recording = read(frame.assign(mm=rain, hr=pulse).to_csv(index=False))
    check(recording, [np.c_[rain, pulse] * 1.0], 1, "day", ("mm", "hr"))
    thaw = pd.DataFrame({"year": range(1780, 2020), "doy": pulse, "a": X[:, 0]})
    assert read(thaw.to_csv(index=False)).names == ("doy", "a")


MONTHS = pd.DataFrame(
    X[:, 0].reshape(20, 12),
    pd.RangeIndex(1990, 2010, name="Year"),
    pd.date_range("2001", periods=12, freq="MS").month_name(),
)
BARE = MONTHS.to_csv(sep=" ", header=False)


@pytest.mark.parametrize(
    "text",
    [
        MONTHS.to_csv(),
        MONTHS[::-1].rename(columns=lambda x: x[:3].upper()).assign(ANN=X[:20, 1]).to_csv(sep=" "),
        MONTHS.set_axis(range(1, 13), axis=1).to_csv(),
        MONTHS.to_csv() + "2010" + ",***" * 12,
        BARE,
        BARE + "2010 NA NA\n",
        f"1990 2010\n{BARE}2010{' -9999.000' * 12}\n -9999\n An index\n from 1990 to 2010\n",
        f"# missing value = -1e30\n{BARE}2010{' -1e30' * 12}\n",
    ],
    ids=range(8),
)
def test_a_year_in_each_row(read, text):
    check(read(text), [X[:, :1]], 1, "month", ("value",))


def test_months_in_a_data_frame_or_as_variables(read):
    for frame in (MONTHS, MONTHS.reset_index()):
        with pytest.warns(UserWarning, match="each row is taken for a year"):
            check(as_recording(frame), [X[:, :1]], 1, "month", ("value",))
    assert read(MONTHS.to_csv(), columns="May,June").names == ("May", "June")
    angles = MONTHS.iloc[:, :4].set_axis(["q1", "q2", "q3", "q4"], axis=1)
    assert len(read(angles.to_csv(index_label="frame")).names) == 4
    assert read(angles.to_csv()).dt == 3


TRACKS = FRAME.assign(time=np.tile(T[:120], 2), track=np.repeat([7, 3], 120))
HALVES = np.split(X, 2)


@pytest.mark.parametrize("absent", ["", "None", "NA"])
def test_spots_with_no_track(read, file, absent):
    text = TRACKS.to_csv(index=False) + f"0.0,1,2,{absent}\n" * 2
    recording = read(text)
    check(recording, HALVES)
    assert recording.run_labels == (7, 3)
    with pytest.warns(UserWarning, match="2 rows .* for having no track"):
        assert as_recording(pd.read_csv(file(text).path)).run_labels == (7, 3)


def test_labels_written_once_or_in_two_columns(read):
    once = TRACKS.assign(track=TRACKS.track.where(TRACKS.time == 0))
    check(read(once.to_csv(index=False)), HALVES)
    recording = read(TRACKS.assign(subject="s1").to_csv(index=False))
    assert recording.run_labels == ("7, s1", "3, s1")


def test_a_heading_that_comes_twice(read, file):
    text = TRACKS.set_index("time", drop=False).to_csv()
    for recording in (
        read(text),
        read(text, time="time"),
        as_recording(pd.read_csv(file(text).path)),
    ):
        check(recording, HALVES)
    with pytest.raises(ValueError, match=r"several columns are headed 'a'; give 'a \(2\)' or"):
        read(FRAME.to_csv(index=False, header=["time", "a", "a"]), columns="a")


def test_a_faulty_track_fails_alone():
    good, bad = as_runs(TRACKS.replace(X[200, 0], np.inf))
    check(assemble([good], None), HALVES[:1])
    with pytest.raises(ValueError, match="row 201 of the data is infinite"):
        assemble([bad], None)


@pytest.mark.parametrize(
    ("columns", "advice"),
    [
        ({"time": T.round(), "state": "ok"}, "too few digits, give the step with dt=$"),
        ({"time": np.r_[T[:99], T[98:-1]], "count": range(240)}, "remove one of the two rows$"),
        ({"time": TRACKS.time}, 'add a column "run"$'),
        ({"time": TRACKS.time, "cell": np.repeat(["p", "q"], 120)}, "column cell .* use track=$"),
        ({"time": np.repeat(T[:120], 2), "bead": [1, 2] * 120}, "column bead .* use track="),
    ],
)
def test_tracks_are_advised_only_if_they_could_help(read, columns, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        read(FRAME.assign(**columns).to_csv(index=False))
    assert ("track=" in str(caught.value)) == ("track=" in advice)


@pytest.mark.parametrize(
    ("stamps", "dt", "unit"),
    [
        (pd.date_range("2024-01-05", periods=240, freq="2500ns"), 2.5e-6, "second"),
        (pd.timedelta_range(0, periods=240, freq="2500ns"), 2.5e-6, "second"),
        (pd.timedelta_range("-100s", periods=240, freq="s"), 1, "second"),
        ([str(datetime.timedelta(hours=k - 50)) for k in range(240)], 1, "hour"),
        (
            [f"{'-' * (k < 0)}0:{abs(k) // 60:02}:{abs(k) % 60:02}" for k in range(-99, 141)],
            1,
            "second",
        ),
    ],
)
def test_nanoseconds_and_negative_durations(read, stamps, dt, unit):
    check(read(FRAME.assign(time=stamps).to_csv(index=False)), dt=dt, unit=unit)


@pytest.mark.parametrize("levels", [["track", "time"], ["time", "track"]])
def test_merged_cells_of_a_workbook(tmp_path, levels):
    TRACKS.set_index(levels).sort_index().to_excel(tmp_path / "x.xlsx")
    check(jaxou.read_recording(tmp_path / "x.xlsx"), HALVES[::-1])


@pytest.mark.parametrize(
    ("start", "seconds", "form", "step"),
    [
        (0, 1800, "[h]:mm:ss", (30, "minute")),
        (0, 1800, "h:mm:ss", (30, "minute")),
        (0, 5 * 3600, "h:mm", (5, "hour")),
        (45000, 1 / 400, "yyyy-mm-dd hh:mm:ss.000", (1 / 400, "second")),
        (0.5, 1 / 400, "hh:mm:ss.000", (1 / 400, "second")),
        (0.5, 1 / 800, "hh:mm:ss.000", (1 / 800, "second")),
    ],
)
def test_times_in_a_workbook(tmp_path, start, seconds, form, step):
    book = openpyxl.Workbook()
    book.active.append(["time", "a", "b"])
    for k, row in enumerate(X):
        book.active.append([start + k * seconds / 86400, *row])
        book.active.cell(k + 2, 1).number_format = form
    book.save(tmp_path / "x.xlsx")
    check(jaxou.read_recording(tmp_path / "x.xlsx"), [X], *step)


@pytest.mark.parametrize(("steps", "mean"), [([0.2, 0.3], 0.25), ([1, 3], 2)])
def test_steps_that_alternate_are_uneven_unless_dt_says_otherwise(steps, mean):
    series = pd.Series(X[:, 0], np.resize(steps, 240).cumsum().round(1).astype(float))
    with pytest.warns(UserWarning, match=f"read as uneven.*step {mean} as dt"):
        assert_array_equal(as_recording(series).times, [series.index])
    assert_array_equal(as_recording(series, mean).runs, [X[:, :1]])


@pytest.mark.parametrize(
    ("form", "step", "unit"),
    [
        ("%Y%m%d%H", "6h", "hour"),
        ("%Y%m%d%H%M", "6min", "minute"),
        ("%Y%m%d%H%M%S", "6s", "second"),
    ],
)
def test_dates_and_hours_as_one_number(read, form, step, unit):
    stamps = pd.date_range("1999-12-31 23:48", periods=240, freq=step).strftime(form)
    check(read(FRAME.assign(time=stamps).to_csv(index=False)), dt=6, unit=unit)


@pytest.mark.parametrize(
    ("heading", "form", "step", "unit"),
    [
        ("date,hr", "%Y-%m-%d", "D", "day"),
        ("year,mm", "%Y", "YS", "year"),
        ("date,hour,min", "%Y-%m-%d,%H", "h", "hour"),
    ],
)
def test_a_measurement_headed_like_the_next_part_of_the_date(read, heading, form, step, unit):
    stamps = pd.date_range("1800", periods=240, freq=step).strftime(form)
    x = np.c_[(6 + 1.5 * X[:, 0]).round().clip(1, 12), X[:, 1]]
    text = "".join(f"{t},{a},{b}\n" for t, (a, b) in zip(stamps, x, strict=True))
    check(read(f"{heading},b\n{text}"), [x], 1, unit, (heading.split(",")[-1], "b"))


def test_rising_fractions_under_a_heading_of_notes_get_a_warning(read):
    with pytest.warns(UserWarning, match="the column Id is left out"):
        check(read(FRAME.assign(Id=np.abs(X[:, 0]).cumsum()).to_csv(index=False)))


def test_rare_counts_headed_like_a_time_are_a_variable(read):
    counts = np.random.default_rng(1).poisson(0.2, 240)
    text = FRAME.assign(steps=counts).to_csv(index=False)
    check(read(text), [np.c_[X, counts]], names=("a", "b", "steps"))


def test_a_sample_rate_with_a_prefix(read):
    check(read(f"# Sample rate: 20 kS/s\n{UNTIMED}"), dt=5e-5, unit="s")
