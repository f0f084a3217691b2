"""The cores and the memory that this process may use, as a container or Slurm limits them."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


class Limit(NamedTuple):
    amount: int
    source: str
    """What sets it, in words for the user."""


def cores() -> Limit:
    """The tightest limit on cores."""
    if hasattr(os, "sched_getaffinity"):
        limits = [Limit(len(os.sched_getaffinity(0)), "the machine")]
    else:
        limits = [Limit(os.cpu_count() or 1, "the machine")]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and quota[0] > 0:
            limits.append(Limit(max(quota[0] // quota[1], 1), "the cgroup's quota"))
    if allocated := _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE"):
        limits.append(Limit(allocated, "Slurm's allocation"))
    return min(limits, key=lambda limit: limit.amount)


def memory() -> Limit:
    """The tightest limit on memory, in bytes."""
    limits = [Limit(psutil.virtual_memory().available, "the machine")]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += [Limit(size, "the cgroup's limit") for size in _numbers(folder / name)]
    cpus = _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * cpus:
        limits.append(Limit(megabytes * 1024**2, "Slurm's allocation"))
    return min(limits, key=lambda limit: limit.amount)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's cgroups, version 1 or 2, and all above them: any of them may set a limit.

    A container sees its own cgroup as the root, whatever path it is told.
    """
    yield from (_CGROUPS, _CGROUPS / controller)
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_CGROUPS / controllers / folder for folder in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """Nothing if the file is missing, or says ``max``."""
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _slurm(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0
