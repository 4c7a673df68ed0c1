"""Notes, labels and blank columns beside the numbers."""

import csv

import numpy as np
import pandas
import pytest
import xarray

import jaxou
from jaxou.cli.spec import SweepSpec
from jaxou.files import exports
from jaxou.files.inputs import read_profiles
from jaxou.sweeping.grid.points import with_points

COLUMNS = {"R": [1.5, 2, 3], "L": [4, 5, 6]}
B = np.array([[2.5, -1, 0], [-0.25, 3, 1e-5], [0, -12.5, 4]])
NAMES = ["area 1", "Müller", "5HT"]


@pytest.mark.parametrize("position", [0, 1, 2])
@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), ("\t", "."), (" ", ",")])
@pytest.mark.parametrize(
    ("name", "notes", "labels"),
    [
        ("Bemerkung", ["run 1 of 3", "42", "hot, wet; 5|6"], None),
        ("note", ["7", "1a", "2024-01-02"], None),
        ("origin", ["a", 'two\n"lines"', "c"], ["a", 'two "lines"', "c"]),
    ],
)
def test_notes_in_any_column(file, cases, position, sep, decimal, name, notes, labels):
    frame = pandas.DataFrame(COLUMNS)
    frame.insert(position, name, notes)
    file(frame.to_csv(index=False, sep=sep, decimal=decimal), "a.csv")
    assert cases("a.csv") == (labels or notes, COLUMNS)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("R,,L\n1.5,,4\n2,,5\n3,,6", [0, 1, 2]),
        ("R,L,notes\n1.5,4,\n2,5,\n3,6,", [0, 1, 2]),
        ("R,L,why\n1.5,4,a\n2,5,b\n3,6,c\n,,\n,,\n", [*"abc"]),
        ("R,L,why\n1.5,4\n2,5,hot\n3,6", ["0", "hot", "2"]),
        ("why,R,L\n,1.5,4\n,2,5\nhot,3,6", ["0", "1", "hot"]),
        ("case,R,L,why\na,1.5,4,hot\nb,2,5\nc,3,6", ["a, hot", "b", "c"]),
        ("R,L,why\n1.5,4,hot\n2,5,cold\n3,6,hot", ["hot (0)", "cold", "hot (2)"]),
        ("case,R,L\na,1.5,4\nb,2,5\na,3,6", ["a", "b", "a"]),
        ("R,L,why\n1.5,4,2\n2,5,a\n3,6,b", ["2", "a", "b"]),
        ("R,L,note\n1.5,4,2\n2,5,a\n3,6", ["2 (0)", "a", "2 (2)"]),
        ("R,L\n1.5,4,hot\n2,5\n3,6", ["hot", "1", "2"]),
        (",R,,L,why\n0,1.5,,4,a\n1,2,,5,b\n2,3,,6,c", [*"abc"]),
        ("Run,7\n,R,L,why\n,[ohm],[H]\n,1.5,4,a\n\n,2,5,b\n# c\n,3,6,c", [*"abc"]),
        ("R L why\n1.5 4 run 1\n2 5 b # slow\n3 6", ["run 1", "b", "2"]),
        ("# R L why\n1.5 4 a\n2 5 b\n3 6 c", [*"abc"]),
        ('"R" "L" "why"\n"1" 1.5 4 "a"\n"2" 2 5 "b"\n"3" 3 6 "c"', [*"abc"]),
        ("R\tL\tnote\n1\t1.5\t4\ta\n2\t2\t5\tb\n3\t3\t6\tc", [*"abc"]),
        ("R L note why\n1 1.5 4 a x\n2 2 5 b y\n3 3 6 c z", ["a, x", "b, y", "c, z"]),
        ("R,L,why\n1.5,4,a, b\n2,5,up 5 % or so\n3,6 # slow", ["a, b", "up 5 % or so", "2"]),
        ("R,L,day\n1.5,4,1.2.2024\n2,5,2.2.2024\n3,6,", ["1.2.2024", "2.2.2024", "2"]),
    ],
)
def test_tables_of_points(file, cases, content, labels):
    file(content, "a.csv")
    assert cases("a.csv") == (labels, COLUMNS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("R,L,note\n1,4,a\n2,S,b\n3,6,c", "line 3, column 2 has 'S', not a number"),
        ("note,R,L\na,l,4\nb,2,5\nc,3,6", "line 2, column 2 has 'l'"),
        ("R,L,note\n1,four,a\n2,five,b", "line 2, column 2 has 'four'"),
        ("R,L\none,4\ntwo,5", "line 2, column 1 has 'one'"),
        ("R,L\n1O,4", "line 2, column 1 has '1O'"),
        ("L,R,note\n4,,a\n5,,b", "line 2, column 2 is empty"),
        ("R,,L\n1,,4\n2,,\n3,,6", "line 3, column 3 is empty"),
        ("R,,L,why\n1,,4,a\n2,7,5,b", "line 3, column 2 has '7', but the header gives"),
        ("R,L,note\n1,4,a\n2,5,5,b", "line 3 has 4 cells"),
        ("L,Rr,note\n4,1,a\n5,2,b", "'Rr'. Did you mean 'R'"),
        ("L,Rr,note\n4,1,a\n5,x,b", "line 3, column 2 has 'x'"),
        ("L,r\n4,one\n5,two", "line 2, column 2 has 'one'"),
        ("L,resistance\n4,4.7k\n5,10 kΩ", "line 2, column 2 has '4.7k'"),
        ("L,resistance\n4,n/a\n5,#DIV/0!", "line 2, column 2 has 'n/a'"),
        ("R,R,note\n1,4,a\n2,5,b", "'R' appears twice"),
    ],
)
def test_a_fault_never_passes_for_notes(file, cases, content, message):
    file(content, "a.csv")
    with pytest.raises(ValueError, match=message):
        cases("a.csv")


