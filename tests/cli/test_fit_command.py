import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxou

import commands


@pytest.fixture
def series(outside_data):
    return outside_data / "series"


def beads(samples, dt):
    """Two beads at the temperatures 10 and 1, with Φ = 2.025."""
    B, rng = np.array([[2.0, -1], [-1, 2]]), np.random.default_rng(0)
    S, G = scipy.linalg.solve_continuous_lyapunov(B, np.diag([20.0, 2])), scipy.linalg.expm(-B * dt)
    x = rng.multivariate_normal([0, 0], S - G @ S @ G.T, samples, method="cholesky")
    for i in range(1, samples):
        x[i] += G @ x[i - 1]
    return x


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture
def table(tmp_path):
    frame = pd.DataFrame(beads(3000, 0.2), columns=["left", "right\x1b[2J"])
    frame.assign(**{"time (s)": 0.2 * frame.index, "state": "on"}).to_csv(tmp_path / "x.csv")
    return tmp_path / "x.csv"


def test_json_has_every_field_of_the_fit(table):
    found = strict(commands.jaxou("fit", table, "--json").stdout)
    expected = jaxou.fit(beads(3000, 0.2), 0.2)
    for name in (x.name for x in dataclasses.fields(expected) if x.name[0] != "_"):
        if name != "process" and (value := getattr(expected, name)) is not None:
            assert_allclose(found[name], value, rtol=1e-9)
        else:
            assert found.get(name) is None
    assert_allclose(found["B"], [[2, -1], [-1, 2]], atol=0.5)
    assert_allclose(found["D"], expected.process.D)
    assert found["interval"][0] < 2.025 < found["interval"][1]
    assert (found["labels"][0], found["dt"], found["time_unit"]) == ("left", 0.2, "s")


def test_a_table_of_tracks_gives_the_same_fit_in_python(tmp_path):
    x, path = beads(3000, 0.2).round(6), tmp_path / "x.csv"
    labels = {"track": np.repeat([1, 2, 3], 1000), "time": np.tile(np.arange(1000) / 5, 3)}
    pd.DataFrame(x, columns=["a", "b"]).assign(**labels).to_csv(path, index=False)
    expected = jaxou.fit(x.reshape(3, 1000, 2), 0.2).entropy_production
    found = [
        jaxou.fit(read(path)).entropy_production for read in (pd.read_csv, jaxou.read_recording)
    ]
    found.append(strict(commands.jaxou("fit", path, "--json").stdout)["entropy_production"])
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_the_summary_and_the_plot(table, tmp_path):
    figure = tmp_path / "fit.svg"
    result = commands.jaxou("fit", table, "--time", "time (s)", "--plot", figure)
    assert result.exit_code == 0
    assert "per s" in result.stdout
    assert "right\\x1b[2J" in result.stdout
    assert result.stderr == "note: columns left out: 1, state\n"
    assert "<svg" in figure.read_text("utf-8")
    assert "--force" in commands.jaxou("fit", table, "--plot", figure).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--dt", 1, "--time", "2"], "not both"),
        (["--dt", -1], "--dt must be positive"),
        (["--columns", "lfet"], "Did you mean 'left'"),
        (["--decimal", "x"], "decimal mark"),
        (["--encoding", "x"], "unknown encoding"),
        (["--plot", "fit.doc"], "png"),
        (["--track", "1"], "too few samples"),
    ],
)
def test_a_fault_is_one_line(table, options, message):
    result = commands.jaxou("fit", table, *options)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


@pytest.mark.slow
def test_measurement_noise_is_suggested_and_fitted(tmp_path):
    x = beads(5000, 0.05)
    np.save(tmp_path / "x.npy", x + np.random.default_rng(1).normal(0, 0.5, x.shape))
    command = ["fit", tmp_path / "x.npy", "--dt", 0.05, "--json"]
    assert "--measurement-noise" in commands.jaxou(*command).stderr
    found = strict(commands.jaxou(*command, "--measurement-noise").stdout)
    assert_allclose(found["measurement_noise"], 0.5, atol=0.1)


def test_climate_indices(series):
    result = commands.jaxou("fit", series / "climate-indices.nc", "--columns=Nino34,WWV", "--json")
    found = strict(result.stdout)
    assert (found["dt"], found["time_unit"], found["samples"]) == (1, "month", 552)
    assert_allclose(found["B"], [[0.0640, -0.0200], [1.2917, -0.0075]], atol=1e-4)
    assert "does not describe the data" in found["warnings"][0]
    assert f"warning: {found['warnings'][0]}" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "title"),
    [
        (["climate-indices.nc"], "N = 10, 552 samples, dt = 1 month"),
        (["fmri.csv", "--dt=1.89"], "N = 31, 250 samples, dt = 1.89"),
    ],
)
def test_whole_recordings_are_fitted_with_a_warning(series, arguments, title, tmp_path):
    name, *options = arguments
    result = commands.jaxou("fit", series / name, *options, "--plot", tmp_path / "fit.png")
    assert result.exit_code == 0
    assert title in result.stdout
    assert "does not describe the data" in result.stderr


@pytest.mark.parametrize("options", [[], ["--track", "ID of track", "--time", "time index"]])
def test_cells_that_wander_freely_are_refused(series, options):
    file = series / "cell-tracks.txt"
    result = commands.jaxou("fit", file, "--columns", "cell row,cell col", *options)
    assert result.exit_code == 2
    assert "not stationary" in result.stderr
    assert "columns cell row, cell col" in result.stderr


def test_a_column_that_is_constant_along_each_track_is_named(series):
    result = commands.jaxou("fit", series / "cell-tracks.txt")
    assert result.exit_code == 2
    assert "constant within each run in the columns length of track" in result.stderr


MODEL = """
import jax.numpy as jnp
import jaxou

def springs(k, T):
    return jaxou.OUProcess(k * jnp.array([[2.0, -1], [-1, 2]]), jnp.diag(T))
"""


@pytest.mark.slow
def test_a_model_with_a_hidden_variable(table, tmp_path):
    (tmp_path / "beads.py").write_text(MODEL)
    model = "--model", f"{tmp_path / 'beads.py'}:springs", "--start", "k=2,T=[3, 3]"
    options = "fit", table, *model, "--columns", "3", "--observed", "1"
    found = strict(commands.jaxou(*options, "--json").stdout)
    misses = np.subtract(found["parameters"]["T"], [10, 1])
    assert (abs(misses) < 3 * np.array(found["parameter_errors"]["T"])).all()
    assert found["labels"][0] == "hidden0"
    assert "\nhidden0 " in commands.jaxou(*options).stdout


def test_each_track_is_fitted_by_itself(tmp_path):
    x, path = beads(2005, 0.2).round(6), tmp_path / "x.csv"
    track = np.repeat(["a", "b", "short"], [1000, 1000, 5])
    pd.DataFrame(x, columns=["x", "y"]).assign(track=track).to_csv(path, index=False)
    result = commands.jaxou("fit", path, "--dt", "0.2", "--each", "--json")
    found = strict(result.stdout)
    assert [x["status"] for x in found] == ["OK", "OK", "SINGULAR"]
    assert found[1]["interval"] == pytest.approx(jaxou.fit(x[1000:2000], 0.2).interval)
    assert "warning: run short: too few samples" in result.stderr
    lines = commands.jaxou("fit", path, "--dt", "0.2", "--each").stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["run", "a", "b", "short"]
