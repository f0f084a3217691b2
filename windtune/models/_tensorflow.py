"""The one place that starts TensorFlow, so that it always starts quietly and set up alike."""

import contextlib
import logging
import os
import sys
import tempfile
from collections.abc import Iterator

from windtune.errors import InputError
from windtune.runtime.devices import GpuUnavailable

__all__ = ["gpus", "keras", "tf"]


@contextlib.contextmanager
def _native_log_held_back() -> Iterator[None]:
    """Hold back what C++ writes before its log level applies, and show it only on failure."""
    sys.stderr.flush()
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except GpuUnavailable:
            raise
        except Exception:
            held.seek(0)
            os.write(terminal, held.read())
            raise
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


def _configure() -> None:
    """Small recurrent networks run fastest on one thread; cores are for separate workers."""
    # A program that has already used TensorFlow keeps its own set-up.
    with contextlib.suppress(RuntimeError):
        if "TF_NUM_INTRAOP_THREADS" not in os.environ:
            tf.config.threading.set_intra_op_parallelism_threads(1)
        if "TF_NUM_INTEROP_THREADS" not in os.environ:
            tf.config.threading.set_inter_op_parallelism_threads(1)
        for device in tf.config.list_physical_devices("GPU"):
            tf.config.experimental.set_memory_growth(device, True)


def _open_devices() -> None:
    try:
        tf.config.list_logical_devices()
    except (tf.errors.OpError, RuntimeError) as error:
        cause = " ".join(getattr(error, "message", str(error)).split()).rstrip(".")
        raise GpuUnavailable(
            f"The card is listed, but refuses: {cause}. Another program may hold it. With "
            "CUDA_VISIBLE_DEVICES empty, the cores are used."
        ) from None


def gpus() -> list[str]:
    """The names of the GPUs that this process can use."""
    return [device.name for device in tf.config.get_visible_devices("GPU")]


def _refuse_another_backend() -> None:
    """Keras chooses its back end once, as it is first imported."""
    loaded = sys.modules.get("keras")
    if loaded and (backend := loaded.backend.backend()) != "tensorflow":
        raise InputError(
            f"Keras is already loaded with the backend {backend}, and windtune trains on "
            "tensorflow. Set KERAS_BACKEND=tensorflow before keras is imported."
        )


_refuse_another_backend()
_is_first_import = "tensorflow" not in sys.modules or "windtune.models.preloading" in sys.modules
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ["KERAS_BACKEND"] = "tensorflow"
with _native_log_held_back():
    import keras
    import tensorflow as tf

    if _is_first_import:
        tf.get_logger().setLevel(logging.ERROR)
        # Forecasts are served in full precision, so a GPU should not train in less.
        tf.config.experimental.enable_tensor_float_32_execution(False)
    _configure()
    _open_devices()
    tf.function(lambda: tf.zeros(1) + 1, jit_compile=True, autograph=False)()  # XLA's greeting
