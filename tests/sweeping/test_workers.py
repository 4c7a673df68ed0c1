"""Devices, memory limits and lists of points."""

import collections
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pandas
import pytest

from jaxou import RCNetwork, RLNetwork, SpinChain, SpinRing, profiles, sweep
from jaxou.sweeping.plan.program import Program

import oracles

RING = {"N": 6, "K": np.linspace(0.1, 0.4, 60), "V": np.linspace(1, 2, 50)}


@pytest.mark.slow
def test_chunks_spread_over_all_devices():
    code = """
import collections, numpy as np, jaxou
from jaxou.sweeping.plan.program import Program
used, call = collections.Counter(), Program.__call__
Program.__call__ = lambda self, device, *x: used.update([device.id]) or call(self, device, *x)
V = np.linspace(1, 2, 9001)
ds = jaxou.sweep(jaxou.SpinRing, {"N": 6, "K": 0.5, "V": V})
print(sorted(used), np.allclose(ds.entropy_production, 4 * V**2, rtol=1e-13))
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment
    )
    assert result.stdout.strip() == "[0, 1, 2, 3] True", result.stderr


def test_a_gpu_gets_its_next_chunk_before_the_last_one_is_back(monkeypatch):
    gpu, call, pair = SimpleNamespace(platform="gpu"), Program.__call__, threading.Barrier(2)
    machine = SimpleNamespace(config=jax.config, Device=jax.Device, local_devices=lambda **_: [gpu])
    monkeypatch.setattr("jaxou.sweeping.execution.workers.jax", machine)
    monkeypatch.setattr("jaxou.base.limits.cores", lambda: 1)
    monkeypatch.setattr("jaxou.base.runtime.on_cpu", lambda: False)
    batches = []

    def on_the_gpu(program, device, N, points, arguments):
        assert device is gpu
        pair.wait(timeout=60)  # no chunk comes back until another has been dispatched
        batches.append(len(points["V"]))
        return call(program, None, N, points, arguments)

    monkeypatch.setattr(Program, "__call__", on_the_gpu)
    V = np.linspace(-1, 1, 2**18)
    result = sweep(SpinRing, {"N": 3, "K": 0.5, "V": V})
    np.testing.assert_allclose(result["entropy_production"], V**2, rtol=1e-14)
    assert batches == [2**16] * 4


def test_ctrl_c_waits_neither_for_a_running_chunk_nor_for_its_other_points(monkeypatch):
    main, seen = threading.current_thread(), []
    started, go_on = threading.Event(), threading.Event()

    def model(V):
        if threading.current_thread() is not main:
            seen.append(threading.current_thread())
            started.set()
            go_on.wait(60)
        return SpinRing(4, 0.5, float(V))

    def interrupt(*_, **__):
        started.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr("concurrent.futures.wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sweep(model, {"V": np.linspace(1, 2, 1000)})
    assert seen[0].is_alive()
    go_on.set()
    seen[0].join(60)
    assert len(seen) == 1


def test_the_batch_shrinks_when_the_device_runs_out_of_memory(monkeypatch):
    sizes, call = collections.Counter(), Program.__call__

    def small_device(program, device, N, points, arguments):
        sizes[len(points["K"])] += 1
        if len(points["K"]) > 70:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 GiB")
        return call(program, device, N, points, arguments)

    monkeypatch.setattr(Program, "__call__", small_device)
    ds = sweep(SpinRing, RING)
    np.testing.assert_allclose(
        ds.entropy_production, oracles.ring_phi(6, RING["K"][:, None], RING["V"]), 1e-12
    )
    assert sorted(sizes) == [62, 125, 250]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sweep(SpinChain, RING | {"N": 10**6}, observables="fdr"), "needs about 128 TB"),
        (
            lambda: sweep(SpinChain, RING | {"N": 2000}, method="kronecker"),
            "method='kronecker' needs",
        ),
        (lambda: sweep(SpinRing, RING | {"K": np.ones(10**6), "V": np.ones(10**6)}), "store=PATH"),
    ],
)
def test_what_cannot_fit_is_refused_before_compiling(call, message, compilations):
    with pytest.raises(ValueError, match=message):
        call()
    assert len(compilations) == 0


@pytest.mark.parametrize(
    ("build", "observable", "message"),
    [
        (lambda: SpinChain(10**6, 0.1, 1), "covariance", "at N = 1,000,000 needs about"),
        (lambda: RLNetwork(np.ones(10**6)), "entropy_production", "Use a smaller N"),
    ],
)
def test_an_observable_that_cannot_fit_is_refused_before_compiling(
    build, observable, message, compilations
):
    process = build()
    compilations.clear()  # of the move of its parameters to the device
    with pytest.raises(ValueError, match=message):
        getattr(process, observable)()
    assert len(compilations) == 0


def test_a_list_of_points_with_sizes_times_a_grid(tmp_path):
    table = pandas.DataFrame({"N": [4, 2, 3, 2], "K": [0.1, 0.2, 0.3, 0.4]}, index=[*"abcd"])
    ds = sweep(SpinChain, {"V": [1, 2]}, points=table, store=tmp_path / "list.zarr", memory="2 kB")
    assert ds.entropy_production.dims == ("point", "V")
    for label, (N, K) in table.iterrows():
        expected = oracles.chain_phi(N, K, ds.V.values)
        np.testing.assert_allclose(ds.entropy_production.sel(point=label), expected, 1e-12)
    assert ds.N.values.tolist() == [4, 2, 3, 2]


def test_other_forms_of_a_list():
    rows = [{"T": [1, 2, 4], "C": 1}, {"T": [4, 1, 1], "C": 2}]
    np.testing.assert_allclose(sweep(RCNetwork, points=rows).entropy_production, [9 / 168, 9 / 216])
    ds = sweep(RCNetwork, {"T": profiles.linear(1, 3)}, points={"N": [2, 5]}, gradients="T")
    assert ds.d_entropy_production_d_T.notnull().sum("site").values.tolist() == [3, 6]
    with pytest.raises(ValueError, match="columns of one length"):
        sweep(SpinRing, points={"N": [2, 3], "K": [0.1], "V": [1, 2]})
