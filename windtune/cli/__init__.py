"""The ``windtune`` command: arguments and printing, and no logic."""

import itertools
import logging
import os
import re
import signal
import sys
import warnings
from typing import Any

from windtune.errors import InputError, SearchFailed


class _Terminated(BaseException):
    pass


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr)  # whichever stream that is by now


def _terminate(*_: Any) -> None:
    raise _Terminated


def main() -> None:
    from windtune.cli.commands import app

    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    log = logging.getLogger("windtune")
    log.addHandler(_ToStandardError())
    log.setLevel(logging.INFO)
    log.propagate = False
    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's & would have it ignored
    signal.signal(signal.SIGTERM, _terminate)
    for before, word in itertools.pairwise(sys.argv):  # any other error would repeat it
        if re.match(r"(postgres[\w+]*|sqlite)://", word) and before != "--storage":
            print("Error: Put --storage before the database's URL.", file=sys.stderr)
            sys.exit(2)
    try:
        app(prog_name="windtune")
    except (InputError, SearchFailed) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except _Terminated:
        sys.exit(128 + signal.SIGTERM)
    except BrokenPipeError:
        os._exit(1)
    except Exception as error:
        from windtune.service.faults import Unreachable

        if not isinstance(error, Unreachable | OSError):
            raise
        sys.exit(f"Error: {error}")
