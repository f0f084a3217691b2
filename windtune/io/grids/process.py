"""Reads grid files in a child process.

The C libraries behind NetCDF and GRIB can crash, loop or exhaust memory on a damaged file, such as
a download that broke off. In a child, that becomes an error that names the file.
"""

import contextlib
import importlib.util
import os
import subprocess
import sys

import numpy as np

from windtune.errors import InputError
from windtune.io.grids.samples import SAMPLE, Contents, SampleRequest, Samples

PATIENCE = 60.0  # seconds for one read, on top of a time that grows with the file's size


class GridProcess:
    """Starts the child for the first file, and keeps it for the others until `close`."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def samples(self, request: SampleRequest) -> Samples:
        _require_extra(request.format)
        child = self._child = self._child or _start()
        assert child.stdin and child.stdout
        with contextlib.suppress(OSError):  # it has ended, as the empty answer will show
            child.stdin.write(request.model_dump_json().encode() + b"\n")
            child.stdin.flush()
        if (answer := child.stdout.readline()).endswith(b"\n"):
            contents = Contents.model_validate_json(answer)
            rows = child.stdout.read(contents.count * SAMPLE.itemsize)
            if len(rows) == contents.count * SAMPLE.itemsize:
                return Samples(contents, np.frombuffer(rows, SAMPLE))
        self.close()
        raise InputError(
            f"The library that reads {request.format} crashed or hung on it, so it is probably "
            "damaged. Fetch it again."
        )

    def close(self) -> None:
        if child := self._child:
            self._child = None
            child.kill()
            child.communicate()


def _require_extra(form: str) -> None:
    needed = ["eccodes"] if form == "GRIB" else ["xarray", "netCDF4"]
    if not all(map(importlib.util.find_spec, needed)):
        raise InputError(
            f"This is a {form.split()[0]} file, which needs the extra 'grids'. Install it with: "
            "pip install 'windtune[grids]'"
        )


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.child", str(PATIENCE)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )
