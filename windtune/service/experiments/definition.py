"""An experiment's definition: one objective, some samplers and some repeats."""

import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import pandas as pd
import tomli_w
from pydantic import Field, field_validator, model_validator

from windtune._settings import Count, Settings
from windtune.data.building.source_tables import Source, Weather
from windtune.data.config import DataConfig, weather_tables
from windtune.errors import InputError, refuse_newer, unknown_name
from windtune.io.durations import seconds
from windtune.objectives.functions import FUNCTIONS
from windtune.objectives.ranges import RANGE_KEYS
from windtune.objectives.space import refuse_huge_grid
from windtune.objectives.task import ForecastTask
from windtune.runtime import user_code
from windtune.runtime.user_code import checked_reference, is_reference
from windtune.service.database.catalog import ExperimentRow

FORMAT_VERSION = 3
_TASK_TABLES = tuple(ForecastTask.model_fields)
_MAX_STUDIES = 2000
_MAX_TREE_TRIALS = 50  # unless more are asked for; a dozen settings need no more
_SEEDS_APART = 1000  # which leaves each repeat room for the seeds of its final fit
_PRUNERS = ("median", "halving", "hyperband", "none")
_DEEPEST = 20  # tables and lists within each other; a grid's values lie six deep

Seconds = Annotated[float, Field(gt=0)]


def _sampler_name(given: object) -> str:
    name = str(given).strip()
    return checked_reference(name) if is_reference(name) else name.lower()


