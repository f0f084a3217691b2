"""The program that opens grid files. `process` starts it, and says why it is a process.

It answers each line of input, a `SampleRequest`, with a line of `Contents` and the samples' bytes.
"""

import contextlib
import faulthandler
import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

from windtune.errors import InputError
from windtune.io.grids.samples import SAMPLE, Collector, Contents, SampleRequest, Samples

_MAX_MEMORY = 4 * 1024**3  # bytes, beyond what the libraries take
_SLOWEST_READ = 2e6  # bytes a second; one point of a compressed grid may take unpacking all of it


def serve(patience: float) -> None:
    """Answer until the input closes. End at once if a read takes ``patience`` seconds too long."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the C libraries print
    _limit_memory()
    for line in sys.stdin.buffer:
        samples = _watched(SampleRequest.model_validate_json(line), patience)
        answers.write(samples.contents.model_dump_json().encode() + b"\n")
        answers.write(samples.rows.tobytes())
        answers.flush()


def _limit_memory() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system can
        import resource

        most = psutil.Process().memory_info().vms + _MAX_MEMORY
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _watched(request: SampleRequest, patience: float) -> Samples:
    def reset_watchdog() -> None:
        allowed = patience + Path(request.path).stat().st_size / _SLOWEST_READ
        faulthandler.dump_traceback_later(allowed, exit=True)

    try:
        return answer(request, reset_watchdog)
    finally:
        faulthandler.cancel_dump_traceback_later()


def answer(request: SampleRequest, progress: Callable[[], None]) -> Samples:
    """The file's samples, or why it has none. ``progress`` is called before each read."""
    try:
        module = "grib" if request.format == "GRIB" else "netcdf"
        reader = importlib.import_module(f"{__package__}.{module}")
    except (ImportError, RuntimeError) as error:
        return _failure(f"The library that reads {request.format} cannot be loaded: {error}")
    try:
        progress()
        collector = Collector(request, progress)
        reader.collect(request, collector)
        return collector.samples()
    except InputError as error:
        return _failure(str(error))
    except MemoryError:
        return _failure("Reading it takes over the limit of 4 GiB of memory. It may be damaged.")
    except Exception as error:  # the libraries raise every kind for a damaged file
        said = " ".join(str(error).split())[:200]
        return _failure(f"The {request.format} file cannot be read, and may be damaged: {said}")


def _failure(message: str) -> Samples:
    printable = message.encode(errors="replace").decode()
    return Samples(Contents(error=printable), np.empty(0, SAMPLE))


if __name__ == "__main__":
    serve(float(sys.argv[1]))
