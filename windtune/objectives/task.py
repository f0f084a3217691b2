"""The ``[model]``, ``[space]``, ``[training]`` and ``[forecaster]`` tables of an experiment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from windtune._settings import Count, Settings
from windtune.errors import InputError, unknown_name
from windtune.models.baselines import BASELINES, QUICK_BASELINES
from windtune.models.networks import NETWORKS
from windtune.models.networks.base import COMMON_SPACE
from windtune.objectives.metrics import METRICS
from windtune.objectives.space import Space

if TYPE_CHECKING:
    from windtune.data.dataset import Dataset

_LEAST_TRAINING_WINDOWS = 30
_LEAST_SCORED_WINDOWS = 10


class ModelConfig(Settings):
    name: str = "lstm"
    """A network, or several separated by commas for the search to choose from."""
    path: Literal["linear", "last", "none"] = "linear"
    """What the network's output is added to: ridge's forecast, the last value, or nothing."""

    @field_validator("name", mode="before")
    @classmethod
    def _known_networks(cls, value: Any) -> str:
        given = value if isinstance(value, list | tuple) else str(value).split(",")
        names = dict.fromkeys(str(name).strip() for name in given or [""])
        for name in names:
            if name not in NETWORKS:
                raise unknown_name("network", name, NETWORKS)
        return ",".join(names)


class TrainingConfig(Settings):
    epochs: Count = 20
    patience: Annotated[int, Field(strict=True, ge=0)] = 3
    metric: str = "rmse"
    average_weights: bool = True

    @model_validator(mode="before")
    @classmethod
    def _point_to_space(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key in COMMON_SPACE:
                raise InputError(f"{key} belongs in [space], where it can be fixed or searched.")
        return values

    @field_validator("metric")
    @classmethod
    def _known_metric(cls, name: str) -> str:
        if name not in METRICS:
            raise unknown_name("metric", name, METRICS)
        return name


class ForecasterConfig(Settings):
    epochs: Count | None = None
    """Train the chosen networks again, for up to this many epochs."""
    members: Count = 5
    blend: bool = True
    refit: bool = True
    interval: Annotated[float, Field(gt=0, lt=1)] = 0.8
    baselines: list[str] = Field(default=list(QUICK_BASELINES))

    @field_validator("baselines")
    @classmethod
    def _known_baselines(cls, names: list[str]) -> list[str]:
        for name in names:
            if name not in BASELINES:
                raise unknown_name("baseline", name, BASELINES)
        return [name for name in BASELINES if name in (*names, "persistence", "ridge")]


class ForecastTask(Settings):
    """All that defines the forecasting objective and its forecaster, but for the data."""

    model: ModelConfig = ModelConfig()
    space: dict[str, Any] = Field(default={}, validate_default=True)
    training: TrainingConfig = TrainingConfig()
    forecaster: ForecasterConfig = ForecasterConfig()

    @field_validator("space")
    @classmethod
    def _valid_space(cls, table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if "network" in table:
            raise InputError('To search the network, list several in [model]: name = "lstm,gru".')
        if "model" in info.data:
            Space(info.data["model"].name.split(","), table)
        return table

    @property
    def search_space(self) -> Space:
        return Space(self.model.name.split(","), self.space)

    @property
    def metric(self) -> str:
        return self.training.metric

    @property
    def metric_direction(self) -> Literal["minimize", "maximize"]:
        return METRICS[self.metric].direction

    def resolved(self) -> Self:
        """The same task with the default space written out, so that it outlives the defaults."""
        return self.model_copy(update={"space": self.search_space.entries})

    def grid(self) -> dict[str, list[Any]]:
        return self.search_space.grid()

    def first_trial(self) -> dict[str, Any]:
        return self.search_space.first_trial()

    def check(self, dataset: Dataset) -> None:
        """Refuse data on which this task cannot be trained and scored."""
        if self.model.path == "last" and dataset.target_channel is None:
            raise InputError(
                'model.path = "last" needs past target values, and past_target is false. '
                'Choose "linear" or "none".'
            )
        history = self.search_space.longest_history()
        whole = min(int((train >= history - 1).sum()) for train, _ in dataset.folds)
        if whole < _LEAST_TRAINING_WINDOWS:
            raise InputError(
                f"Too few rows: with a lookback of up to {history} and a horizon of "
                f"{dataset.horizon}, the training period has {whole} whole windows, and "
                f"{_LEAST_TRAINING_WINDOWS} are needed. Use more data, or lower the horizon or "
                "the lookback in [space]."
            )
        scored = min(len(dataset.test), *(len(validation) for _, validation in dataset.folds))
        if scored < _LEAST_SCORED_WINDOWS:
            raise InputError(
                f"Too few rows: with a horizon of {dataset.horizon}, the validation or the test "
                f"period has {scored} forecasts to score, and {_LEAST_SCORED_WINDOWS} are needed. "
                "Use more data, a shorter horizon or another split."
            )
