"""The tables of an experiment that say what is trained and how it is tested."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from windtune._settings import Count, Settings
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.data.plan import check_total
from windtune.data.splits import MIN_TRAINING_WINDOWS, refit_interval
from windtune.errors import InputError, unknown_name
from windtune.models.backends import warn_of_another_backend
from windtune.models.learner import Goal, Hyperparameters
from windtune.models.learners import LEARNERS, TREES, learner_named
from windtune.models.learners.network import epochs_between_validations
from windtune.models.levels import WIDEST_INTERVAL, count_or_levels, levels_of
from windtune.models.networks import NETWORKS, network_named
from windtune.models.networks.base import COMMON_SPACE
from windtune.objectives import ablations
from windtune.objectives.metrics import metric_named
from windtune.objectives.ranges import extremes
from windtune.objectives.space import SearchSpace, space_for
from windtune.runtime import user_code

MIN_SCORED_WINDOWS = 10
_MAX_HISTORY = 100_000  # over ten years of hours
# The test forecasts take 160 bytes a value, and one item in the database holds 900 MB.
_MAX_QUANTILE_FORECASTS = 5_000_000


class ModelConfig(Settings):
    """``[model]``: which network is searched."""

    name: str = "seq2seq"
    """A network or ``module:function``, or several with commas for the search to choose from."""
    path: Literal["linear", "last", "none"] | None = None
    """Fixes the ``path`` of ``[space]``."""
    transform: str | None = None
    """A ``module:function`` whose result on the past joins the network's inputs."""
    history: Annotated[int, Field(strict=True, ge=1, le=_MAX_HISTORY)] = 128
    """The rows, up to the time of issue, that the transform is given."""

    @field_validator("transform")
    @classmethod
    def _reference_or_none(cls, name: str | None) -> str | None:
        return None if name in (None, "none") else user_code.checked_reference(str(name))

    @field_validator("name", mode="before")
    @classmethod
    def _known_networks(cls, value: Any) -> str:
        names = dict.fromkeys(str(name).strip() for name in user_code.listed(value) or [""])
        return ",".join(network_named(name).name for name in names)

    @property
    def networks(self) -> list[str]:
        return self.name.split(",")

    @property
    def has_own_code(self) -> bool:
        """Whether it names a user's network or transform."""
        return bool(self.transform) or any(map(user_code.is_reference, self.networks))


class TrainingConfig(Settings):
    """``[training]``: what is the same for every trial."""

    epochs: Count = 20
    patience: Annotated[int, Field(strict=True, ge=0)] = 3
    metric: str = "rmse"
    average_weights: bool = True
    engine: Literal["auto", "keras"] = "auto"
    """``keras`` trains the Keras model itself, also where the CPU accelerator could."""
    clock: Literal["wall", "processor"] = "wall"
    """What a trial's ``seconds`` count. Processor time is the fair one on a busy machine."""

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
        metric_named(name)
        return name


class ForecasterConfig(Settings):
    """``[forecaster]``: what is made of the best trials, and how it is tested."""

    epochs: Count | None = None
    """Train the chosen networks again, for up to this many epochs."""
    members: Count = 5
    blend: bool = True
    refit: bool = True
    refit_every: str | None = None
    follow_drift: bool = True
    """Scale each series' forecasts by their errors of the last 30 days."""
    interval: Annotated[float, Field(gt=0, lt=1)] = 0.8
    quantiles: int | list[float] | None = None
    total: bool = False
    """Forecast a fleet's sum too, as one more series."""
    tree_trials: Annotated[int, Field(strict=True, ge=0)] | None = None
    """For each kind of trees, and at most for ridge. Else half as many as a study has.
    With 0 there are no trees at all."""
    baselines: list[str] = ["persistence", "mean", "ridge", "gradient_boosting"]

    @field_validator("baselines")
    @classmethod
    def _known_baselines(cls, names: list[str]) -> list[str]:
        known = [*(name for name in LEARNERS if name not in (*NETWORKS, "rivals")), "average"]
        for name in names:
            if name not in known:
                raise unknown_name("baseline", name, known)
        return [name for name in known if name in (*names, "persistence", "ridge")]

    @field_validator("interval")
    @classmethod
    def _learned_interval(cls, interval: float) -> float:
        if interval > WIDEST_INTERVAL:
            raise InputError(
                f"An interval can cover at most {WIDEST_INTERVAL}, since the models do not learn "
                "what is rarer than that."
            )
        return interval

    @field_validator("quantiles", mode="before")
    @classmethod
    def _count_or_levels(cls, given: Any) -> int | list[float] | None:
        return None if given is None else count_or_levels(given)

    @model_validator(mode="after")
    def _refits(self) -> Self:
        if self.refit_every is not None:
            refit_interval(self.refit_every)
            if not self.refit:
                raise InputError("refit_every needs refit = true.")
        return self

    @property
    def all_baselines(self) -> list[str]:
        """``baselines``, with climatology if there are quantiles, and trees only if they may be."""
        names = [name for name in self.baselines if self.has_trees or name not in TREES]
        if self.levels and "climatology" not in names:
            names.append("climatology")
        return names

    @property
    def has_trees(self) -> bool:
        return self.tree_trials != 0

    @property
    def tuned_learners(self) -> list[str]:
        """The learners, other than networks, whose settings are searched."""
        trees = [name for name in TREES if self.blend or name in self.baselines]
        return [*trees, "ridge"] if self.has_trees else ["ridge"]

    @property
    def levels(self) -> list[float]:
        """The quantiles' levels, rising."""
        return levels_of(self.quantiles or [])


