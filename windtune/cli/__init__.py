"""The ``windtune`` command: arguments and printing, and no logic."""

import errno
import itertools
import logging
import os
import re
import sys
import warnings

from windtune.cli.signals import ending_on_signals
from windtune.errors import InputError, SearchFailed


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr)  # whichever stream that is by now


def main() -> None:
    from windtune.cli.commands import app

    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    log = logging.getLogger("windtune")
    log.addHandler(_ToStandardError())
    log.setLevel(logging.INFO)
    log.propagate = False
    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
    for before, word in itertools.pairwise(sys.argv):  # any other error would repeat it
        if re.match(r"(postgres[\w+]*|sqlite)://", word) and before != "--storage":
            print("Error: Put --storage before the database's URL.", file=sys.stderr)
            sys.exit(2)
    if sys.argv[1:2] == ["predict"]:
        # LightGBM imports scikit-learn if it can. No forecast needs it, and it takes over a second.
        sys.modules.setdefault("sklearn", None)  # type: ignore[arg-type]
    try:
        with ending_on_signals():
            app(prog_name="windtune")
    except (InputError, SearchFailed) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:  # as after installing only what forecasting needs
        sys.exit(f"Error: {error}. This command needs windtune installed with all its libraries.")
    except BrokenPipeError:
        os._exit(1)
    except OSError as error:
        sys.exit(f"Error: {_in_words(error)}")


def _in_words(error: OSError) -> str:
    if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return str(error)
    what = error.filename or "the output or a temporary file"
    return f"Cannot write {what}: {error.strerror}. Make room, and run the command again."
