"""Quotas, on made-up trees of cgroups, and a real limit on the address space."""

import os
import sys

import pytest

from jaxou.base import limits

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
