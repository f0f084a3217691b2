"""What a supervisor and its worker processes tell each other."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypedDict

from windtune.errors import InputError
from windtune.runtime import processes
from windtune.runtime.user_code import Plugins

if TYPE_CHECKING:
    from windtune.data.dataset import Dataset


@dataclass(frozen=True, kw_only=True)
class WorkerSettings:
    """The first message to a worker, so that it can start loading."""

    id: str
    team: str
    gpu: str | None
    trains: bool
    batch_trials: int
    plugins: bytes
    """From `packed`. The worker unpickles it only once it is ready to import users' code."""
    module_folders: dict[str, str]
    """Where the supervisor's process has imported each of the users' modules from."""
    script: Mapping[str, str]
    """The files of the program that has passed objects, if one has."""


class CodeCheck(TypedDict):
    """Asks a worker to try the users' code before an experiment is stored."""

    tables: dict[str, Any]
    dataset: "Dataset | None"


@dataclass(frozen=True, kw_only=True)
class Orders:
    """The last message, once there is a database. So no password is on a command line."""

    storage: str
    name: str | None


Kind = Literal["ready", "checked", "no gpu", "info", "warning", "replace me", "dying", "error"]


class Message(NamedTuple):
    """From a worker.

    | ``kind`` | Means | ``content`` |
    |---|---|---|
    | ready | It has loaded its libraries and the users' code | |
    | checked | It has passed a `CodeCheck` | The code's fingerprints |
    | no gpu | Its GPU cannot be used | The cause, if it is known |
    | info, warning | A line of its log | The line |
    | replace me | It has no work in hand, and a fresh process would do better | |
    | dying | It ends, and its work loses a try | The cause |
    | error | It ends, and another process would fare no better | The message |
    """

    kind: Kind
    content: Any = ""


def packed(plugins: Plugins) -> bytes:
    """``plugins`` as a pickle, with the caller's objects, even those of a notebook's cell."""
    try:
        return processes.pickled(plugins)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"{', '.join(plugins.objects)} cannot be sent to the worker processes ({error}). Open "
            "files and connections inside the function, or move it to a module."
        ) from None
