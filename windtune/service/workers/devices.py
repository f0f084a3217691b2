"""How many worker processes a machine gets, and on which GPUs."""

import itertools
import os
import re
import subprocess
from importlib import util
from typing import NamedTuple

from windtune.errors import InputError
from windtune.service.database.connection import log
from windtune.service.workers import resources

BYTES_PER_WORKER = 1536 * 1024**2  # a worker that trains has about 1 GB, and may grow by half
_MOST_BY_DEFAULT = 8  # with more trials in flight, a sampler has too few results to learn from
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_NVIDIA_SMI_SECONDS = 30  # it hangs on a card in a bad state


class Gpus(NamedTuple):
    visible: list[str]
    note: str | None = None
    """Why there may be GPUs that are not among them."""


def find_gpus() -> Gpus:
    """The GPUs that CUDA would offer this process."""
    if (variable := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:  # as Slurm hands them out
        names = [name.strip() for name in variable.split(",") if name.strip()]
        visible = list(itertools.takewhile(re.compile(r"\d+|(GPU|MIG)-\S+").fullmatch, names))
        hidden = names[len(visible) :]
        if hidden in ([], ["-1"]):  # the usual ways to ask for no more
            return Gpus(visible)
        return Gpus(
            visible,
            f"CUDA_VISIBLE_DEVICES is {variable}, and CUDA sees no GPU from {hidden[0]} onwards.",
        )
    command = ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_NVIDIA_SMI_SECONDS)
    except OSError:
        return Gpus([])
    except subprocess.TimeoutExpired:
        return Gpus([], "nvidia-smi does not answer, so no GPU is used.")
    if done.returncode:
        said = " ".join((done.stdout + done.stderr).split())
        return Gpus([], f"nvidia-smi fails, so no GPU is used: {said}")
    return Gpus(done.stdout.split())


def gpu_remedy() -> str:
    """What to do about a GPU that TensorFlow does not find."""
    if util.find_spec("nvidia") is None:
        return "CUDA's libraries are missing. Install the extra: pip install 'windtune[gpu]'."
    return "Check that the card exists and that its driver fits: see `windtune doctor`."


def cpu_workers() -> int:
    """One for each core, as far as the memory goes."""
    affordable = max(resources.memory().amount // BYTES_PER_WORKER, 1)
    return min(resources.cores().amount, affordable, _MOST_BY_DEFAULT)


def plan(workers: int | None, gpus: str | None, per_gpu: int) -> list[str | None]:
    """Each process's GPU, or None for the CPU. With no ``gpus``, all that are there are used."""
    if per_gpu < 1 or (workers is not None and workers < 1):
        raise InputError("--workers and --per-gpu must be at least 1.")
    visible, note = Gpus([]) if gpus == "none" else find_gpus()
    chosen = visible if gpus in (None, "all", "none") else [g.strip() for g in str(gpus).split(",")]
    if (gpus == "all" and not visible) or set(chosen) - set(visible):
        found = f"it has {', '.join(visible)}." if visible else note or "nvidia-smi finds none."
        raise InputError(f"--gpus {gpus} asks for a GPU that this machine lacks: {found}")
    if note:
        log.warning("%s", note)
    if chosen:
        return [chosen[n % len(chosen)] for n in range(workers or per_gpu * len(chosen))]
    return [None] * (workers or cpu_workers())


def environment(gpu: str | None) -> dict[str, str]:
    """For a process that computes on one core, or on one GPU. The URL is kept from it."""
    variables = {**dict.fromkeys(_THREAD_LIMITS, "1"), **os.environ}
    variables |= {"CUDA_VISIBLE_DEVICES": gpu or "", "CUDA_DEVICE_ORDER": "PCI_BUS_ID"}
    if gpu:  # TensorFlow's guide advises threads of the GPU's own where kernels are many and small
        variables.setdefault("TF_GPU_THREAD_MODE", "gpu_private")
    variables.pop("WINDTUNE_STORAGE", None)
    return variables
