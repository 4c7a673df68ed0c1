"""Stores: partial reads, every kind of interruption, and what is refused."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
import zarr

from jaxou import RLNetwork, SolveWarning, SpinChain, SpinRing, Status, profiles, sweep
from jaxou.sweeping.plan.chunks import Plan
from jaxou.sweeping.store import folder as stores

import oracles
from commands import jaxou

GRID = {"N": [3, 5], "T": profiles.disorder(2, 0.5, seed=range(12)), "R": 2}
OPTIONS = {"gradients": "T", "memory": "10 kB"}


def assert_same(actual, expected):
    xarray.testing.assert_equal(actual, expected)
    assert actual.status.dtype == np.int8


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def computed(monkeypatch):
    chunks, compute = [], Plan.compute
    monkeypatch.setattr(Plan, "compute", lambda *x: chunks.append(x[1]) or compute(*x))
    return chunks


def test_a_store_holds_what_memory_would(path):
    result = sweep(RLNetwork, GRID, store=path, **OPTIONS)
    assert not isinstance(result.entropy_production.variable._data, np.ndarray)
    assert_same(xarray.open_zarr(path), sweep(RLNetwork, GRID, **OPTIONS))
    assert {"jaxou_version", "jax_version", "device", "precision"} <= {*result.attrs}
    assert json.loads(result.attrs["spec"])["model"] == "RLNetwork"


def test_one_point_with_labels_and_complex_values(path):
    grid = {"N": 3, "T": [profiles.uniform()]}
    assert_same(
        sweep(RLNetwork, grid, observables="spectrum", store=path),
        sweep(RLNetwork, grid, observables="spectrum"),
    )
    lone = sweep(SpinRing, {"N": 4, "K": 0.5, "V": 1}, store=path.with_name("lone.zarr"))
    assert float(lone.entropy_production) == pytest.approx(2)


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_an_interrupted_run_is_readable_and_resumes(path, monkeypatch, computed, fault):
    written, accept = [], stores.Store.accept

    def failing(store, chunk, files):
        accept(store, chunk, files)
        if len(written) >= 2:  # the values reach their place, but not the status
            store._files(chunk)["status"].unlink()
            raise fault
        written.append(chunk)

    expected = sweep(RLNetwork, GRID, **OPTIONS)
    total = len(computed)
    with monkeypatch.context() as patch:
        patch.setattr(stores.Store, "accept", failing)
        with pytest.raises(type(fault)):
            sweep(RLNetwork, GRID, store=path, **OPTIONS)
    assert set(np.unique(xarray.open_zarr(path).status)) == {Status.OK, Status.NOT_RUN}
    computed.clear()
    assert_same(sweep(RLNetwork, GRID, store=path, **OPTIONS), expected)
    assert len(computed) == total - len(written) > 0


def test_damaged_chunks_are_computed_again(path, computed):
    expected = sweep(RLNetwork, GRID, store=path, **OPTIONS).load()
    (path / "entropy_production/c/0/0").write_bytes(
        (path / "entropy_production/c/0/0").read_bytes()[:9]
    )
    (path / "status/c/0/1").write_bytes(b"")
    (path / "d_entropy_production_d_T/c/1/0/0").unlink()
    computed.clear()
    assert_same(sweep(RLNetwork, GRID, store=path, **OPTIONS), expected)
    assert len(computed) == 3


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("T_seed/c/0", None),
        ("N/c/0", b""),
        ("R/c", None),
        ("site/c/0", b"noise"),
        ("entropy_production/c/1/0", None),
        ("N/zarr.json", b""),
        ("status/zarr.json", None),
    ],
)
def test_any_damage_is_reported_and_then_repaired(path, tmp_path, file, content):
    expected = sweep(RLNetwork, GRID, store=path, **OPTIONS).load()
    (path / file).unlink() if content is None else (path / file).write_bytes(content)
    if "json" not in file:  # the group has a copy of that
        refusal = jaxou("export", path, tmp_path / "table.csv").stderr
        assert f"files of {file.split('/')[0]} are missing or corrupt" in refusal
    xarray.testing.assert_identical(sweep(RLNetwork, GRID, store=path, **OPTIONS), expected)
    assert_same(xarray.open_zarr(path, consolidated=False), expected)


def test_a_resume_takes_new_labels_and_keeps_what_the_user_added(path):
    table = pandas.DataFrame({"K": [0.1, 0.2]})
    sweep(SpinRing, {"N": 4, "V": 1}, points=table, store=path)
    zarr.open_group(path).attrs["author"] = "me"
    ds = sweep(SpinRing, {"N": 4, "V": 1}, points=table.set_axis(["a", "b"]), store=path)
    assert (ds.point.values.tolist(), ds.attrs["author"]) == (["a", "b"], "me")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    "change", [lambda ds: ds.sortby("K"), lambda ds: ds.transpose()], ids=["sorted", "transposed"]
)
def test_a_store_that_the_user_has_rearranged_is_left_alone(path, change):
    grid = {"N": 4, "K": [0.3, 0.1], "V": [1, 2]}
    changed = change(sweep(SpinRing, grid, store=path).load()).drop_encoding()
    changed.to_zarr(path, mode="w")
    with pytest.raises(ValueError, match="was rewritten"):
        sweep(SpinRing, grid, store=path)
    assert_same(xarray.open_zarr(path), changed)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("consolidated", [True, False])
def test_a_store_with_a_variable_of_the_user_s(path, tmp_path, consolidated):
    spec = tmp_path / "run.toml"
    spec.write_text('model = "SpinRing"\n[grid]\nN = 4\nK = 0.5\nV = [3, 4]')
    ds = sweep(SpinRing, {"N": 4, "K": 0.5, "V": [1, 2]}, store=path).load()
    extra = xarray.Dataset({"failed": ("V", ds.status.values != 0)}, attrs=ds.attrs)
    extra.to_zarr(path, mode="a", consolidated=consolidated)
    if consolidated:
        assert jaxou("export", path, tmp_path / "table.csv").exit_code == 0
    assert jaxou("sweep", spec, "-o", path, "--force").exit_code == 0
    np.testing.assert_allclose(xarray.open_zarr(path).entropy_production, [18, 32])


def test_a_failure_at_any_move_of_a_new_store_leaves_it_resumable(path, monkeypatch):
    grid, move = {"N": 4, "K": 0.5, "V": [1, 2]}, stores._move
    for allowed in (0, 1, 4, 10):
        budget = iter(range(allowed))

        def failing(*paths, budget=budget):
            if next(budget, None) is None:
                raise KeyboardInterrupt
            move(*paths)

        shutil.rmtree(path, ignore_errors=True)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr(stores, "_move", failing)
            sweep(SpinRing, grid, store=path)
        np.testing.assert_allclose(sweep(SpinRing, grid, store=path).entropy_production, [2, 8])


def test_a_task_that_outlives_its_run_cannot_write_into_the_next_store(path, monkeypatch):
    tasks, stage = [], stores.Staging.__call__
    monkeypatch.setattr(stores.Staging, "__call__", lambda *x: tasks.append(x) or stage(*x))
    sweep(SpinRing, {"N": 4, "K": 0.5, "V": [1, 2]}, store=path)
    shutil.rmtree(path)
    with pytest.raises(ValueError, match="removed during the run"):
        stage(*tasks[0])
    assert not path.exists()
    ds = sweep(SpinRing, {"N": 4, "K": 0.5, "V": [3, 4]}, store=path)
    with pytest.raises(ValueError, match="removed during the run"):
        stage(*tasks[0])
    np.testing.assert_allclose(ds.entropy_production, [18, 32])


def test_a_resume_with_another_budget_counts_all_failures(path):
    grid = {"N": 4, "K": np.linspace(0.3, 0.7, 5), "V": 1}
    for memory in ("400 B", "1 GB"):
        with pytest.warns(SolveWarning, match="2 of 5"):
            result = sweep(SpinRing, grid, store=path, memory=memory)
    np.testing.assert_array_equal(result.status, [0, 0, 0, 2, 2])


@pytest.mark.slow
def test_a_kill_during_creation_and_midway(tmp_path):
    spec, path = tmp_path / "run.toml", tmp_path / "run.zarr"
    spec.write_text(
        'model = "RLNetwork"\nmemory = "20 kB"\n[grid]\nN = 6\n'
        'T = { profile = "disorder", mean = 2, std = 1, seed = { start = 0, stop = 5999 } }'
    )
    command = [sys.executable, "-m", "jaxou", "sweep", spec, "-o", path]
    for signs_of_life in ([path], [path / "status/c/3"]):
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while not any(x.exists() for x in signs_of_life) and process.poll() is None:
                time.sleep(0.001)
            process.kill()
        assert process.returncode == -signal.SIGKILL
    assert (xarray.open_zarr(path).status == Status.NOT_RUN).any()
    assert "resumed" in jaxou("sweep", spec, "-o", path).stdout
    grid = {"N": 6, "T": profiles.disorder(2, 1, seed=range(6000))}
    assert_same(xarray.open_zarr(path), sweep(RLNetwork, grid, memory="20 kB"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": SpinChain}, "model = SpinRing there, and SpinChain here"),
        ({"grid": {"N": 4, "K": [0.1, 0.3], "V": 1}}, "K is 0.1, 0.2 there, and 0.1, 0.3 here"),
        ({"grid": {"N": 4, "K": [0.1, 0.2 + 1e-15], "V": 1}}, "some values of K differ"),
        ({"observables": "covariance"}, "observables = "),
        ({"gradients": "K"}, "gradients = "),
    ],
)
def test_a_different_sweep_is_refused_and_nothing_is_lost(path, change, message):
    call = {"model": SpinRing, "grid": {"N": 4, "K": [0.1, 0.2], "V": 1}, "store": path}
    before = sweep(**call).load()
    with pytest.raises(ValueError, match=message):
        sweep(**call | change)
    xarray.testing.assert_identical(xarray.open_zarr(path), before)


def test_a_changed_function_is_noticed(path, computed):
    def run(K):
        return sweep(lambda V: SpinRing(4, K, V), {"V": [1, 2]}, store=path)

    run(0.2), run(0.2)
    assert len(computed) == 1
    with pytest.raises(ValueError, match="builds other processes"):
        run(0.2 + 1e-9)


def test_a_foreign_folder_is_refused(path):
    grid = {"N": 4, "K": 0.1, "V": [1, 2]}
    path.mkdir()
    (path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="not a store of jaxou"):
        sweep(SpinRing, grid, store=path)
    assert os.listdir(path) == ["thesis.tex"]  # noqa: PTH208


@pytest.mark.parametrize("name", ["partial.zarr", "sweep.nc"])
def test_results_of_format_1_open_and_resume(tmp_path, name):
    """These files must never be made again: every later release has to read them as they are."""
    kept = Path(__file__).parent / "format-1"
    copy = shutil.copytree(kept, tmp_path / "kept")
    assert jaxou("export", copy / name, tmp_path / "table.csv").exit_code == 0
    text = (tmp_path / "table.csv").read_text()
    assert (text.count("UNSTABLE"), text.count("NOT_RUN")) == ((0, 4) if "zarr" in name else (4, 0))
    if "zarr" in name:
        assert "resumed: 4 points" in jaxou("sweep", copy / "spec.toml", "-o", copy / name).stdout
    ds = xarray.load_dataset(copy / name, engine="zarr" if "zarr" in name else "h5netcdf")
    expected = oracles.ring_phi(ds.N.values[:, None], 0.3, ds.V.values)
    np.testing.assert_allclose(ds.entropy_production.sel(K=0.3), expected, rtol=1e-13)


def test_the_model_probe_of_several_buckets_is_that_of_format_1(tmp_path):
    grid = {"N": [4, 40], "K": [0.1, 0.2]}
    stored = sweep(lambda N, K: SpinChain(N, K / N, 1), grid, store=tmp_path / "a.zarr")
    # The sums of K/N at N = 40 and then at N = 4, as existing stores hold them.
    probe = np.array(json.loads(stored.attrs["model_probe"]))
    np.testing.assert_allclose(
        probe[[1, 6]], [7.728615563006658 / 40, 7.318230642408907 / 4], rtol=1e-13
    )
