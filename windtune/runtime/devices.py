"""What a machine has to compute on, and how many worker processes that is good for.

The cores and the memory are as a container or Slurm limits them. GPUs are found without loading
TensorFlow into this process.
"""

import contextlib
import itertools
import logging
import os
import re
import subprocess
from collections.abc import Callable, Iterator
from importlib import util
from pathlib import Path
from typing import NamedTuple

import psutil

from windtune.errors import InputError
from windtune.runtime.pool import Pool

log = logging.getLogger("windtune")

BYTES_PER_WORKER = 1536 * 1024**2  # a worker that trains has about 1 GB, and may grow by half
OPENING_SECONDS = 600  # a new card may have to compile TensorFlow's kernels first
_MAX_BY_DEFAULT = 8  # with more trials in flight, a sampler has too few results to learn from
# Processes that mostly wait may outnumber the cores. Beyond both of these, the number is a slip.
_ALWAYS_ALLOWED = 64
_MAX_PER_CORE = 4
_NVIDIA_SMI_SECONDS = 30  # it hangs on a card in a bad state
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def plan(workers: int | None, gpus: str | None, per_gpu: int) -> list[str | None]:
    """Each process's GPU, or None for the CPU. The arguments are the flags of these names.

    Raises:
        InputError: The machine lacks such a GPU, or cannot run so many processes.
    """
    if per_gpu < 1 or (workers is not None and workers < 1):
        raise InputError("--workers and --per-gpu must be at least 1.")
    chosen = chosen_gpus(gpus)
    count = workers or per_gpu * len(chosen) or cpu_workers()
    _refuse_too_many(max(count, per_gpu))
    if chosen:
        return [chosen[place % len(chosen)] for place in range(count)]
    return [None] * count


def cpu_workers() -> int:
    """One for each core, as far as the memory goes."""
    affordable = max(memory().amount // BYTES_PER_WORKER, 1)
    return min(cores().amount, affordable, _MAX_BY_DEFAULT)


def _refuse_too_many(count: int) -> None:
    if count <= _ALWAYS_ALLOWED:
        return
    most = max(_ALWAYS_ALLOWED, _MAX_PER_CORE * cores().amount)
    if count > most:
        raise InputError(
            f"{count:,} worker processes would swamp this machine, which may run {most}. Lower "
            "--workers or --per-gpu, or leave them out. For more, start workers on other machines."
        )


# Cores and memory


class Limit(NamedTuple):
    amount: int
    source: str
    """What sets it, in words for the user."""


def cores() -> Limit:
    """The tightest limit on cores."""
    import joblib  # only now, since it loads NumPy

    limits = [Limit(joblib.cpu_count(), "the machine or its container")]
    if allocated := _slurm_cores():
        limits.append(Limit(allocated, "Slurm's allocation"))
    return min(limits, key=lambda limit: limit.amount)


def memory() -> Limit:
    """The tightest limit on memory, in bytes."""
    limits = [Limit(psutil.virtual_memory().available, "the machine")]
    for folder in _memory_cgroups():
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # the file is missing, or says "max"
                limits.append(Limit(int((folder / name).read_text()), "the cgroup's limit"))
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm_cores():
        limits.append(Limit(megabytes * 1024**2, "Slurm's allocation"))
    return min(limits, key=lambda limit: limit.amount)


def _memory_cgroups() -> Iterator[Path]:
    """This process's cgroups, of either kind, and all above them: any of them may set a limit.

    A container sees its own cgroup as the root, whatever path it is told.
    """
    yield from (_CGROUPS, _CGROUPS / "memory")
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_CGROUPS / controllers / folder for folder in (own, *own.parents))


def _slurm_cores() -> int:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")


def _slurm(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


# GPUs


class GpuUnavailable(InputError):
    """A GPU is listed, and refuses to be opened. Only a new process can go on without it."""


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
    return "Check that the card is free and that its driver fits: see `windtune doctor`."


def chosen_gpus(gpus: str | None) -> list[str]:
    """The GPUs that ``--gpus`` asks for. Without that flag, all that there are."""
    if gpus == "none":
        return []
    visible, note = find_gpus()
    chosen = visible
    if gpus is not None and gpus != "all":
        chosen = [name.strip() for name in gpus.split(",")]
    if (gpus == "all" and not visible) or set(chosen) - set(visible):
        found = note or "nvidia-smi finds none."
        if visible:
            found = f"it has {', '.join(visible)}."
        raise InputError(f"--gpus {gpus} asks for a GPU that this machine lacks: {found}")
    if note:
        log.warning("%s", note)
    return chosen


def report_unusable(gpu: str | None, cause: str, *, required: bool) -> str:
    """The warning for a GPU that cannot be used, or an `InputError` if ``--gpus`` asked for it."""
    problem = f"TensorFlow cannot use GPU {gpu}"
    if required:
        raise InputError(f"{problem}. {cause or gpu_remedy()}")
    return f"{problem}, so it is idle. {cause or gpu_remedy()}"


def first_usable_gpu(gpus: str | None, opens_gpu: Callable[[], bool]) -> str | None:
    """The first of the `chosen_gpus` that works. Each is tried in a process of its own.

    Args:
        opens_gpu: Loads the training library, and says whether that has a GPU. It may also raise
            `GpuUnavailable`.
    """
    for gpu in chosen_gpus(gpus):
        cause = ""
        try:
            with Pool(1, gpu=gpu, quiet=True) as pool:
                if pool.submit(opens_gpu).result(OPENING_SECONDS):
                    return gpu
        except TimeoutError:
            cause = "It does not answer."
        except Exception as error:
            cause = str(error)
        log.warning("%s", report_unusable(gpu, cause, required=gpus is not None))
    return None
