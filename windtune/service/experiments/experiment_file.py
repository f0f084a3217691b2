"""From an experiment file or data files, and the flags that override them, to an `Experiment`."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from windtune.data.building.source_tables import Source, Weather
from windtune.data.config import weather_tables
from windtune.errors import InputError
from windtune.objectives.ranges import RANGE_KEYS
from windtune.service.experiments.definition import Experiment
from windtune.upgrade.definition import from_file

_DEEPEST = 20  # tables and lists within each other; a grid's values lie six deep

Tables = dict[str, Any]


class Frames(NamedTuple):
    """The DataFrames that stand in for an experiment's files."""

    data: pd.DataFrame | None = None
    weather: Weather | None = None


def load_experiment(
    source: Source | None, overrides: Mapping[str, Any]
) -> tuple[Experiment, Frames]:
    """The experiment, and its data and its weather where those are DataFrames.

    ``source`` is an experiment file, data or None, and ``overrides`` are tables like the file's.
    """
    _refuse_deep_nesting(overrides)
    paths: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    tables: Tables = {"name": re.sub(r".*:", "", str(overrides.get("objective") or "experiment"))}
    frame = None
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        tables = _from_paths(paths)
    elif source is not None and paths:
        tables["data"] = {}
        frame = source
    overrides = from_file(overrides, "The experiment")
    tables = merged(tables, _with_weather_table(overrides, tables))
    if isinstance(tables.get("data"), Mapping) and "target" not in tables["data"]:
        raise InputError(
            "Say which column to forecast: --target COLUMN, or target in [data]. "
            "`windtune inspect FILE` lists the columns."
        )
    tables, frames = _without_frames(tables, frame)
    _make_paths_absolute(tables.get("data"), Path())
    return Experiment.parse(tables), frames


def merged(base: Mapping[str, Any], over: Mapping[str, Any], in_space: bool = False) -> Tables:
    """``over`` wins, key by key; a range in ``[space]`` is replaced as a whole."""
    result = dict(base)
    for key, value in over.items():
        are_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        is_range = are_tables and in_space and any(part in RANGE_KEYS for part in value)
        if are_tables and not is_range:
            value = merged(base[key], value, in_space or key == "space")
        result[key] = value
    return result


def _from_paths(paths: list[Any]) -> Tables:
    """The first file gives the default name. It is an experiment file, or else all are data."""
    first = Path(paths[0])
    name = re.sub(r"(\.[A-Za-z]\w{1,6})+$", "", first.name) or first.name
    if first.suffix.lower() != ".toml":
        return {"name": name, "data": {"path": [str(path) for path in paths]}}
    tables = _read_file(first)
    _refuse_deep_nesting(tables)
    tables = _with_weather_table(from_file(tables, str(first)), {})
    _make_paths_absolute(tables.get("data"), first.parent)
    return {"name": name, **tables}


def _read_file(path: Path) -> Tables:
    try:
        content = path.read_bytes()
        # TOML is Unicode, as JSON is. Windows' editors and shells add a mark, or write UTF-16.
        return tomllib.loads(content.decode(json.detect_encoding(content)))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{path} has lists or tables nested too deeply to read.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _refuse_deep_nesting(value: object, key: str = "", depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise InputError(f"{key}: Its lists or tables are nested too deeply.")
    if isinstance(value, Mapping):
        for name, item in value.items():
            _refuse_deep_nesting(item, key or str(name), depth + 1)
    elif isinstance(value, list | tuple):
        for item in value:
            _refuse_deep_nesting(item, key, depth + 1)


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _without_frames(tables: Tables, frame: Any) -> tuple[Tables, Frames]:
    """A DataFrame may stand wherever a path can. Returns a copy of the tables without them."""
    if not isinstance(tables.get("data"), Mapping):
        return tables, Frames()
    data = dict(tables["data"])
    if isinstance(data.get("path"), pd.DataFrame):
        frame = data.pop("path")
    weather_frames = {}
    if weather := data.get("weather"):
        sources = [dict(source) for source in _as_list(weather)]
        for source in sources:
            if isinstance(source.get("path"), pd.DataFrame):
                weather_frames[source.get("name") or ""] = source.pop("path")
        data["weather"] = sources if isinstance(weather, list) else sources[0]
    return tables | {"data": data}, Frames(frame, weather_frames or None)


def _with_weather_table(tables: Tables, file: Tables) -> Tables:
    """``weather = PATH`` is short for the table with that path.

    Named sources go on from those of the same name in the experiment ``file``.
    """
    data = tables.get("data")
    if not isinstance(data, Mapping) or data.get("weather") is None:
        return tables
    weather = weather_tables(data["weather"])
    in_file = file["data"].get("weather") if isinstance(file.get("data"), Mapping) else None
    if isinstance(in_file, list) and not isinstance(weather, list):
        if len(in_file) > 1:
            raise InputError("The file has several weather sources. Write --weather NAME=FILE.")
        weather = [merged(in_file[0], weather)]
    elif in_file and isinstance(weather, list):
        sources = {source.get("name"): source for source in _as_list(in_file)}
        for source in weather:
            name = source.get("name")
            sources[name] = merged(sources.get(name, {}), source)
        weather = list(sources.values())
    return {**tables, "data": {**data, "weather": weather}}


def _make_paths_absolute(table: Any, folder: Path) -> None:
    """Those of ``[data]`` and of its weather, which are relative to ``folder``."""
    if not isinstance(table, dict):
        return
    if given := table.get("path"):
        paths = [Path(str(path)).expanduser() for path in _as_list(given)]
        table["path"] = [str(folder.absolute() / path) for path in paths]
    for source in _as_list(table.get("weather")):
        _make_paths_absolute(source, folder)
