"""Quotas, on made-up trees of cgroups, and a real limit on the address space."""

import os
import sys

import jax
import numpy as np
import pytest

import jaxou
from jaxou.base import limits, runtime

from interpreter import run

V2 = "30 1 0:26 {root} {top}/unified rw shared:4 - cgroup2 cgroup2 rw"
V1 = """31 1 0:27 {root} {top}/memory rw - cgroup cgroup rw,memory
32 1 0:28 {root} {top}/cpu rw - cgroup cgroup rw,cpu,cpuacct"""
MACHINES = {
    "SLURM, v2": (
        (V2, "/", "0::/job/step"),
        {
            "unified/job/memory.max": 10**9,
            "unified/job/step/memory.max": "max",
            "unified/job/cpu.max": "max 100000",
            "unified/job/step/cpu.max": "250000 100000",
        },
    ),
    "Docker, v2": (
        (V2, "/", "0::/"),
        {"unified/memory.max": 10**9, "unified/cpu.max": "300000 100000"},
    ),
    "SLURM, v1 beside v2": (
        (f"{V1}\n{V2}", "/", "4:memory:/job\n3:cpu,cpuacct:/other\n0::/"),
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/job/memory.limit_in_bytes": 10**9,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/other/cpu.cfs_quota_us": 150000,
            "cpu/other/cpu.cfs_period_us": 50000,
        },
    ),
    "a soft limit, v2": (
        (V2, "/", "0::/"),
        {"unified/memory.max": "max", "unified/memory.high": 10**9, "unified/cpu.max": "3 1"},
    ),
    "a hidden parent, v1": (
        (V1, "/pod/1f", "4:memory:/pod/1f\n3:cpu,cpuacct:/pod/1f"),
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/memory.stat": "cache 0\nhierarchical_memory_limit 1000000000\nrss 5",
            "cpu/cpu.cfs_quota_us": 300000,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
    "Docker, v1": (
        (V1, "/docker/1f", "4:memory:/docker/1f\n3:cpu,cpuacct:/docker/1f"),
        {
            "memory/memory.limit_in_bytes": 10**9,
            "cpu/cpu.cfs_quota_us": 300000,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.fixture(autouse=True)
def _a_large_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_SELF", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)


@pytest.mark.parametrize("name", MACHINES)
def test_three_cores_and_a_gigabyte(tmp_path, monkeypatch, name):
    (mounts, root, groups), files = MACHINES[name]
    files = files | {"mountinfo": mounts.format(root=root, top=tmp_path), "cgroup": groups}
    for file, content in files.items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(f"{content}\n")
    used = limits.psutil.Process().memory_info()._replace(rss=10**8)
    monkeypatch.setattr(limits.psutil.Process, "memory_info", lambda _: used)
    assert (limits.cores(), limits.memory()) == (3, 9 * 10**8)


@pytest.mark.parametrize(
    "allotted", [{"MEM_PER_NODE": 900}, {"MEM_PER_NODE": 0, "MEM_PER_CPU": 150, "CPUS_ON_NODE": 6}]
)
def test_slurm_without_cgroups(monkeypatch, allotted):
    for name, value in (allotted | {"CPUS_PER_TASK": 3}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    used = limits.psutil.Process().memory_info()._replace(rss=100 * 2**20)
    monkeypatch.setattr(limits.psutil.Process, "memory_info", lambda _: used)
    assert (limits.cores(), limits.memory()) == (3, 800 * 2**20)


LONG = jaxou.SpinChain(1000, 0.3, 0.5)
TIMES = np.geomspace(1, 2, 100_000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LONG.green(TIMES), "green at N = 1,000 and 100,000 times .* about 800 GB"),
        (lambda: LONG.mean_at(TIMES, 1), "mean_at .* about 800 GB"),
        (lambda: LONG.spectral_density(TIMES), "spectral_density .* about 800 GB"),
        (lambda: LONG.sample(jax.random.key(0), TIMES), "sample .* about 1.6 TB"),
        (lambda: jaxou.SpinChain(10**6, 0.3, 0.5).B, "B at N = 1,000,000 needs about 8 TB"),
        (
            lambda: jaxou.sweep(jaxou.SpinChain, {"N": 2, "K": range(10**12), "V": 1}),
            "K, with 1,000,000,000,000 values, needs about 8 TB",
        ),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_compiled(monkeypatch, compilations, call, message):
    monkeypatch.setattr(runtime, "device_memory", lambda: 10**11)
    with pytest.raises(ValueError, match=message):
        call()
    assert not [name for name in compilations if "program" in name or "draw" in name]


def test_no_cgroups():
    assert limits.cores() == 64


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_sweep_beyond_ulimit_is_refused(limit):
    code = f"""
import resource, numpy as np, jaxou
resource.setrlimit(resource.{limit}, (8 * 10**9, 8 * 10**9))
jaxou.sweep(jaxou.SpinRing, dict(N=4, K=np.ones(40_000), V=np.ones(40_000)))
"""
    assert "needs 14.4 GB, and this process may use" in run(code).stderr
