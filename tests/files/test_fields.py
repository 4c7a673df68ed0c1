"""Recordings in netCDF and other binary files: grids, packed values and ragged records."""

import struct

import h5netcdf
import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxou
from jaxou.recordings.recording import as_recording

X = np.random.default_rng(0).normal(size=(2, 40, 2, 3))
T = 0.25 * np.arange(40)
FIELD = xr.DataArray(
    X,
    {"member": [4, 9], "time": T, "lat": np.float32([-0.1, 5]), "lon": [0, 10, 20]},
    ("member", "time", "lat", "lon"),
    "sst",
)
CELLS = tuple(f"lat={lat} lon={lon}" for lat in (-0.1, 5) for lon in (0, 10, 20))


@pytest.fixture(params=["scipy", "h5netcdf", "memory"])
def read(request, tmp_path):
    def recording(data):
        if request.param == "memory":
            return as_recording(data)
        data.to_netcdf(tmp_path / "x.nc", engine=request.param)
        return jaxou.read_recording(tmp_path / "x.nc")

    return recording


def test_the_cells_of_a_grid_are_variables(read):
    for field in (FIELD[0], FIELD[0].transpose("lat", "lon", "time"), FIELD[0].to_dataset()):
        recording = read(field)
        assert (recording.names, recording.dt) == (CELLS, 0.25)
        assert_array_equal(recording.runs, X[:1].reshape(1, 40, 6))
    with pytest.warns(UserWarning, match="the dimension level is taken to hold variables"):
        levels = read(FIELD.rename(member="level"))
    assert_array_equal(levels.runs, [X.swapaxes(0, 1).reshape(40, 12)])


@pytest.mark.parametrize(
    "name", ["member", "subjects", "number", "dim_0", "batch", "Run_index", "ens_member"]
)
def test_a_dimension_of_runs(read, name):
    recording = read(FIELD.rename(member=name))
    assert (recording.names, recording.run_labels) == (CELLS, (4, 9))
    assert_array_equal(recording.runs, X.reshape(2, 40, 6))


def test_two_dimensions_of_runs(read):
    recording = read(FIELD.rename(lon="trial"))
    assert recording.run_labels[:2] == ("4, 0", "4, 10")
    assert_array_equal(recording.runs, np.moveaxis(X, 3, 1).reshape(6, 40, 2))


def test_a_grid_with_no_name_for_time_is_refused(read):
    with pytest.raises(ValueError, match=r"which of the dimensions .* is time"):
        read(FIELD[0].drop_vars("time").rename(time="record"))


def test_unnamed_axes_after_time_are_variables(tmp_path):
    np.savez(tmp_path / "x.npz", t=T, x=X[0])
    assert_array_equal(jaxou.read_recording(tmp_path / "x.npz").runs, X[:1].reshape(1, 40, 6))


def test_land_is_left_out(tmp_path):
    sea = FIELD[0].where((FIELD.lat > 0) | (FIELD.lon > 0))
    sea.to_netcdf(tmp_path / "x.nc")
    recording = jaxou.read_recording(tmp_path / "x.nc")
    assert "columns left out: lat=-0.1 lon=0" in recording.notes
    with pytest.warns(UserWarning, match="every value is missing: lat=-0.1 lon=0"):
        assert as_recording(sea).names == recording.names == CELLS[1:]
    assert_array_equal(recording.runs[0], X[0].reshape(40, 6)[:, 1:])


@pytest.mark.parametrize(
    "attributes",
    [
        {"valid_range": np.float32([280, 300])},
        {"valid_min": np.float32(280), "valid_max": np.float32(300)},
        {"valid_range": np.float64([280, 300])},
        {"valid_range": np.int16([-10_000, 10_000])},
    ],
)
def test_a_valid_range_in_either_unit(tmp_path, attributes):
    packing = {"scale_factor": np.float32(0.001), "add_offset": np.float32(290)}
    with h5netcdf.File(tmp_path / "x.nc", "w") as file:
        file.dimensions["time"] = 4
        stored = np.int16([-10_000, 500, 10_001, 10_000])
        file.create_variable("a", ["time"], data=stored).attrs.update(attributes | packing)
    (run,) = jaxou.read_recording(tmp_path / "x.nc", dt=1).runs
    assert_allclose(run[:, 0], [280, 290.5, np.nan, 300], rtol=1e-7)


