"""Dask clusters: workers that die, lag behind, or have another model."""

import collections
import importlib
import os
import shutil
import signal
import sys
import threading
import time

import cloudpickle
import distributed
import jax
import numpy as np
import pytest
import xarray

from jaxou import SpinRing, sweep
from jaxou.sweeping.execution import cluster

from commands import jaxou

RING = {"N": 6, "K": np.linspace(0.1, 0.4, 60), "V": np.linspace(1, 2, 50)}
LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}
BEADS = """
import os, jax.numpy as jnp, jaxou
HOT, SEEN, CALLS, LAZY = 10, [], {"beads": 0}, None
def load():
    global LAZY
    LAZY = 1
def beads(cold):
    SEEN.append(cold), load()
    CALLS["beads"] += 1
    hot = HOT * LAZY * float(os.environ.get("BEADS_FACTOR", 1))
    return jaxou.OUProcess([[2, -1], [-1, 2]], jnp.diag(jnp.array([hot, cold])))
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A module of the user's, in which Φ = (hot − cold)²/(4 hot cold)."""
    name = f"lab_{os.urandom(4).hex()}"
    (tmp_path / f"{name}.py").write_text(BEADS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return importlib.import_module(name)


@pytest.fixture
def threads():
    options = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "protocol": "tcp"}
    with (
        distributed.LocalCluster(**LOCAL, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def test_a_worker_keeps_no_model_from_an_earlier_sweep(threads, lab):
    for lab.HOT, expected in [(10, 81 / 40), (3, 1 / 3)]:
        ds = sweep(lab.beads, {"cold": [1.0]}, client=threads)
        np.testing.assert_allclose(ds.entropy_production, [expected], 1e-14)


@pytest.mark.slow
def test_a_task_of_an_interrupted_run_leaves_the_next_store_alone(threads, tmp_path, monkeypatch):
    path, work = tmp_path / "run.zarr", cluster.work
    started, go_on, ended = (threading.Event() for _ in range(3))

    def slow(*arguments):
        started.set()
        go_on.wait(120)
        try:
            return work(*arguments)
        finally:
            ended.set()

    def interrupt(*_, **__):
        started.wait(120)
        raise KeyboardInterrupt

    monkeypatch.setattr(cluster, "work", slow)
    monkeypatch.setattr(distributed, "wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sweep(SpinRing, {"N": 4, "K": 0.5, "V": [1, 2]}, store=path, client=threads)
    shutil.rmtree(path)
    ds = sweep(SpinRing, {"N": 4, "K": 0.5, "V": [3, 4]}, store=path)
    go_on.set()
    assert ended.wait(120)
    np.testing.assert_allclose(ds.entropy_production, [18, 32])


def test_a_cluster_with_no_workers_says_so(monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_BETWEEN_LOOKS", 0.05)
    options = {"n_workers": 0, "processes": False, "protocol": "tcp"}
    with (
        distributed.LocalCluster(**LOCAL, **options) as local,
        distributed.Client(local, set_as_default=False) as empty,
        pytest.raises(RuntimeWarning, match="no workers left"),  # the tests make it an error
    ):
        sweep(SpinRing, {"N": 4, "K": 0.5, "V": [1, 2]}, client=empty)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(**LOCAL, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(client, tmp_path, monkeypatch):
    path, pids, in_flight = tmp_path / "run.zarr", client.run(os.getpid), []
    wait = distributed.wait
    monkeypatch.setattr(
        distributed, "wait", lambda x, **kw: in_flight.append(len(x)) or wait(x, **kw)
    )

    def kill_one():
        deadline = time.monotonic() + 120
        while not (path / "status/c/5").exists() and time.monotonic() < deadline:
            time.sleep(0.002)
        os.kill(next(iter(pids.values())), signal.SIGKILL)

    killer = threading.Thread(target=kill_one)
    killer.start()
    sweep(SpinRing, RING, store=path, client=client, memory="4 kB")
    killer.join()
    assert {*client.run(os.getpid).values()} != {*pids.values()}
    assert 2 < max(in_flight) <= 4 < len(in_flight)
    xarray.testing.assert_equal(
        xarray.open_zarr(path, chunks=None), sweep(SpinRing, RING, memory="4 kB")
    )


@pytest.mark.slow
def test_a_cluster_runs_a_user_s_function_and_the_command_line(client, tmp_path, root):
    ds = sweep(lambda V: SpinRing(6, 0.5, V), {"V": [1, 2]}, client=client)
    np.testing.assert_allclose(ds.entropy_production, [4, 16])
    spec = root / "tests/sweeping/format-1/spec.toml"
    result = jaxou(
        "sweep", spec, "-o", tmp_path / "a.zarr", "--scheduler", client.scheduler.address
    )
    assert "failed: 4 UNSTABLE" in result.stdout


@pytest.mark.slow
def test_workers_average_a_function_and_do_not_share_their_draws(client):
    wanted = {"twice": lambda p: 2 * p.entropy_production()}
    grid = {"N": 4, "K": 0.5, "V": [1, 2, 3]}
    ds = sweep(SpinRing, grid, observables=wanted, average="V", client=client, memory=1)
    assert ds.twice.item() == pytest.approx(4 * 14 / 3)
    generator = np.random.default_rng(0)

    def model(seed):
        return SpinRing(4, 0.5, generator.normal())

    with pytest.warns(UserWarning, match="cannot be reproduced"):
        ds = sweep(model, {"seed": range(12)}, client=client, memory=1)
    assert len({*ds.entropy_production.values}) == 12


@pytest.mark.slow
def test_a_worker_with_another_model_stops_the_sweep(client, lab, tmp_path, monkeypatch):
    def run():
        return float(sweep(lab.beads, {"cold": 1.0}, client=client).entropy_production)

    with pytest.raises(ValueError, match="cannot import"):
        run()
    client.run(lambda folder: sys.path.append(folder), str(tmp_path))
    assert run() == pytest.approx(81 / 40, 1e-14)
    with monkeypatch.context() as patch:
        patch.setenv("BEADS_FACTOR", "2")
        with pytest.raises(ValueError, match="builds other processes"):
            run()
    lab.HOT = 3
    with pytest.raises(ValueError, match="HOT is 10 there, and 3 here"):
        run()
    cloudpickle.register_pickle_by_value(lab)
    monkeypatch.setattr(lab, "SEEN", collections.deque(maxlen=0))  # a tracer cannot be pickled
    assert run() == pytest.approx(1 / 3, 1e-14)
    cloudpickle.unregister_pickle_by_value(lab)
    (tmp_path / f"{lab.__name__}.py").write_text(BEADS.replace("cold])", "abs(cold)])"))
    importlib.reload(lab)
    with pytest.raises(ValueError, match="the code of the model differs"):
        run()


@pytest.mark.slow
def test_a_worker_has_the_caller_s_jaxou_and_precision(client, monkeypatch):
    grid = {"N": 4, "K": 0.5, "V": [1, 2]}
    with jax.enable_x64(False):
        assert sweep(SpinRing, grid, client=client).entropy_production.dtype == np.float32
    monkeypatch.setattr(cluster, "RELEASE", "9.0")
    with pytest.raises(ValueError, match=r"a worker has jaxou 0\..*this process has 9\.0"):
        sweep(SpinRing, grid, client=client)
