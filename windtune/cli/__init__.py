"""The ``windtune`` command: arguments and printing, and no logic."""

import atexit
import errno
import gc
import logging
import os
import re
import sys
import warnings
from typing import TYPE_CHECKING

from windtune.cli.signals import ending_on_signals
from windtune.errors import InputError, SearchFailed

if TYPE_CHECKING:
    import typer

_URL_OR_PASSWORD = re.compile(r"(postgres[\w+]*|sqlite):/|://.*:.*@|\bpassword\s*=", re.IGNORECASE)

# Imports make many objects and no garbage, and Python would look for some after every 700.
_OBJECTS_PER_COLLECTION = 100_000


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr)  # whichever stream that is by now


def main() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # which spares the collections at the interpreter's end
    from windtune.cli.commands import app

    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    log = logging.getLogger("windtune")
    log.addHandler(_ToStandardError())
    log.setLevel(logging.INFO)
    log.propagate = False
    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
    if _has_stray_url(app, sys.argv[1:]):
        print("Error: Put --storage before the database's URL.", file=sys.stderr)
        sys.exit(2)
    if sys.argv[1:2] == ["predict"]:
        _load_only_what_forecasts_need()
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


def _load_only_what_forecasts_need() -> None:
    """Three quarters of a forecast's time go into starting."""
    # LightGBM imports scikit-learn if it can, which takes over a second.
    sys.modules.setdefault("sklearn", None)  # type: ignore[arg-type]
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # else it searches every package
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin as they wait


def _has_stray_url(app: "typer.Typer", words: list[str]) -> bool:
    """Whether a URL is anything but the value of --storage. Any other error would repeat it."""
    for place, word in enumerate(words):
        if _URL_OR_PASSWORD.search(word):
            if word.startswith("--storage="):
                before_flag = words[:place]
            elif words[place - 1 : place] == ["--storage"]:
                before_flag = words[: place - 1]
            else:
                return True
            if _expects_value(app, before_flag):
                return True
    return False


def _expects_value(app: "typer.Typer", words: list[str]) -> bool:
    """Whether the next word would be no flag, as after ``--name $NAME`` with an empty variable."""
    if "--" in words:
        return True
    if not words or not words[-1].startswith("-"):
        return False
    import typer

    command = getattr(typer.main.get_command(app), "commands", {}).get(words[0])
    parameters = command.params if command else []
    return any(words[-1] in p.opts and not getattr(p, "is_flag", False) for p in parameters)


def _in_words(error: OSError) -> str:
    if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return str(error)
    what = error.filename or "the output or a temporary file"
    return f"Cannot write {what}: {error.strerror}. Make room, and run the command again."
