"""Flags that several commands share. Most stand for a key of the experiment file."""

import functools
import inspect
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from windtune.errors import InputError

Storage = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        help="The database. Default: WINDTUNE_STORAGE, or else sqlite:///windtune.db.",
    ),
]
Files = Annotated[list[str], typer.Argument(metavar="FILE", help="One or more data files.")]
Given = dict[str, Any]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Out = Annotated[
    str | None, typer.Option(metavar="DIR", help="The results folder. Default: results/NAME.")
]


class Flag(NamedTuple):
    """A flag that stands for a key of the experiment file, or for an argument of a function."""

    key: str
    """Where its value goes, such as ``search.trials``. It is empty for ``--set``."""
    kind: Any
    help: str


DATA = {
    "target": Flag("data.target", str, "The column to forecast."),
    "known_ahead": Flag("data.known_ahead", str, "Columns that are forecasts, such as A,B."),
    "inputs": Flag("data.inputs", str, "The measured columns to use, such as A,B. Default: all."),
    "weather": Flag(
        "data.weather",
        list[str],
        "A file of weather forecasts. For several sources, repeat it as NAME=FILE.",
    ),
    "horizon": Flag("data.horizon", int, "How many time steps ahead to forecast. Default: 6."),
    "first_lead": Flag(
        "data.first_lead", int, "The first step ahead that is forecast. Default: 1."
    ),
    "issue_at": Flag(
        "data.issue_at", str, "The times of day at which forecasts are issued, such as 00:00,12:00."
    ),
    "available": Flag(
        "data.available", str, "The column with the share of the plant that is available."
    ),
    "quantiles": Flag(
        "forecaster.quantiles",
        str,
        "Quantile levels such as 0.1,0.9, or a number of levels such as 99.",
    ),
    "refit_every": Flag(
        "forecaster.refit_every",
        str,
        "Retrain at this interval in the test period, such as 7d or 1mo.",
    ),
    "step": Flag("data.step", str, "Resample to this time step, such as 1h."),
    "start": Flag("data.start", str, "Leave out rows before this date."),
    "end": Flag("data.end", str, "Leave out rows after this date."),
    "data": Flag("data.path", list[str], "The data, in place of the experiment file's path."),
}
SEARCH = {
    "name": Flag("name", str, "The experiment's name."),
    "model": Flag(
        "model.name",
        str,
        "A network, module:function, or several such as lstm,gru. Default: seq2seq.",
    ),
    "sampler": Flag(
        "search.samplers",
        str,
        "A sampler, module:Class, or several to compare such as mpso,tpe. Default: auto.",
    ),
    "trials": Flag("search.trials", int, "The number of trials in each study. Default: 40."),
    "repeats": Flag("search.repeats", int, "The number of studies for each sampler. Default: 1."),
    "seed": Flag(
        "search.seed",
        int,
        "The seed for sampling and training. Default: 0, or the problem's own in a comparison.",
    ),
    "metric": Flag(
        "training.metric", str, "The metric to optimise, such as mae or pinball. Default: rmse."
    ),
    "epochs": Flag("training.epochs", int, "The most epochs for one trial. Default: 20."),
    "timeout": Flag("search.timeout", float, "Start no trial after this many seconds."),
    "time_limit": Flag(
        "search.time_limit",
        str,
        "The wall-clock time for the search and the final fit, such as 10m.",
    ),
    "target_value": Flag(
        "search.target_value", float, "End each study when it reaches this value."
    ),
    "set": Flag(
        "", list[str], "Set any key of the experiment file, as in search.pruner=none. Repeatable."
    ),
}
PLUGIN = {
    "plugin": Flag(
        "plugins", list[str], "Allow this module of your own to be imported. Repeatable."
    ),
}
OBJECTIVE = {
    "objective": Flag(
        "objective",
        str,
        "An objective instead of forecasting: sphere, ackley, rastrigin or module:function.",
    ),
    "direction": Flag("direction", str, "Whether to minimize or maximize the --objective."),
}
MACHINE = {
    "workers": Flag("workers", int, "The number of processes. Default: one for each GPU or core."),
    "gpus": Flag("gpus", str, "The GPUs to use: all, none, or a list such as 0,1. Default: all."),
    "per_gpu": Flag("per_gpu", int, "The number of processes for each GPU. Default: 1."),
    "batch_trials": Flag(
        "batch_trials", int, "The trials that a process trains at once, on JAX. Default: 1."
    ),
}
# The arguments of `windtune.run` that are no keys of an experiment file.
_NOT_IN_A_FILE = ("source", "storage", "out", "on_progress", "plugins", "accept_code", *MACHINE)


def weather_by_source(given: list[str] | None) -> list[str] | dict[str, list[str]] | None:
    """The files of ``--weather``, by source if they are written as ``NAME=FILE``."""
    by_name: dict[str, list[str]] = {}
    unnamed = []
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
            raise InputError(f"{key} cannot be set, since {part} is not a table.")
    tables[last] = value


def _assignment(text: str) -> tuple[str, Any]:
    """The key and the value of a ``--set``. A value that is no TOML is taken as text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or key.partition(".")[0] in _NOT_IN_A_FILE:
        raise InputError(
            f"--set takes a key of the experiment file, like search.pruner=none, not {key!r}."
        )
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except RecursionError:
        raise InputError(f"--set {key[:50]}: Its value is nested too deeply to read.") from None
    except tomllib.TOMLDecodeError:
        return key, value


def _settings(flag: Flag, value: Any) -> list[tuple[str, Any]]:
    """The keys that a flag sets, each with its value."""
    if value is None:
        return []
    if not flag.key:
        return [_assignment(text) for text in value]
    if value and flag.key == "data.weather":
        return [(flag.key, _weather_tables(value))]
    return [(flag.key, value)]


def _parameter(name: str, flag: Flag, panel: str) -> inspect.Parameter:
    """The parameter of a command's function from which Typer makes this flag."""
    option = typer.Option(help=flag.help, rich_help_panel=panel)
    annotation = Annotated[flag.kind | None, option]  # type: ignore[name-defined]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def with_flags(**panels: dict[str, Flag]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add flags to a command, which gets those that were given as its argument ``given``.

    Args:
        **panels: The flags by their names, under each heading of the command's help.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(**values: Any) -> None:
            given: Given = {}
            for flags in panels.values():
                for name, flag in flags.items():
                    for key, setting in _settings(flag, values.pop(name)):
                        _put(given, key, setting)
            command(given=given, **values)

        own = inspect.signature(command).parameters.values()
        parameters = [parameter for parameter in own if parameter.name != "given"]
        for panel, flags in panels.items():
            parameters += [_parameter(name, flag, panel) for name, flag in flags.items()]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
        return wrapper

    return decorate
