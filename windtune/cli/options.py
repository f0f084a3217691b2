"""Flags that several commands share. Most stand for a key of the experiment file."""

import functools
import inspect
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from windtune.cli.flag import Flag
from windtune.cli.reading import READING
from windtune.errors import InputError

Storage = Annotated[
    str | None,
    typer.Option(
        metavar="URL", help="The database; else WINDTUNE_STORAGE, else sqlite:///windtune.db."
    ),
]
Files = Annotated[list[str], typer.Argument(metavar="FILE", help="One or more data files.")]
Given = dict[str, Any]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Out = Annotated[
    str | None, typer.Option(metavar="DIR", help="Where results go; else results/NAME.")
]


DATA = {
    "target": Flag("data.target", str, "The column to forecast."),
    "known_ahead": Flag("data.known_ahead", str, "Columns that are forecasts: A,B."),
    "inputs": Flag("data.inputs", str, "The past columns to use: A,B. Else all."),
    "weather": Flag("data.weather", list[str], "Weather forecasts; or NAME=FILE for each source."),
    "horizon": Flag("data.horizon", int, "Steps ahead. Else 6."),
    "first_lead": Flag("data.first_lead", int, "The first step that is forecast. Else 1."),
    "issue_at": Flag("data.issue_at", str, "Times of day to issue and score at: 00:00,12:00."),
    "available": Flag("data.available", str, "The column with the plant's available share."),
    "quantiles": Flag("forecaster.quantiles", str, "How many, such as 99, or levels: 0.1,0.9."),
    "refit_every": Flag("forecaster.refit_every", str, "Walk forward through the test: 1mo, 7d."),
    "step": Flag("data.step", str, "Resample, such as to 1h."),
    "start": Flag("data.start", str, "Leave out rows before this date."),
    "end": Flag("data.end", str, "Leave out rows after this date."),
    "data": Flag("data.path", list[str], "The data, in place of the experiment file's path."),
}
DATA_READING = {name: flag._replace(key=f"data.{flag.key}") for name, flag in READING.items()}
SEARCH = {
    "name": Flag("name", str, "The experiment's name."),
    "model": Flag("model.name", str, "A network, module:function, or several: lstm,gru."),
    "sampler": Flag("search.samplers", str, "One, or several to compare: mpso,module:Class."),
    "trials": Flag("search.trials", int, "The budget of each study."),
    "repeats": Flag("search.repeats", int, "Studies for each sampler."),
    "seed": Flag("search.seed", int, "For sampling and training."),
    "metric": Flag("training.metric", str, "What the search improves: rmse, mae, pinball."),
    "epochs": Flag("training.epochs", int, "The most for one trial."),
    "timeout": Flag("search.timeout", float, "Start no trial after this many seconds."),
    "time_limit": Flag("search.time_limit", str, "For the whole run, final fit included: 10m."),
    "target_value": Flag("search.target_value", float, "End a study that reaches this value."),
    "set": Flag("", list[str], "Any key of the experiment file: search.pruner=none."),
}
PLUGIN = {
    "plugin": Flag("plugins", list[str], "A module of your own that may be imported. Repeatable."),
}
OBJECTIVE = {
    "objective": Flag("objective", str, "sphere, ackley, rastrigin or module:function."),
    "direction": Flag("direction", str, "minimize or maximize, for --objective."),
}
MACHINE = {
    "workers": Flag("workers", int, "Processes. Else one for each core or GPU."),
    "gpus": Flag("gpus", str, "all, none, or some: 0,1. Else all that there are."),
    "per_gpu": Flag("per_gpu", int, "Processes for each GPU."),
}


def weather_by_source(given: list[str] | None) -> list[str] | dict[str, list[str]] | None:
    """The files of ``--weather``, by source if they are written as ``NAME=FILE``."""
    by_name, unnamed = dict[str, list[str]](), []
    for text in given or ():
        name, _, path = text.partition("=")
        if path and re.fullmatch(r"[\w-]+", name) and not Path(text).exists():
            by_name.setdefault(name, []).append(path)
        else:
            unnamed.append(text)
    if by_name and unnamed:
        raise InputError(f"--weather {unnamed[0]} has no name, and others do. Write NAME=FILE.")
    return by_name or unnamed or None


def _weather_tables(given: list[str]) -> dict[str, Any] | list[dict[str, Any]]:
    files = weather_by_source(given)
    if isinstance(files, dict):
        return [{"name": name, "path": paths} for name, paths in files.items()]
    return {"path": files}


def _put(tables: dict[str, Any], key: str, value: Any) -> None:
    *path, last = key.split(".")
    for part in path:
        tables = tables.setdefault(part, {})
        if not isinstance(tables, dict):
            raise InputError(f"{key} cannot be set, since {part} is no table.")
    tables[last] = value


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or key.partition(".")[0] in (
        "storage",
        "out",
        "source",
        "on_progress",
        *MACHINE,
        "plugins",
    ):
        raise InputError(
            f"--set takes a key of the experiment file, like search.pruner=none, not {key!r}."
        )
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except RecursionError:
        raise InputError(f"--set {key[:50]}: Its value is nested too deeply to read.") from None
    except tomllib.TOMLDecodeError:
        return key, value


def with_flags(**panels: dict[str, Flag]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add flags to a command, which gets those that were given as its argument ``given``."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(**values: Any) -> None:
            given: dict[str, Any] = {}
            for name, flag in (item for flags in panels.values() for item in flags.items()):
                value = values.pop(name)
                if value and flag.key == "data.weather":
                    value = _weather_tables(value)
                if value is not None:
                    for key, setting in (
                        [(flag.key, value)] if flag.key else map(_assignment, value)
                    ):
                        _put(given, key, setting)
            command(given=given, **values)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "given"]
        added = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[
                    flag.kind | None, typer.Option(help=flag.help, rich_help_panel=panel)
                ],
            )
            for panel, flags in panels.items()
            for name, flag in flags.items()
        ]
        wrapper.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        wrapper.__annotations__ = {p.name: p.annotation for p in (*own, *added)}
        return wrapper

    return decorate