def test_labels_that_end_in_numbers_are_not_decimals(file, cases):
    file("case,R\nrun 1,5\nrun 2,7", "a.csv")
    assert cases("a.csv") == (["run 1", "run 2"], {"R": [5, 7]})


def with_last_column(frame, name="region", **options):
    return frame.assign(**{name: NAMES}).to_csv(**options)


@pytest.mark.parametrize(
    "content",
    [
        with_last_column(pandas.DataFrame(B)),
        with_last_column(pandas.DataFrame(B), index=False),
        with_last_column(pandas.DataFrame(B), header=False),
        with_last_column(pandas.DataFrame(B), index=False, header=False),
        with_last_column(pandas.DataFrame(B), index=False, header=False, sep=" ", decimal=","),
        "Run 7\n" + with_last_column(pandas.DataFrame(B), index=False, header=False, sep=" "),
        with_last_column(pandas.DataFrame(B, columns=NAMES), "", index=False, sep=";", decimal=","),
        with_last_column(pandas.DataFrame(B).assign(gap=""), index=False, header=False),
        pandas.DataFrame(B, NAMES, NAMES).assign(notes=["fit 2", "", ""]).to_csv(),
        pandas.DataFrame(B, columns=NAMES).assign(notes=[*"abc"]).to_csv(index=False),
    ],
)
def test_a_matrix_with_its_labels_last(system, content):
    result = system(content)
    np.testing.assert_array_equal(result.B, B)
    assert result.labels == NAMES


def test_a_matrix_with_a_blank_column(system):
    np.testing.assert_array_equal(system("1,,2\n3,,4", "1 2").B, [[1, 2], [3, 4]])


def test_a_diagonal_whose_labels_end_in_numbers(system):
    result = system("1,0\n0,1", "7.5,area 1\n9,area 2")
    np.testing.assert_array_equal(result.D, np.diag([7.5, 9]))
    assert result.labels == ["area 1", "area 2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("5,6,7,a\n4,x,6,b\n7,8,9,c", "line 2, column 2 has 'x'"),
        ("x,6,7,a\n4,5,6,b\n7,8,9,c", "line 1, column 1 has 'x'"),
        ("5,6,a\n4,5,b\n7,8,c", "line 1, column 3 has 'a'"),
        ("5,,7\n4,,6\n7,,9", "line 1, column 2 is empty"),
    ],
)
def test_faults_in_a_matrix_with_spare_columns(system, content, message):
    with pytest.raises(ValueError, match=message):
        system(content)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("5,6,7,hot\n2,3,4,cold", [[5, 6, 7], [2, 3, 4]]),
        ("T,origin\n5,run 1\n6,run 2", [5, 6]),
        ("T0,,T1,note\n5,,6,hot", [5, 6]),
        ("name,T0,T1,why\na,5,6,hot\nb,7,8\nc,9,9", [[5, 6], [7, 8], [9, 9]]),
    ],
)
def test_profiles_with_notes(file, content, expected):
    np.testing.assert_array_equal(read_profiles(file(content), False), expected)


