"""Runs an exported network. It needs ONNX Runtime, and no training library."""

import functools
from typing import Any

from windtune.models.plain import Floats


def run_onnx(onnx: bytes, windows: Floats) -> Floats:
    """The outputs of the exported network ``onnx`` for a batch of windows."""
    return _session(onnx).run(None, {"window": windows})[0]


@functools.lru_cache(16)
def _session(onnx: bytes) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4  # errors are raised anyway
    return onnxruntime.InferenceSession(onnx, options, providers=["CPUExecutionProvider"])
