"""The former home of these names, until their callers have moved."""

import importlib

from windtune.runtime import devices
from windtune.runtime.devices import GpuUnavailable, chosen_gpus
from windtune.runtime.processes import cuda_variables

__all__ = ["GpuUnavailable", "chosen_gpus", "cuda_variables", "first_usable_gpu"]


def first_usable_gpu(gpus: str | None) -> str | None:
    module = "windtune.models._tensorflow"
    return devices.first_usable_gpu(gpus, lambda: bool(importlib.import_module(module).gpus()))
