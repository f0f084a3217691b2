"""Reads grid files in a child process.

The C libraries behind NetCDF and GRIB can crash, loop or exhaust memory on a damaged file, such as
a download that broke off. In a child, that becomes an error that names the file.
"""

import contextlib
import faulthandler
import functools
import importlib
import importlib.util
from collections.abc import Callable
from pathlib import Path

import psutil

from windtune.errors import InputError
from windtune.io.grids.samples import Collector, SampleRequest, Samples
from windtune.runtime.pool import Pool, ProcessDied

PATIENCE = 60.0  # seconds for one read, on top of a time that grows with the file's size
_SLOWEST_READ = 2e6  # bytes a second; one point of a compressed grid may take unpacking all of it
_MAX_MEMORY = 4 * 1024**3  # bytes, beyond what the child has when it starts


class GridProcess:
    """Starts the child for the first file, and keeps it for the others until `close`."""

    def __init__(self) -> None:
        self._pool: Pool | None = None

    def samples(self, request: SampleRequest) -> Samples:
        """What `take_samples` gives in the child."""
        _require_extra(request.format)
        if self._pool is None:
            self._pool = Pool(1, quiet=True)
        try:
            return self._pool.submit(functools.partial(_guarded, request, PATIENCE)).result()
        except ProcessDied:
            raise InputError(
                f"The library that reads {request.format} crashed or hung on it, so it is probably "
                "damaged. Fetch it again."
            ) from None

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()


def _require_extra(form: str) -> None:
    needed = ["eccodes"] if form == "GRIB" else ["xarray", "netCDF4"]
    if not all(map(importlib.util.find_spec, needed)):
        raise InputError(
            f"This is a {form.split()[0]} file, which needs the extra 'grids'. Install it with: "
            "pip install 'windtune[grids]'"
        )


def _guarded(request: SampleRequest, patience: float) -> Samples:
    """Run in the child, which ends at once if a read takes ``patience`` seconds too long."""

    def reset_watchdog() -> None:
        allowed = patience + Path(request.path).stat().st_size / _SLOWEST_READ
        faulthandler.dump_traceback_later(allowed, exit=True)

    _limit_memory()
    try:
        return take_samples(request, reset_watchdog)
    finally:
        faulthandler.cancel_dump_traceback_later()


@functools.cache  # once is enough
def _limit_memory() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system can
        import resource

        most = psutil.Process().memory_info().vms + _MAX_MEMORY
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def take_samples(request: SampleRequest, progress: Callable[[], None]) -> Samples:
    """The file's samples. ``progress`` is called before each read."""
    try:
        module = "grib" if request.format == "GRIB" else "netcdf"
        reader = importlib.import_module(f"{__package__}.{module}")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"The library that reads {request.format} cannot be loaded: {error}"
        ) from None
    try:
        progress()
        collector = Collector(request, progress)
        reader.collect(request, collector)
        return collector.samples()
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            "Reading it takes over the limit of 4 GiB of memory. It may be damaged."
        ) from None
    except Exception as error:  # the libraries raise every kind for a damaged file
        said = " ".join(str(error).split())[:200].encode(errors="replace").decode()
        raise InputError(
            f"The {request.format} file cannot be read, and may be damaged: {said}"
        ) from None
