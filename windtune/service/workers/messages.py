"""What a supervisor and its worker processes tell each other, as lines of JSON through pipes."""

from typing import Literal, TypedDict

RECYCLE = 75
"""The exit code that asks for a fresh process. XLA never frees what it has compiled."""


class WorkerSettings(TypedDict):
    """The first line to a worker, so that it can start loading."""

    id: str
    team: str
    gpu: str | None
    objective: str | None
    trains: bool


class Orders(TypedDict):
    """The second line, once there is a database. So no password is on a command line."""

    storage: str
    name: str | None


class Message(TypedDict):
    """From a worker. After an ``error`` it exits, and another process would fare no better."""

    kind: Literal["ready", "no gpu", "info", "warning", "error"]
    text: str
