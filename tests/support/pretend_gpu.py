"""Makes the processes of a test take their GPU branches on a machine without one.

A card that is ``free`` is listed, and Keras chooses cuDNN wherever a graph is traced for tf2onnx.
Elsewhere it must not, since that op has no kernel for the CPU. A ``busy`` card is listed, and then
refuses to be opened.
"""

import importlib.util
import os
import sys
from pathlib import Path
from types import SimpleNamespace


def pretend(monkeypatch, card):
    """From now on, new processes see one GPU."""
    Path("gpu").mkdir()
    hook = f"import tests.support.pretend_gpu as gpu\ngpu.patch_after_keras({card!r})\n"
    Path("gpu/sitecustomize.py").write_text(hook)
    monkeypatch.setenv("PYTHONPATH", str(Path("gpu").absolute()), prepend=os.pathsep)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")


def patches(card):
    """Each object, attribute and new value that makes a process see the card."""
    import tensorflow as tf
    from keras.src.backend.tensorflow import rnn

    def is_converting():
        frame = sys._getframe()
        while frame and "tf2onnx" not in frame.f_code.co_filename:
            frame = frame.f_back
        return frame is not None

    def busy(device_type=None):
        raise tf.errors.InternalError(None, None, "all CUDA-capable devices are busy")

    if card == "busy":
        return [(tf.config, "list_logical_devices", busy)]
    listed = [SimpleNamespace(name="/physical_device:GPU:0")]
    return [
        (tf.config, "get_visible_devices", lambda device_type=None: listed),
        (rnn, "_is_gpu_available", is_converting),
    ]


def patch_after_keras(card):
    class Finder:
        def find_spec(self, name, path=None, target=None):
            if name != "keras":
                return None
            sys.meta_path.remove(self)
            spec = importlib.util.find_spec(name)
            execute = spec.loader.exec_module

            def execute_and_patch(module):
                execute(module)
                if os.environ.get("CUDA_VISIBLE_DEVICES"):
                    for patch in patches(card):
                        setattr(*patch)

            spec.loader.exec_module = execute_and_patch
            return spec

    sys.meta_path.insert(0, Finder())
