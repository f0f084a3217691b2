"""How many worker processes a machine gets, and on which GPUs."""

import contextlib
import os
import subprocess
from pathlib import Path

import psutil

from windtune.errors import InputError

_BYTES_PER_WORKER = 1.5 * 1024**3
_MOST_BY_DEFAULT = 8


def _installed_gpus() -> list[str]:
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:  # as Slurm hands them out
        return [gpu.strip() for gpu in visible.split(",") if gpu.strip() not in ("", "-1")]
    try:
        command = ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"]
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=30
        ).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []


def _cores() -> int:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    with contextlib.suppress(OSError, ValueError):  # a container's quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, max(quota // period, 1))
    return cores


def plan(workers: int | None, gpus: str | None, per_gpu: int) -> list[str | None]:
    """Each process's GPU, or None for the CPU. With no ``gpus``, all that are there are used."""
    if per_gpu < 1 or (workers is not None and workers < 1):
        raise InputError("--workers and --per-gpu must be at least 1.")
    installed = [] if gpus == "none" else _installed_gpus()
    chosen = (
        installed if gpus in (None, "all", "none") else [g.strip() for g in str(gpus).split(",")]
    )
    if (gpus == "all" and not installed) or set(chosen) - set(installed):
        found = f"it has {', '.join(installed)}" if installed else "nvidia-smi finds none"
        raise InputError(f"--gpus {gpus} asks for a GPU that this machine lacks: {found}.")
    if chosen:
        return [chosen[n % len(chosen)] for n in range(workers or per_gpu * len(chosen))]
    affordable = max(int(psutil.virtual_memory().available / _BYTES_PER_WORKER), 1)
    return [None] * (workers or min(_cores(), affordable, _MOST_BY_DEFAULT))
