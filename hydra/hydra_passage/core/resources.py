"""The cores and memory that this process may use, under cgroups, SLURM and ulimit."""

from __future__ import annotations

import ctypes
import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path


def _cgroup_fields(controller: str, name: str) -> Iterator[list[str]]:
    """The fields of a control file, in this process's group and each group above it. "" is the unified hierarchy."""
    try:
        memberships = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                try:
                    yield Path("/sys/fs/cgroup", controller, folder, name).read_text().split()
                except OSError:
                    continue


def usable_cores() -> tuple[set[int], float]:
    """The cores that this process may run on, and the number of cores' worth of time that its group may use."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    quotas = [int(quota) / int(period) for quota, period in _cgroup_fields("", "cpu.max") if quota != "max"]
    legacy = zip(_cgroup_fields("cpu", "cpu.cfs_quota_us"), _cgroup_fields("cpu", "cpu.cfs_period_us"), strict=False)
    quotas += [int(quota[0]) / int(period[0]) for quota, period in legacy if int(quota[0]) > 0]
    return cores, min([*quotas, os.cpu_count() or 1])


def slurm_number(name: str) -> int:
    """What a SLURM job was given, from the variable SLURM_`name`, or 0 if that is not set."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def node_memory() -> int:
    """The bytes that the ranks of this node may hold together: the tightest of the node, its cgroup and its job."""
    shared = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for fields in (*_cgroup_fields("", "memory.max"), *_cgroup_fields("memory", "memory.limit_in_bytes")):
        if fields[0].isdigit():
            shared.append(int(fields[0]))
    if megabytes := slurm_number("MEM_PER_NODE") or slurm_number("MEM_PER_CPU") * slurm_number("CPUS_ON_NODE"):
        shared.append(megabytes << 20)
    return min(shared)


def process_memory() -> int:
    """The bytes that `ulimit` lets this process hold."""
    own = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in own if limit != resource.RLIM_INFINITY), default=sys.maxsize)


def memory_limit(ranks_on_node: int) -> int:
    """The bytes that one rank may hold, if those of a node hold equal shares."""
    return min(node_memory() // ranks_on_node, process_memory())


def held_memory(trim: bool = False) -> int:
    """The bytes that this process holds and the system cannot take back, or 0 where that is not known.

    With `trim`, glibc first returns the freed blocks that it has kept.
    """
    if trim and sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)
    try:
        resident, of_files = map(int, Path("/proc/self/statm").read_text().split()[1:3])
    except OSError:
        return 0
    return (resident - of_files) * os.sysconf("SC_PAGE_SIZE")


def return_freed_arrays() -> None:
    """Makes glibc give large arrays back to the system when they are freed.

    By default it keeps freed blocks of up to 32 MB, the size of a rank's vectors, which raises the peak.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(mmap_threshold, 4 << 20)
        mallopt(trim_threshold, 16 << 20)


def peak_memory() -> int:
    """The most bytes that this process has held."""
    try:
        # Unlike getrusage, this does not inherit the peak of the process that started us.
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) << 10
    except (OSError, IndexError):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << (0 if sys.platform == "darwin" else 10)
