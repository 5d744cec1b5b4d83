"""The memory and the cores that this process may use, and how fast they are taken to be."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from gpmm.errors import LimitError, gigabytes

# Speeds per second on two cores of a laptop. They are constants, not measured as a fit runs, so
# that the same model takes the same route on every machine.
FLOPS = 5e10  # in large float64 products and factorisations; twice that in float32
ELEMENTS = 4e8  # array elements that NumPy reads and writes
CALLS = 1e11  # two-bit calls times columns, in products on packed genotypes

PATIENCE = 60.0  # seconds spent on a result, such as prediction errors, without being forced

_CGROUPS = Path("/sys/fs/cgroup")


def too_slow(seconds: float, force: bool = False) -> bool:
    """Whether optional work is left undone until the user forces it."""
    return seconds > PATIENCE and not force


def available_memory() -> int:
    """Bytes free, within the limits of a container or a batch job, and of the address space."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            room += [limit - used.rss for limit in _numbers(folder / name)]
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            room.append(cap - used.vms)
    return max(0, min(room))


def require_memory(size: float, what: str, advice: str = "") -> None:
    """Refuses, before anything is allocated, a result of ``size`` bytes that cannot fit."""
    if size > 3e7 and size > (room := available_memory()):
        message = f"{what} needs {gigabytes(size)}, and {gigabytes(room)} is free. {advice}"
        raise LimitError(message.strip())


def available_cores() -> int:
    """The cores that this process may run on, within the quota of a container or a batch job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [cores or 1]
    for folder in _control_groups("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and min(quota) > 0:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's Linux control group and its ancestors, whose limits all apply."""
    yield from (_CGROUPS, _CGROUPS / controller)
    lines = []
    with contextlib.suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):  # version 2, or version 1
            root, group = _CGROUPS / controllers, PurePosixPath(name.lstrip("/"))
            yield from (root / path for path in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):  # absent, or the word "max"
        return []
