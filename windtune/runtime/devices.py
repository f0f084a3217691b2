"""How many worker processes a machine gets, and on which GPUs."""

import os

from windtune.errors import InputError
from windtune.runtime import resources
from windtune.runtime.gpus import chosen_gpus, cuda_variables

BYTES_PER_WORKER = 1536 * 1024**2  # a worker that trains has about 1 GB, and may grow by half
_MAX_BY_DEFAULT = 8  # with more trials in flight, a sampler has too few results to learn from
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def cpu_workers() -> int:
    """One for each core, as far as the memory goes."""
    affordable = max(resources.memory().amount // BYTES_PER_WORKER, 1)
    return min(resources.cores().amount, affordable, _MAX_BY_DEFAULT)


def plan(workers: int | None, gpus: str | None, per_gpu: int) -> list[str | None]:
    """Each process's GPU, or None for the CPU. With no ``gpus``, all that are there are used."""
    if per_gpu < 1 or (workers is not None and workers < 1):
        raise InputError("--workers and --per-gpu must be at least 1.")
    if chosen := chosen_gpus(gpus):
        return [chosen[n % len(chosen)] for n in range(workers or per_gpu * len(chosen))]
    return [None] * (workers or cpu_workers())


def environment(gpu: str | None) -> dict[str, str]:
    """For a process that computes on one core, or on one GPU. The URL is kept from it."""
    variables = {**dict.fromkeys(_THREAD_LIMITS, "1"), **os.environ, **cuda_variables(gpu)}
    if gpu:  # TensorFlow's guide advises threads of the GPU's own where kernels are many and small
        variables.setdefault("TF_GPU_THREAD_MODE", "gpu_private")
    variables.pop("WINDTUNE_STORAGE", None)
    return variables