@pytest.mark.parametrize(
    "content",
    [
        "5,6,x",
        "5,,7",
        "5,,7\n2,,4",
        "5,6,NA\n2,3,NA",
        "5,6,7O\n2,3,4O",
        "5,x,7\n2,y,4",
        "T0,T1,T2\n5,6,x\n2,3,y",
        "5,6,x\n2,3,y\n2,3,4",
        "1,5 2\n3,5 x",
        "case1,case2\n5,6\n2,x",
    ],
)
def test_a_profile_never_loses_a_temperature(file, content):
    with pytest.raises(ValueError, match=r"line \d, column \d"):
        read_profiles(file(content), False)


@pytest.mark.parametrize(
    ("extra", "labels"),
    [
        ({"why": ["a", None, "a"]}, ["a (0)", "1", "a (2)"]),
        ({"why": pandas.Categorical([*"abc"]), "note": [7, np.nan, 8]}, ["a, 7", "b", "c, 8"]),
        ({"day": pandas.to_datetime(["2024-01-02", None, None])}, ["2024-01-02", "1", "2"]),
        ({"Unnamed: 2": [np.nan] * 3, "notes": [np.nan] * 3}, [0, 1, 2]),
    ],
)
@pytest.mark.parametrize("model", [None, jaxou.RLNetwork])
def test_notes_in_a_data_frame(extra, labels, model):
    frame = pandas.DataFrame(COLUMNS | extra)
    for points in (frame, frame.to_dict("records")):
        given = with_points({}, points, model)
        assert {name: list(x.values) for name, x in given.items()} == COLUMNS
        assert given["R"].labels.tolist() == labels


@pytest.mark.parametrize(
    ("column", "model", "message"),
    [
        ([1, "2.O", 3], None, "point 1 has the text '2.O'"),
        (["1", "x", "y"], None, "point 1 has the text 'x'"),
        (["1", "2", "3"], None, "point 0 has the text '1'"),
        (["low", "mid", "high"], jaxou.RLNetwork, "point 0 has the text 'low'"),
    ],
)
def test_text_in_a_column_of_numbers(column, model, message):
    with pytest.raises(TypeError, match=f"R must hold numbers, but {message}"):
        with_points({}, pandas.DataFrame(COLUMNS).assign(R=column), model)


def test_a_parameter_may_be_named_like_notes():
    for model in (None, lambda case: None, lambda **given: None):
        assert with_points({}, {"case": [1, 2]}, model)["case"].values == [1, 2]


def test_truth_values_are_numbers():
    assert with_points({}, {"closed": [True, np.False_]})["closed"].values == [True, False]


def test_notes_in_a_spec(file):
    text = 'model = "RLNetwork"\n[grid]\nT = [1, 2]\n[points]\nR = [1, 2]\nwhy = ["a", "b"]'
    axes = SweepSpec.read(file(text, "a.toml").path).plan().grid.axes
    assert axes["point"].tolist() == ["a", "b"]


def test_notes_reach_every_kind_of_result(tmp_path):
    notes = ["=1+1", "Müller, 2"]
    frame = pandas.DataFrame({"C": [1, 2], "why": notes, "T": [[1, 2, 4], [4, 1, 1]]})
    result = jaxou.sweep(jaxou.RCNetwork, points=frame, store=tmp_path / "a.zarr")
    assert result.entropy_production.sel(point="Müller, 2") == pytest.approx(9 / 216)
    exports.write_netcdf(result, tmp_path / "a.nc")
    exports.write_csv(result, tmp_path / "a.csv")
    with xarray.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as saved:
        assert saved.point.values.tolist() == result.point.values.tolist() == notes
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as text:
        assert [row["point"] for row in csv.DictReader(text)] == ["'=1+1", "Müller, 2"]


def test_words_for_a_parameter_with_a_default_are_no_notes():
    with pytest.raises(TypeError, match="R must hold numbers"):
        jaxou.sweep(jaxou.RLNetwork, {"T": [1, 2]}, points={"L": [1, 2], "R": ["low", "high"]})