class SearchConfig(Settings):
    samplers: list[str] = ["auto"]
    trials: Annotated[Count, Field(le=10**8)] = 40
    repeats: Count = 1
    seed: Annotated[int, Field(strict=True, ge=0, lt=2**31)] = 0
    pruner: str = "median"
    callbacks: list[str] | None = None
    """Functions ``(study, trial)``, as ``module:name``, that are called after each trial."""
    warm_start: Annotated[bool | str, Field(union_mode="left_to_right")] = True
    """Begin each study with the network's usual settings, or the best of the experiment named."""
    also_minimize: list[str] | None = None
    """Further objectives: ``seconds``, or other user attributes or metrics of a trial."""
    reference: str | None = None
    """The sampler that the others are tested against; else TPE."""
    study_seconds: Annotated[Seconds, Field(allow_inf_nan=False)] | None = None
    """Each study's budget of training time. It ends when this or ``trials`` is spent."""
    timeout: Seconds | None = None
    time_limit: Seconds | None = None
    """For the whole experiment by the wall clock, final fit included: seconds, or such as 10m."""
    target_value: float | None = None
    trial_timeout: Seconds = 3600.0
    """How long a trial may go without reporting an epoch before it counts as hung."""
    tries: Count = 3
    options: dict[str, dict[str, Any]] = {}

    @property
    def labels(self) -> list[str]:
        """What the samplers are called in studies, tables and ``options``, in their order."""
        return self.samplers

    def name_of(self, label: str) -> str:
        """The sampler behind a label: a built-in one's name, or ``module:name``."""
        return label

    @field_validator("samplers", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> list[str]:
        return list(dict.fromkeys(map(_sampler_name, user_code.listed(value) or [""])))

    @field_validator("reference")
    @classmethod
    def _as_in_samplers(cls, name: str | None) -> str | None:
        return name and _sampler_name(name)

    @field_validator("time_limit", mode="before")
    @classmethod
    def _as_seconds(cls, given: object) -> object:
        has_unit = isinstance(given, str) and not re.fullmatch(r"[-\d.\s]+", given)
        return seconds(str(given)) if has_unit else given

    @field_validator("pruner")
    @classmethod
    def _known_pruner(cls, name: str) -> str:
        if not is_reference(name) and name not in _PRUNERS:
            raise unknown_name("pruner", name, [*_PRUNERS, "module:name"])
        return checked_reference(name) if is_reference(name) else name

    @field_validator("callbacks", mode="before")
    @classmethod
    def _references(cls, value: Any) -> list[str] | None:
        return [checked_reference(str(name)) for name in user_code.listed(value)] if value else None

    @field_validator("also_minimize")
    @classmethod
    def _further(cls, names: list[str] | None) -> list[str] | None:
        if "value" in (names or ()):
            raise InputError("also_minimize lists the objectives beside the trial's own value.")
        return names

    @model_validator(mode="after")
    def _few_enough(self) -> Self:
        if len(self.samplers) * self.repeats > _MAX_STUDIES:
            raise InputError(f"Samplers times repeats may be at most {_MAX_STUDIES:,}.")
        return self


class Experiment(ForecastTask):
    version: int = FORMAT_VERSION
    name: str
    objective: str | None = None
    """A test function or ``module:function``, in place of data."""
    direction: Literal["minimize", "maximize"] | None = None
    data: DataConfig | None = None
    search: SearchConfig = SearchConfig()

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not name.strip() or len(name) > 200 or not name.isprintable():
            raise InputError("A name is 1 to 200 printable characters.")
        return name

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if (self.objective is None) == (self.data is None):
            raise InputError("Give either data (a data file or an experiment file) or --objective.")
        if self.objective is None and self.direction not in (None, self.goal):
            raise InputError(f"The metric {self.metric} sets the direction, which is {self.goal}.")
        if self.objective is not None:
            if unused := self.model_fields_set & set(_TASK_TABLES):
                raise InputError(f"[{min(unused)}] is for forecasting, not for --objective.")
            if ":" not in self.objective and self.objective not in FUNCTIONS:
                raise unknown_name("objective", self.objective, [*FUNCTIONS, "module:function"])
        return self

    @classmethod
    def stored(cls, row: ExperimentRow) -> "Experiment":
        """The definition that a row of the database holds."""
        from windtune.service.experiments.submission import stored_experiment

        return stored_experiment(row)

    @property
    def goal(self) -> Literal["minimize", "maximize"]:
        return self.metric_direction if self.data else self.direction or "minimize"

    @property
    def begins_with_usual_settings(self) -> bool:
        """Whether each study's first trial has the usual settings, which are also a control."""
        warm_start = self.search.warm_start
        return warm_start is True or (warm_start is not False and self.version >= 3)

    def studies(self) -> Iterator[tuple[str, str, int]]:
        """Each study's name, sampler and repeat."""
        for repeat in range(self.search.repeats):
            for sampler in self.search.samplers:
                yield f"{self.name}/{sampler}/{repeat}", sampler, repeat

    def learner_studies(self) -> dict[str, str]:
        """The name of each study that tunes trees or ridge, and its learner's."""
        tuned = self.forecaster.tuned_learners if self.data and self.tree_trials > 1 else []
        return {f"{self.name}/{learner}": learner for learner in tuned}

    @property
    def tree_trials(self) -> int:
        """The most trials of each of the `learner_studies`."""
        return self.forecaster.tree_trials or min(-(-self.search.trials // 2), _MAX_TREE_TRIALS)

    def seed(self, repeat: int) -> int:
        """All samplers of one repeat share it, for sampling and for training."""
        return self.search.seed + _SEEDS_APART * repeat

    def repeat_of(self, seed: int) -> int:
        """The inverse of `seed`."""
        return (seed - self.search.seed) // _SEEDS_APART

    def sampler(self, name: str, repeat: int, warm_start: Sequence[Mapping[str, Any]] = ()) -> Any:
        from windtune.sampler import create_sampler

        options = dict(self.search.options.get(name, {}))
        if name == "grid" and self.data:
            options["search_space"] = self.search_space().grid()
        elif isinstance(grid := options.get("search_space"), Mapping) and "grid" in name.lower():
            refuse_huge_grid(len(values) for values in grid.values() if isinstance(values, list))
        if self.search.also_minimize:
            options["also_minimize"] = self.search.also_minimize
        options["warm_start"] = warm_start
        options["study_seconds"] = self.search.study_seconds
        kind = user_code.load(name) if is_reference(name) else name
        try:
            return create_sampler(
                kind, n_trials=self.search.trials, seed=self.seed(repeat), **options
            )
        except Exception as error:
            if not is_reference(name) or (isinstance(error, InputError) and not error.__cause__):
                raise
            cause = user_code.described(error.__cause__ or error)
            raise InputError(f"The sampler {name} cannot be made: {cause}") from error

    def budget(self, sampler: str) -> int:
        if sampler != "grid":
            return self.search.trials
        grid = (
            self.search_space().grid() if self.data else self.search.options["grid"]["search_space"]
        )
        return min(self.search.trials, math.prod(map(len, grid.values())))

    def tables(self) -> dict[str, Any]:
        """The whole definition, with every default written out so that it outlives them."""
        if self.data is None:
            return self.model_dump(exclude_none=True, exclude=set(_TASK_TABLES)) | {
                "direction": self.goal
            }
        tables = self.resolved().model_dump(exclude_none=True, exclude={"direction"})
        return {key: tables[key] for key in ("version", "name", "data", *_TASK_TABLES, "search")}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.tables())


def _read_file(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return tomllib.loads(content.decode("utf-16" if utf16 else "utf-8-sig"))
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


def merged(
    base: Mapping[str, Any], over: Mapping[str, Any], in_space: bool = False
) -> dict[str, Any]:
    """``over`` wins, key by key; a range in ``[space]`` is replaced as a whole."""
    result = dict(base)
    for key, value in over.items():
        deeper = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        is_range = deeper and in_space and any(part in RANGE_KEYS for part in value)
        if deeper and not is_range:
            value = merged(base[key], value, in_space or key == "space")
        result[key] = value
    return result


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
    is_path = all(isinstance(path, str | os.PathLike) for path in paths)
    tables: dict[str, Any] = {}
    name, frame = re.sub(r".*:", "", str(overrides.get("objective") or "experiment")), None
    if paths and is_path:
        first = Path(paths[0])
        name = re.sub(r"(\.[A-Za-z]\w{1,6})+$", "", first.name) or first.name
        if first.suffix.lower() == ".toml":
            tables = dict(_with_weather_table(_read_file(first)))
            _refuse_deep_nesting(tables)
            if isinstance(version := tables.get("version"), int):
                refuse_newer(str(first), version, FORMAT_VERSION)
            _anchor(tables.get("data"), first.parent)
        else:
            tables = {"data": {"path": list(map(str, paths))}}
    elif source is not None and paths:
        tables, frame = {"data": {}}, source
    tables = merged({"name": name, **tables}, _with_weather_table(overrides, tables))
    if isinstance(tables.get("data"), Mapping) and "target" not in tables["data"]:
        raise InputError(
            "Say which column to forecast: --target COLUMN, or target in [data]. "
            "`windtune inspect FILE` lists the columns."
        )
    tables, frames = _without_frames(tables, frame)
    _anchor(tables.get("data"), Path())
    return Experiment.parse(tables), frames


def _without_frames(tables: dict[str, Any], frame: Any) -> tuple[dict[str, Any], Frames]:
    """A DataFrame may stand wherever a path can. Returns a copy of the tables without them."""
    if not isinstance(tables.get("data"), Mapping):
        return tables, Frames()
    data, frames = dict(tables["data"]), {}
    if isinstance(data.get("path"), pd.DataFrame):
        frame = data.pop("path")
    if weather := data.get("weather"):
        sources = [dict(source) for source in (weather if isinstance(weather, list) else [weather])]
        for source in sources:
            if isinstance(source.get("path"), pd.DataFrame):
                frames[source.get("name") or ""] = source.pop("path")
        data["weather"] = sources if isinstance(weather, list) else sources[0]
    return tables | {"data": data}, Frames(frame, frames or None)


def _with_weather_table(
    tables: Mapping[str, Any], file: Mapping[str, Any] = {}
) -> Mapping[str, Any]:
    """``weather = PATH`` is short for the table with that path.

    Named sources go on from those of the same name in the experiment ``file``.
    """
    data = tables.get("data")
    if not isinstance(data, Mapping) or data.get("weather") is None:
        return tables
    weather, earlier = weather_tables(data["weather"]), file.get("data")
    earlier = earlier.get("weather") if isinstance(earlier, Mapping) else None
    if isinstance(earlier, list) and not isinstance(weather, list):
        if len(earlier) > 1:
            raise InputError("The file has several weather sources. Write --weather NAME=FILE.")
        weather = [merged(earlier[0], weather)]
    elif earlier and isinstance(weather, list):
        sources = {s.get("name"): s for s in (earlier if isinstance(earlier, list) else [earlier])}
        changed = [merged(sources.get(source.get("name"), {}), source) for source in weather]
        order = [*sources, *(source.get("name") for source in changed)]
        kept = [s for name, s in sources.items() if name not in order[len(sources) :]]
        weather = sorted([*kept, *changed], key=lambda source: order.index(source.get("name")))
    return {**tables, "data": {**data, "weather": weather}}


def _anchor(table: Any, folder: Path) -> None:
    """Make paths absolute. Those in a file are relative to that file."""
    if isinstance(table, dict):
        given = table.get("path") or []
        if paths := given if isinstance(given, list | tuple) else [given]:
            table["path"] = [
                str(folder.absolute() / Path(str(path)).expanduser()) for path in paths
            ]
        weather = table.get("weather")
        for source in weather if isinstance(weather, list) else [weather]:
            _anchor(source, folder)
