"""The record of how good a forecaster is, which the database holds and the report shows."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
import pydantic

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.forecaster.serving.dependence import whole_fleets
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.table import forecast_table, total_cases, with_totals
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import Scores
from windtune.runtime import archive
from windtune.upgrade import FORMAT_VERSION

_CELLS_IN_A_TABLE = 2_000_000  # 16 MB, however many quantiles there are
_COLUMNS_BUT_QUANTILES = 8

ScoresByModel = dict[str, Scores]
"""Models are called ``forecaster``, ``network``, ``persistence``, ``ridge`` and so on."""

Role = Literal[
    "forecaster", "network", "baseline", "rival", "beside rival", "control", "winner", "ablation"
]
"""Why a model is scored. ``beside rival`` is the forecaster on only the rows that a rival has."""

# Marks the fields that are stored as arrays, beside the JSON of all others.
_IN_ARRAYS = pydantic.Field(exclude=True)


class BlendMember(pydantic.BaseModel):
    """One part of the forecaster.

    Attributes:
        name: That of its files, such as ``network_1``.
        label: What it is, such as ``lstm + ridge`` or ``gradient_boosting``.
        clean: Which suspect rows its training left out.
    """

    name: str
    label: str
    weight: float
    clean: str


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
    """How the best network learned, and where its attention lies.

    Attributes:
        loss_curve: Its ``training`` loss and its ``validation`` cost, by epoch.
    """

    loss_curve: dict[str, list[float | None]]
    attention: Attention | None


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelForecast:
    """One model's forecast of the test period.

    Attributes:
        seed: That of its training, if it is a single network.
        point: (cases, leads). A rival's, and the forecaster's beside it, has NaN in its gaps.
        pinball: (cases,), each case's mean pinball loss, if there are quantiles.
    """

    model: str
    role: Role
    seed: int | None
    point: Floats
    pinball: Floats | None


class Evaluation(Explanation):
    """The scores and the test forecasts of the forecaster, and of all that it is compared with.

    A model that was trained on several seeds has the mean of their scores.

    Attributes:
        validation, test: Of the forecaster, its best single network and the baselines, and for the
            test period also of the ``rivals``.
        test_on_normal_rows: The same without standstills and curtailment. Empty if there is none.
        normal_share: The share of the scored values that are on such normal rows.
        test_by_lead: For each model of ``test``, from the lead ``first_lead`` on.
        test_by_series: Empty for a lone series. The ``total`` comes last, if there is one.
        test_by_month: By the month of each forecast's first lead, such as ``2013-01``.
        controls: Test scores that show where a gain came from: of the search's ``first_trial``,
            and of the blends ``no_search`` and ``without_networks``.
        ablations: Test scores of the best network's settings with one change each.
        winners: Each study's, if samplers are compared.
        rivals: For each of other people's forecasts, the model of ``test`` to compare it with:
            ``forecaster``, or if the rival has gaps, the forecaster on the same rows.
        without_source: With several weather sources, the forecaster's scores without each, and
            under ``""`` with all of them.
        importance: Each group of inputs' share in the movement of the forecaster's test forecasts.
        network_label: What the model ``network`` is, such as ``lstm + ridge``.
        fitted_until: The last stamp that the saved forecaster has learned from, if that is known.
        unseen_steps: How many steps of the data come after that.
        notes: Plain sentences on what was chosen, and what was left out.
        level, coverage: The share of test targets that the interval should hold, and did.
        levels: Those of the quantiles.
        series, origins: Those of the test cases.
        truth: (cases, leads), what was measured, and NaN where nothing is scored.
        result: The forecaster's forecasts of the test cases, with intervals and quantiles.
        total: The same for the fleet's total, at each time of issue that has all series.
        forecasts: Those of every model that is scored, one for each seed.
    """

    model_config = pydantic.ConfigDict(arbitrary_types_allowed=True)

    validation: ScoresByModel
    test: ScoresByModel
    test_on_normal_rows: ScoresByModel
    normal_share: float
    test_by_lead: dict[str, list[Scores]]
    first_lead: int
    test_by_series: dict[str, ScoresByModel]
    test_by_month: dict[str, ScoresByModel]
    controls: ScoresByModel
    ablations: ScoresByModel
    winners: list[FreshScore]
    rivals: dict[str, str]
    without_source: ScoresByModel
    importance: dict[str, float]
    network_label: str
    fitted_until: str | None
    unseen_steps: int
    members: list[BlendMember]
    notes: list[str]
    level: float
    coverage: float
    levels: list[float]
    series: Annotated[Array, _IN_ARRAYS]
    origins: Annotated[Array, _IN_ARRAYS]
    truth: Annotated[Array, _IN_ARRAYS]
    result: Annotated[pydantic.InstanceOf[IntervalForecast], _IN_ARRAYS]
    total: Annotated[pydantic.InstanceOf[IntervalForecast] | None, _IN_ARRAYS]
    forecasts: Annotated[list[pydantic.InstanceOf[ModelForecast]], _IN_ARRAYS]

    def cases(self, leads: Array) -> Cases:
        """The test cases, which have these ``leads``."""
        mask = np.isfinite(self.truth)
        return Cases(series=self.series, origins=self.origins, leads=leads, mask=mask)

    def forecast_of(self, model: str) -> ModelForecast:
        """The forecast of the model with this name, on the first of its seeds."""
        return next(forecast for forecast in self.forecasts if forecast.model == model)

    def tables(self, panel: Panel) -> Iterator[pd.DataFrame]:
        """Every test forecast with ``predict``'s numbers and ``actual``, in pieces of a few MB."""
        cases = self.cases(panel.plan.leads)
        groups = whole_fleets(cases, len(panel.names))
        rows = _CELLS_IN_A_TABLE // (_COLUMNS_BUT_QUANTILES + len(self.levels))
        for part in pieces(cases, rows):
            actual = {"actual": self.truth[part]}
            table = forecast_table(panel, cases[part], self.result[part], self.levels, actual)
            within = (part.start <= groups[:, 0]) & (groups[:, 0] < part.stop)
            if self.total is not None and within.any():
                sums = total_cases(panel, cases, groups[within])
                actual = {"actual": self.truth[groups[within]].sum(axis=1)}
                totals = forecast_table(panel, sums, self.total[within], self.levels, actual)
                table = with_totals(table, totals)
            yield table

    def to_bytes(self) -> bytes:
        record = {"version": FORMAT_VERSION, **self.model_dump(), "forecasts": []}
        arrays = {"series": self.series, "origins": self.origins, "truth": self.truth}
        arrays |= _arrays_of("result", self.result)
        if self.total is not None:
            arrays |= _arrays_of("total", self.total)
        for place, own in enumerate(self.forecasts):
            record["forecasts"].append({"model": own.model, "role": own.role, "seed": own.seed})
            arrays[f"{place} point"] = own.point
            if own.pinball is not None:
                arrays[f"{place} pinball"] = own.pinball
        return archive.pack(record, arrays)

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        record, arrays = archive.unpack(content)
        record["forecasts"] = [
            ModelForecast(
                **fields, point=arrays[f"{place} point"], pinball=arrays.get(f"{place} pinball")
            )
            for place, fields in enumerate(record["forecasts"])
        ]
        record |= {name: arrays[name] for name in ("series", "origins", "truth")}
        record |= {name: _forecast_in(name, arrays) for name in ("result", "total")}
        return cls.model_validate(record)


def pieces(cases: Cases, values: int) -> list[slice]:
    """Runs of cases with about so many values each. No time of issue is cut in two."""
    step = max(values // len(cases.leads), 1)
    starts = np.unique(np.searchsorted(cases.origins, cases.origins[::step])).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise([*starts, len(cases)])]


def _arrays_of(name: str, result: IntervalForecast) -> dict[str, Array]:
    arrays = {"point": result.forecast.point, "lower": result.lower, "upper": result.upper}
    if result.forecast.quantiles is not None:
        arrays["quantiles"] = result.forecast.quantiles
    return {f"{name} {part}": values for part, values in arrays.items()}


def _forecast_in(name: str, arrays: dict[str, Array]) -> IntervalForecast | None:
    """The inverse of `_arrays_of`."""
    if f"{name} point" not in arrays:
        return None
    return IntervalForecast(
        forecast=Forecast(arrays[f"{name} point"], arrays.get(f"{name} quantiles")),
        lower=arrays[f"{name} lower"],
        upper=arrays[f"{name} upper"],
    )