def test_a_variable_that_lacks_the_last_record(tmp_path):
    x = X[0, :, 0, :2].copy()
    data = xr.Dataset({"a": ("time", x[:, 0]), "b": ("time", x[:, 1])}, {"time": T})
    data.to_netcdf(tmp_path / "x.nc", engine="h5netcdf", unlimited_dims=["time"])
    with h5py.File(tmp_path / "x.nc", "a") as file:
        file["b"].resize((39,))
    np.savez(tmp_path / "x.npz", time=T, a=x[:, 0], b=x[:39, 1])
    x[-1, 1] = np.nan
    assert_array_equal(jaxou.read_recording(tmp_path / "x.nc").runs, [x])
    with pytest.warns(UserWarning, match=r"b is left out, since its shape \(39,\) does not fit"):
        jaxou.read_recording(tmp_path / "x.npz")


@pytest.mark.parametrize(
    ("units", "times", "step"),
    [
        ("days since 1950-01-01", np.float32(27028 + np.arange(40) / 24), (1, "hour")),
        ("decades since 1950-01-01", T, (0.25, "decades")),
        ("steps since start", T, (0.25, "steps")),
        ("Hrs since 2000-1-1", T, (15, "minute")),
    ],
)
def test_units_of_time(read, units, times, step):
    recording = read(FIELD[0].assign_coords(time=("time", times, {"units": units})))
    assert (recording.dt, recording.time_unit) == step


def test_a_matlab_file_that_also_holds_an_object(tmp_path, matrix):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # An object has flags of class 17, three names in place of a shape, and then a reference.
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    B = np.eye(3) + 0.1
    scipy.io.savemat(tmp_path / "x.mat", {"drift": B})
    saved = (tmp_path / "x.mat").read_bytes()
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    (tmp_path / "x.mat").write_bytes(saved[:128] + opaque + saved[128:])
    assert_array_equal(matrix("x.mat").B, B)
    assert_array_equal(jaxou.read_recording(tmp_path / "x.mat", dt=1).runs, [B])


def test_masked_rows_as_B():
    B = np.ma.masked_equal([[2, -1], [-1, 7]], 7)
    for rows in ([*B], [[*row] for row in B]):
        assert_array_equal(jaxou.OUProcess(rows, 1).B, [[2, -1], [-1, np.nan]])


def test_a_variable_that_only_one_of_several_arrays_lacks_is_kept():
    runs = [FIELD[0, :, 0].where(FIELD.lon > 0), FIELD[1, :, 0]]
    assert as_recording(runs).names == ("0", "10", "20")


def test_an_hour_beside_the_times_is_not_added_to_them(read):
    hours = np.datetime64("2020-01-01", "ns") + np.arange(40).astype("m8[h]")
    recording = read(FIELD[0].assign_coords(time=hours, hour=("time", np.arange(40) % 24)))
    assert (recording.dt, recording.time_unit) == (1, "hour")


@pytest.mark.parametrize(("stored", "bounds"), [("i2", [-9000, 9000]), ("f4", [5e4, 7e4])])
def test_a_valid_range_whose_type_does_not_tell_its_unit(tmp_path, stored, bounds):
    counts = (1000 * X[0, :, 0]).round()
    packing = {"scale_factor": np.float32(0.5), "add_offset": np.float32(6e4)}
    field = ("time", "x"), counts.astype(stored), packing | {"valid_range": np.float32(bounds)}
    xr.Dataset({"p": field}, {"time": T}).to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    assert_array_equal(jaxou.read_recording(tmp_path / "x.nc").runs, [counts / 2 + 6e4])


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_first_column_with_gaps_or_plateaus_is_no_time(tmp_path, is_sparse):
    x = X[0, :, 0].copy()
    x[:, 0] = x[::4, 0].repeat(4)
    x[2::4, 0] = np.nan if is_sparse else x[2::4, 0]
    np.savez(tmp_path / "x.npz", x=x, t=T)
    assert_array_equal(jaxou.read_recording(tmp_path / "x.npz").runs, [x])


@pytest.mark.parametrize("name", ["epoch", "sweep"])
def test_the_rows_of_a_table_are_samples_even_if_named_like_runs(name):
    table = xr.DataArray(X[0, :, 0], dims=(name, "site"))
    assert_array_equal(as_recording(table, 1).runs, [X[0, :, 0]])
