"""The record of how good a forecaster is, which the database holds and the report shows."""

from typing import Any, Self

import numpy as np
import pandas as pd
import pydantic

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.errors import refuse_newer
from windtune.forecaster.serving.dependence import whole_fleets
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.table import forecast_table, total_cases, with_totals
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import Scores
from windtune.runtime import archive

FORMAT_VERSION = 3

ScoresByModel = dict[str, Scores]
"""Models are called ``forecaster``, ``network``, ``persistence``, ``ridge`` and so on."""


class Member(pydantic.BaseModel):
    """One part of the forecaster. ``params`` are a network's settings."""

    name: str
    weight: float
    params: dict[str, Any] = {}


class FreshScore(pydantic.BaseModel):
    """A study's winner: its value as ``found``, and on fresh seeds, or None if one diverged."""

    sampler: str
    repeat: int
    found: float
    validation: float | None
    test: float | None


class Attention(pydantic.BaseModel):
    """An ``attention-lstm``'s mean weights on its inputs, and on its steps from the oldest on."""

    inputs: dict[str, float]
    steps: list[float]


class Explanation(pydantic.BaseModel):
    """How the best network learned, and what it relies on.

    Attributes:
        loss_curve: Its ``training`` loss and its ``validation`` cost, by epoch.
        importance: By how much its validation RMSE rises without each input, as a share.
    """

    loss_curve: dict[str, list[float | None]]
    attention: Attention | None = None
    importance: dict[str, float] = {}


class Evaluation(Explanation):
    """Scores and test forecasts of the forecaster, its best single network and the baselines.

    Attributes:
        test_by_lead: For each model, from the lead ``first_lead`` on.
        test_by_series: Empty for a lone series. The ``total`` comes last, if there is one.
        rivals: Those models of ``test`` that are other people's forecasts.
        without_source: With several weather sources, the forecaster's scores without each, and
            under ``""`` with all of them.
        fitted_until: The last stamp that the saved forecaster has learned from.
        unseen_steps: How many steps of the data come after that.
        test_by_month: By the month of each forecast's first lead, such as ``2013-01``.
        controls: Test scores that show where a gain came from: of the search's ``first_trial``,
            and of the blend ``without_networks``.
        winners: Each study's, if samplers are compared.
        notes: Plain sentences on what was chosen, and which baselines took a sample.
        level, coverage: The share of test targets that the interval should hold, and did.
        levels: Those of the quantiles.
        seconds: The time that the final fit's jobs took together.
        arrays: The test cases' ``series`` and ``origins``. Then, each (cases, leads), ``truth``,
            ``lower``, ``upper`` and a forecast for each model. With quantiles, the forecaster's
            ``quantiles``, and ``pinball MODEL``, each case's mean loss. The forecaster's four are
            there for a total too, as ``total lower`` and so on.
    """

    model_config = pydantic.ConfigDict(arbitrary_types_allowed=True)

    validation: ScoresByModel
    test: ScoresByModel
    test_by_lead: dict[str, list[Scores]]
    first_lead: int = 1
    test_by_series: dict[str, ScoresByModel] = {}
    test_by_month: dict[str, ScoresByModel] = {}
    controls: ScoresByModel = {}
    winners: list[FreshScore] = []
    rivals: list[str] = []
    without_source: ScoresByModel = {}
    fitted_until: str | None = None
    unseen_steps: int = 0
    members: list[Member]
    notes: list[str]
    level: float
    coverage: float
    levels: list[float] = []
    seconds: float
    arrays: dict[str, Array] = pydantic.Field(default={}, exclude=True)

    def cases(self, leads: Array) -> Cases:
        """The test cases, which have these ``leads``."""
        origins = self.arrays["origins"]
        return Cases(
            series=self.arrays.get("series", np.zeros_like(origins)),
            origins=origins,
            leads=leads,
            mask=np.isfinite(self.arrays["truth"]),
        )

    @property
    def result(self) -> IntervalForecast:
        """The forecaster's test forecasts."""
        return self._result("")

    def _result(self, prefix: str) -> IntervalForecast:
        arrays = {n.removeprefix(prefix): a for n, a in self.arrays.items() if n.startswith(prefix)}
        forecast = Forecast(arrays["forecaster"], arrays.get("quantiles"))
        return IntervalForecast(forecast=forecast, lower=arrays["lower"], upper=arrays["upper"])

    def table(self, panel: Panel) -> pd.DataFrame:
        """Every test forecast with ``predict``'s columns, and ``actual``: NaN if not measured."""
        cases, truth = self.cases(panel.plan.leads), self.arrays["truth"]
        table = forecast_table(panel, cases, self.result, self.levels, {"actual": truth})
        if "total forecaster" not in self.arrays:
            return table
        groups = whole_fleets(cases, len(panel.names))
        sums, actual = total_cases(panel, cases, groups), {"actual": truth[groups].sum(axis=1)}
        totals = forecast_table(panel, sums, self._result("total "), self.levels, actual)
        return with_totals(table, totals)

    def to_bytes(self) -> bytes:
        return archive.pack({"version": FORMAT_VERSION, **self.model_dump()}, self.arrays)

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        """Earlier format versions have only fewer fields."""
        fields, arrays = archive.unpack(content)
        refuse_newer("The evaluation", fields.pop("version"), FORMAT_VERSION)
        return cls(**fields, arrays=arrays)
