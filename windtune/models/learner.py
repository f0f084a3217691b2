"""The one way to fit, `Learner.fit`, and the one way to forecast, `Predictor.predict`."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from windtune.data.cases import Cases
from windtune.data.checks.curtailment import without_suspect_rows
from windtune.data.clock import YEAR
from windtune.data.panel import Panel
from windtune.models.error_quantiles import VOLATILITY_STEPS, ErrorQuantiles
from windtune.models.plain import Floats, PlainData
from windtune.models.quantiles import ANCHORS, Forecast
from windtune.models.scaling import TargetScale

Hyperparameters = Mapping[str, Any]
"""A learner's settings by name. Each is a number, a word, or true or false."""

SpaceTable = Mapping[str, Any]
"""Settings as an experiment file's ``[space]`` gives them: each a value, a range or choices."""

Files = Mapping[str, bytes]
"""A saved predictor: each file's content by its suffix."""

_MAX_CASES_FOR_ERRORS = 20_000  # several hundred in each group of errors
_MIN_WEIGHT = 1e-4  # so that a batch of old cases alone still has weights to divide by


def recency_weights(panel: Panel, cases: Cases, recency: float) -> Floats:
    """Each case's weight in training, which halves ``recency`` times for each year of its age."""
    time = panel.time[cases.origins]
    return np.maximum(0.5 ** (recency * (time.max() - time) / YEAR), _MIN_WEIGHT)


# Trials get the same object back, by which they share a base model.
_trusted = functools.lru_cache(8)(without_suspect_rows)


class Goal(PlainData):
    """What is asked of a forecast besides a point: quantiles, and the median and not the mean."""

    quantiles: bool = False
    median: bool = False


class Epoch(NamedTuple):
    """A validation during training. ``cost`` is infinite if the training has diverged."""

    number: int
    cost: float
    is_last: bool


@dataclass(frozen=True)
class Validation:
    """Held-out cases on which a learner may settle such things as when to stop.

    Attributes:
        cost: How bad a forecast of ``cases`` is.
        watch: Called after each epoch that is validated. It may raise to end the fit.
    """

    cases: Cases
    cost: Callable[[Forecast], float]
    watch: Callable[[Epoch], None] = lambda epoch: None


class Predictor(PlainData, abc.ABC):
    """A fitted model with its features and scalers, as plain data.

    A subclass adds its fields and `forecast`.

    Attributes:
        settings: Those that it was fitted with, and those that the fit settled on validation. With
            them, `Learner.fit` makes the same model from other cases, and needs no validation.
        share_used: The share of its cases that it learned from, if it took a sample to save time.
        errors: The source of its quantiles, if `forecast` gives none.
    """

    settings: dict[str, Any]
    target: TargetScale
    share_used: float = 1.0
    errors: ErrorQuantiles | None = None

    @abc.abstractmethod
    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        """The model's own forecast. For each case it may read only what its origin knew."""

    def predict(self, panel: Panel, cases: Cases) -> Forecast:
        """The forecast for each case and lead, with quantiles if they were a goal of the fit."""
        forecast = self.forecast(panel, cases)
        if self.errors is None:
            return forecast
        quantiles = self.errors.around(forecast.point, panel, cases)
        return Forecast(forecast.point, self.target.clipped(quantiles, cases))

    @property
    def history(self) -> int:
        """How many steps, up to the time of issue, it reads."""
        return VOLATILITY_STEPS

    @property
    def transform_reference(self) -> str | None:
        """The ``module:function`` of the user's code that it runs to forecast, if any."""
        return self.settings.get("transform")

    def with_quantiles(self, panel: Panel, cases: Cases) -> Self:
        """Itself if it gives quantiles, else a copy with those of its errors on ``cases``."""
        if self.predict(panel, cases[:1]).quantiles is not None:
            return self
        cases = cases.thinned(_MAX_CASES_FOR_ERRORS)
        point = self.forecast(panel, cases).point
        errors = ErrorQuantiles.fit(point, panel, cases, ANCHORS, self.target)
        return self.model_copy(update={"errors": errors})

    def for_serving(self, panel: Panel, cases: Cases) -> Self:
        """A copy that needs no training library to forecast, checked on ``cases``."""
        return self

    def save(self) -> Files:
        return {".json": self.model_dump_json().encode()}

    @classmethod
    def load(cls, files: Files) -> Self:
        """The inverse of `save`. It reads numbers and text, and runs nothing that a file names."""
        return cls.model_validate_json(files[".json"])


class Learner(abc.ABC):
    """A kind of model. A subclass names its `predictor` class and writes `learn`."""

    predictor: ClassVar[type[Predictor]]
    space: SpaceTable = {}
    """The settings that can be searched, with their default ranges."""
    start: Hyperparameters = {}
    """Settings that are worth trying first. They stand in for any that a fit is not given."""
    portfolio: Sequence[Hyperparameters] = ()
    """Changes to `start` that suit other kinds of site. A search tries them next."""
    low_fidelity: Hyperparameters = {}
    """Settings for a quicker and rougher fit, which is enough to compare the others."""

    @abc.abstractmethod
    def learn(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters,
        goal: Goal,
        validation: Validation | None,
    ) -> Predictor:
        """`fit` with all settings given. The predictor need not have quantiles of its own."""

    def fit(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters | None = None,
        *,
        goal: Goal | None = None,
        validation: Validation | None = None,
    ) -> Predictor:
        """Fit a model, and its features and scalers, to ``cases``.

        No row of the panel after the last that ``cases`` or ``validation`` forecast has any effect.
        The setting ``clean`` leaves suspect targets out of ``cases``, and never out of validation.
        """
        goal = goal or Goal()
        settings = {**self.start, **(settings or {})}
        trusted = _trusted(panel, cases, settings.get("clean", "none"))
        predictor = self.learn(panel, trusted, settings, goal, validation)
        return predictor.with_quantiles(panel, cases) if goal.quantiles else predictor
