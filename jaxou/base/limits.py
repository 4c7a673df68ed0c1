"""The cores and the memory that this process may use, under SLURM, Docker or ulimit too."""

import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_SELF = Path("/proc/self")


def cores() -> int:
    """The number of cores that this process may run on, or fewer under a CPU quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, _quota(_SELF), _from_slurm("CPUS_PER_TASK")))


def memory() -> int:
    """Bytes of main memory, or what is left under a limit on the process."""
    # By default SLURM makes no cgroup, and instead ends a job that it finds above its limit.
    of_cores = _from_slurm("MEM_PER_CPU") * _from_slurm("CPUS_ON_NODE")
    limits = {"rss": min(_memory_limit(_SELF), 2**20 * min(_from_slurm("MEM_PER_NODE"), of_cores))}
    if sys.platform == "linux":
        import resource

        for use, limit in [("vms", resource.RLIMIT_AS), ("data", resource.RLIMIT_DATA)]:
            soft, _ = resource.getrlimit(limit)
            limits[use] = math.inf if soft == resource.RLIM_INFINITY else soft
    left = [
        limit - getattr(psutil.Process().memory_info(), use)
        for use, limit in limits.items()
        if limit < 2**62  # cgroups v1 write a huge number for no limit
    ]
    return max(int(min([psutil.virtual_memory().total, *left])), 0)


def _from_slurm(name: str) -> float:
    """One of the job's allotments, in cores or MiB, or ∞ if it has none. SLURM writes 0 for all."""
    value = os.environ.get(f"SLURM_{name}", "")
    return (int(value) if value.isdecimal() else 0) or math.inf


@functools.cache
def _memory_limit(process: Path) -> float:
    """The lowest limit of the process's cgroups in bytes, or ∞ if there is none."""
    values = []
    for group in _groups(process, "memory"):
        values += [_read(group / f"memory.{name}") for name in ("max", "high", "limit_in_bytes")]
        # In version 1 this shows the limits of groups that a container cannot see.
        values += re.findall(r"hierarchical_memory_limit (\d+)", _read(group / "memory.stat"))
    return min((int(x) for x in values if x.isdigit()), default=math.inf)


@functools.cache
def _quota(process: Path) -> float:
    """The CPU quota of the process's cgroups in cores, or ∞ if there is none."""
    shares = [math.inf]
    for group in _groups(process, "cpu"):
        old = f"{_read(group / 'cpu.cfs_quota_us')} {_read(group / 'cpu.cfs_period_us')}"
        if match := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", _read(group / "cpu.max") or old):
            shares.append(int(match[1]) / int(match[2]))
    return min(shares)


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's cgroup and of those above it, whose limits all apply."""
    entries = re.findall(r"^\d+:([^:]*):(.*)$", _read(process / "cgroup"), re.MULTILINE)
    memberships = {name: group for names, group in entries for name in names.split(",")}
    mount = r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S+ (\S+)$"
    for root, folder, v2, options in re.findall(mount, _read(process / "mountinfo"), re.MULTILINE):
        key = "" if v2 else controller
        if key in memberships and (v2 or controller in options.split(",")):
            group = PurePosixPath(memberships[key])
            # A container may see its own group at the top, under any name.
            below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(folder, part) for part in (below, *below.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
