"""What a supervisor and its worker processes tell each other, as lines of JSON through pipes."""

import base64
import pickle
from typing import Any, Literal, TypedDict

from windtune.errors import InputError
from windtune.runtime.user_code import Plugins

RECYCLE = 75
"""The exit code that asks for a fresh process. XLA never frees what it has compiled."""


class WorkerSettings(TypedDict):
    """The first line to a worker, so that it can start loading."""

    id: str
    team: str
    gpu: str | None
    trains: bool
    plugins: str
    """From `packed`."""
    search_path: list[str]
    """Where the supervisor's process finds the users' modules."""


class CodeCheck(TypedDict):
    """Asks a worker to try the users' code before an experiment is stored.

    Its answer is a ``checked`` message with the code's checksums as JSON, or an ``error``.
    """

    tables: dict[str, Any]
    shapes: dict[str, dict[str, int]]


class Orders(TypedDict):
    """The last line, once there is a database. So no password is on a command line."""

    storage: str
    name: str | None


class Message(TypedDict):
    """From a worker. After an ``error`` it exits, and another process would fare no better."""

    kind: Literal["ready", "checked", "no gpu", "info", "warning", "error"]
    text: str


def packed(plugins: Plugins) -> str:
    """``plugins`` as text, with the caller's objects, even those of a notebook's cell.

    This pickle goes from a process to its own child, and never into a file or the database.
    """
    import cloudpickle

    try:
        return base64.b64encode(cloudpickle.dumps(plugins)).decode()
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"{', '.join(plugins.objects)} cannot be sent to the worker processes ({error}). Open "
            "files and connections inside the function, or move it to a module."
        ) from None


def unpacked(text: str) -> Plugins:
    plugins: Plugins = pickle.loads(base64.b64decode(text))
    return plugins