class ForecastTask(Settings):
    """The model, space, training, forecaster and ablations tables of an experiment."""

    model: ModelConfig = ModelConfig()
    space: dict[str, Any] = {}
    training: TrainingConfig = TrainingConfig()
    forecaster: ForecasterConfig = ForecasterConfig()
    ablations: dict[str, dict[str, Any]] = {}

    @model_validator(mode="after")
    def _valid_space(self) -> Self:
        if "network" in self.space:
            raise InputError('To search the network, list several in [model]: name = "lstm,gru".')
        if self.metric == "pinball" and not self.forecaster.levels:
            raise InputError("The metric pinball needs forecaster.quantiles, or --quantiles.")
        try:
            losses = self.search_space().entries_of("loss")
        except InputError as error:
            raise InputError(f"space: {error}") from None
        if self.metric == "pinball" and any(loss != "pinball" for loss in losses):
            raise InputError('space.loss: The metric pinball needs loss = "pinball".')
        return self

    @model_validator(mode="after")
    def _valid_history(self) -> Self:
        longest = self.search_space().longest_history()
        if self.model.transform and longest > self.model.history:
            raise InputError(
                f"The transform gives {self.model.history} rows, and a window may have {longest}. "
                "Raise model.history, or lower lookback in [space]."
            )
        return self

    @model_validator(mode="after")
    def _valid_ablations(self) -> Self:
        for name, changes in self.ablations.items():
            try:
                ablations.check(name, changes, self.search_space())
                if self.metric == "pinball" and changes.get("loss", "pinball") != "pinball":
                    raise InputError('The metric pinball needs loss = "pinball".')
            except InputError as error:
                raise InputError(f"The ablation {name!r}: {error}") from None
        return self

    def ablated(self, settings: Hyperparameters, name: str) -> dict[str, Any]:
        """A point of the space, with the changes of the ablation ``name``."""
        return ablations.applied(settings, self.ablations[name], self.search_space())

    def own_names(self) -> set[str]:
        """The keys of the space and the ablations that only the user's code can give a meaning."""
        space = self.search_space()
        of_ablations = (ablations.own_names(changes, space) for changes in self.ablations.values())
        return space.own_names.union(*of_ablations)

    def search_space(self, dataset: Dataset | None = None) -> SearchSpace:
        """The space, without the settings that ``dataset`` cannot decide."""
        networks = self.model.networks
        table = dict(self.space)
        if self.metric == "pinball":
            table.setdefault("loss", "pinball")
        elif metric_named(self.metric).absolute and "loss" not in table:
            for name in networks:
                own = table.get(name, {})
                if learner_named(name).space["loss"] == "mse" and isinstance(own, Mapping):
                    table[name] = {"loss": "mae", **own}
        if self.model.path:
            table["path"] = self.model.path
        transform = {}
        if self.model.transform:
            transform = {"transform": self.model.transform, "history": self.model.history}
        if dataset is None:
            return SearchSpace(networks, table, transform=transform)
        return space_for(dataset, networks, table, transform)

    def learner_spaces(self, dataset: Dataset) -> dict[str, SearchSpace]:
        """The spaces of the trees and of ridge, by name. They share the networks' ``clean``."""
        shared = {"clean": self.search_space(dataset).entries_of("clean")[0]}
        spaces = {}
        for name in self.forecaster.tuned_learners:
            has_one_loss = name in TREES and self.forecast_goal.median  # the median is robust
            table = {**shared, "loss": "mse"} if has_one_loss else shared
            spaces[name] = space_for(dataset, [name], table)
        return spaces

    @property
    def metric(self) -> str:
        return self.training.metric

    @property
    def metric_direction(self) -> Literal["minimize", "maximize"]:
        return metric_named(self.metric).direction

    @property
    def forecast_goal(self) -> Goal:
        """What the forecaster and its baselines are asked for."""
        return Goal(
            quantiles=bool(self.forecaster.levels), median=metric_named(self.metric).absolute
        )

    @property
    def follows_drift(self) -> bool:
        """The correction lowers squared or absolute errors, so it is off under a user's metric."""
        return self.forecaster.follow_drift and not user_code.is_reference(self.metric)

    @property
    def trial_goal(self) -> Goal:
        """What a trial is asked for, which is only what its metric scores."""
        return self.forecast_goal.model_copy(update={"quantiles": self.metric == "pinball"})

    def with_training(self, settings: Hyperparameters, seed: int) -> Hyperparameters:
        """A point of the space, completed to all that a network's learner takes."""
        return {**settings, **self.training.model_dump(exclude={"metric", "clock"}), "seed": seed}

    def resolved(self, dataset: Dataset | None = None) -> Self:
        """The same task with the default space written out, so that it outlives the defaults."""
        return self.model_copy(update={"space": self.search_space(dataset).entries})

    def reported_steps(self, folds: int) -> tuple[int, int]:
        """The first step by which every trial has reported a value, and the last step."""
        entries = self.search_space().entries_of("schedule")
        schedules = {schedule for entry in entries for schedule in extremes(entry)}
        epochs = self.training.epochs
        return max(epochs_between_validations(epochs, name) for name in schedules), folds * epochs

    def first_trial(self, dataset: Dataset) -> Hyperparameters:
        """The usual settings, with which a study begins."""
        return self.search_space(dataset).first_trial({"path": _usual_path(dataset)})

    def portfolio(self, dataset: Dataset) -> list[dict[str, Any]]:
        """The settings that a study tries after the usual ones."""
        return self.search_space(dataset).portfolio({"path": _usual_path(dataset)})

    def check(self, dataset: Dataset) -> None:
        """Refuse data on which this task cannot be trained and scored."""
        warn_of_another_backend()
        panel = dataset.panel
        config = panel.plan.config
        if "last" in self.search_space().entries_of("path") and not config.past_target:
            raise InputError(
                'model.path = "last" needs past target values, and past_target is false. '
                'Choose "linear" or "none".'
            )
        if self.model.transform and not (config.past_target or panel.plan.column_indices("past")):
            raise InputError("model.transform is given measured columns, and none is an input.")
        if self.forecaster.refit_every and config.shuffle:
            raise InputError("refit_every walks forward in time, so it cannot go with shuffle.")
        if self.forecaster.total:
            check_total(panel.plan)
        self._check_training(dataset)
        scored = [dataset.split.test, *(fold.validation for fold in dataset.folds)]
        if (fewest := min(map(len, scored))) < MIN_SCORED_WINDOWS:
            raise InputError(
                f"Too few rows: with a horizon of {panel.horizon}, the validation or the test "
                f"period has {fewest} forecasts to score, and {MIN_SCORED_WINDOWS} are needed. "
                f"Use more data, a shorter horizon or another split.{_why_few(panel)}"
            )
        most = max(cases.mask.size for cases in scored)
        if self.forecaster.levels and most > _MAX_QUANTILE_FORECASTS:
            raise InputError(
                f"A period has {most:,} values to forecast, and with quantiles the limit is "
                f"{_MAX_QUANTILE_FORECASTS:,}. Score fewer with issue_at, or a shorter period."
            )

    def _check_training(self, dataset: Dataset) -> None:
        panel = dataset.panel
        train = dataset.folds[-1 if panel.plan.config.folds == "auto" else 0].train
        history = self.search_space().longest_history()
        if (whole := int(np.sum(train.origins >= history - 1))) < MIN_TRAINING_WINDOWS:
            raise InputError(
                f"Too few rows: with a lookback of up to {history} and a horizon of "
                f"{panel.horizon}, the training period has {whole} whole windows, and "
                f"{MIN_TRAINING_WINDOWS} are needed. Use more data, or lower the horizon or the "
                f"lookback in [space].{_why_few(panel)}"
            )


def _usual_path(dataset: Dataset) -> str:
    """Ridge underneath helps where the past is all there is, and gets in the way of weather."""
    return "none" if dataset.panel.plan.column_indices("ahead") else "linear"


def _why_few(panel: Panel) -> str:
    if (
        panel.runs is None
        or len(panel.at_issue_times(panel.complete_cases)) >= MIN_TRAINING_WINDOWS
    ):
        return ""
    return " A forecast also needs weather runs that reach its last lead, after their delay."
