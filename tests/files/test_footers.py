"""One rule finds the footer of every kind of table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxou
from jaxou.files.inputs import read_points, read_profiles
from jaxou.files.recordings import lines

FOOTERS = ["total,9\n", "Total:,9\n,\n\n", "sum,9\nmean,3\n# the end\n", "```\n", "Average,3\n```"]


@pytest.mark.parametrize("footer", FOOTERS)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_every_kind_of_table_may_have_a_footer(file, system, footer, delimiter):
    text = ("R,L\n1.5,4\n2,5\n" + footer).replace(",", delimiter)
    source, numbers = file(text), [[1.5, 4], [2, 5]]
    assert read_points(source, ["R", "L"]).to_dict("list") == {"R": [1.5, 2], "L": [4, 5]}
    assert_array_equal(read_profiles(source, False), numbers)
    assert_array_equal(system(source, "1 2").B, numbers)
    recording = jaxou.read_recording(source.path, dt=1)
    assert_array_equal(recording.runs, [numbers])
    assert recording.notes[0].startswith("line 4 is taken for a footer, and not for a sample")


@pytest.mark.parametrize(
    ("last", "values"),
    [("total,4", [1, 3]), ("mean,2", [1, 3, 2]), ("total,7", [1, 3, 7]), ("Total", [1, 3])],
)
def test_below_labels_only_a_true_total_is_a_footer(file, last, values):
    assert read_points(file(f"case,R\nlow,1\nhigh,3\n{last}")).R.tolist() == values


def test_a_footer_beside_a_margin(file):
    source = file(",a,b\n,1.5,2\n,0.5,3\n,total,5\n")
    assert_array_equal(read_profiles(source, False), [[1.5, 2], [0.5, 3]])
    assert_array_equal(jaxou.read_recording(source.path, dt=1).runs, [[[1.5, 2], [0.5, 3]]])


def test_a_total_that_completes_a_diagonal_is_kept(system):
    assert system("1,0,0\n0,1,0\n0,0,1", "a,1.5\nb,2\ntotal,3.5").D[2, 2] == 3.5


def test_a_note_that_only_the_last_point_has_is_no_footer(file):
    assert read_points(file("why,R\n,1\n,3\nmean,2"), ["R"]).R.tolist() == [1, 3, 2]


def test_a_faulty_point_does_not_pass_for_a_footer(file):
    with pytest.raises(ValueError, match="line 4, column 3 has 'x'"):
        read_points(file("case,R,L\nlow,1,2\nhigh,3,4\nmean,2,x"))


def test_a_label_that_makes_a_matrix_square_is_kept(system):
    text = ",a,b,total\na,1,2,3\nb,4,5,6\ntotal,5,7,9\n"
    assert system(text).labels == ["a", "b", "total"]
    assert system(",a,b\na,1,2\nb,4,5\nmean,2.5,3.5\n", "1 2").B.tolist() == [[1, 2], [4, 5]]


@pytest.mark.parametrize("means", [range(3000), [5, 2999], [2998, 2999]])
def test_rows_labelled_mean_are_samples(file, monkeypatch, means):
    monkeypatch.setattr(lines, "BLOCK", 500)
    x = np.random.default_rng(0).normal(size=(3000, 2))
    labels = np.where(np.isin(range(3000), means), "mean", "raw")
    text = pd.DataFrame(x, labels, ["a", "b"]).to_csv(index_label="kind")
    recording = jaxou.read_recording(file(text).path, dt=1)
    assert_array_equal(recording.runs, [x])
    assert recording.notes == ("columns left out: kind",)


@pytest.mark.parametrize("block", range(60, 70))
def test_a_footer_is_only_at_the_end_of_the_file(file, monkeypatch, block):
    monkeypatch.setattr(lines, "BLOCK", block)
    body = "1.5,2\n0.5,3\n" * 15
    found = jaxou.read_recording(file(f"a,b\n{body}total,5\nmean,1\n\n").path, dt=1)
    assert found.runs[0].tolist() == [[1.5, 2], [0.5, 3]] * 15
    with pytest.raises(ValueError, match="line 32, column a has 'total', not a number"):
        jaxou.read_recording(file(f"a,b\n{body}total,5\n{body}").path, dt=1)
