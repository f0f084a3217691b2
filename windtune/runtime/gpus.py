"""Which GPUs a machine has, found without loading TensorFlow into this process."""

import itertools
import logging
import os
import re
import subprocess
import sys
from importlib import util
from typing import NamedTuple

from windtune.errors import InputError

log = logging.getLogger("windtune")

_NVIDIA_SMI_SECONDS = 30  # it hangs on a card in a bad state
_OPENING_SECONDS = 600  # a new card may have to compile TensorFlow's kernels first
_OPEN_A_GPU = """
from windtune.runtime.gpus import GpuUnavailable
try:
    from windtune.models._tensorflow import gpus
except GpuUnavailable as error:
    print(error)
    raise
assert gpus()
"""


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
    visible, note = Gpus([]) if gpus == "none" else find_gpus()
    chosen = visible if gpus in (None, "all", "none") else [g.strip() for g in str(gpus).split(",")]
    if (gpus == "all" and not visible) or set(chosen) - set(visible):
        found = f"it has {', '.join(visible)}." if visible else note or "nvidia-smi finds none."
        raise InputError(f"--gpus {gpus} asks for a GPU that this machine lacks: {found}")
    if note:
        log.warning("%s", note)
    return chosen


def cuda_variables(gpu: str | None) -> dict[str, str]:
    """The environment variables that show a process this GPU alone, or none."""
    return {"CUDA_VISIBLE_DEVICES": gpu or "", "CUDA_DEVICE_ORDER": "PCI_BUS_ID"}


def report_unusable(gpu: str | None, cause: str, *, required: bool) -> str:
    """The warning for a GPU that cannot be used, or an `InputError` if ``--gpus`` asked for it."""
    problem = f"TensorFlow cannot use GPU {gpu}"
    if required:
        raise InputError(f"{problem}. {cause or gpu_remedy()}")
    return f"{problem}, so it is idle. {cause or gpu_remedy()}"


def first_usable_gpu(gpus: str | None) -> str | None:
    """The first of the `chosen_gpus` that TensorFlow can open, tried in a process of its own."""
    for gpu in chosen_gpus(gpus):
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-c", _OPEN_A_GPU],
                env=os.environ | cuda_variables(gpu),
                capture_output=True,
                text=True,
                timeout=_OPENING_SECONDS,
            )
        except subprocess.TimeoutExpired:
            cause = "It does not answer."
        else:
            if done.returncode == 0:
                return gpu
            cause = done.stdout.strip()
        log.warning("%s", report_unusable(gpu, cause, required=gpus is not None))
    return None
