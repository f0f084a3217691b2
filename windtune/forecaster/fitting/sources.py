"""What each weather source is worth: the forecaster's error when that source is gone."""

import dataclasses

import numpy as np

from windtune.data.cases import Cases
from windtune.data.cleaning import weather_file
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.forecaster.fitting.evaluation import ScoresByModel
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.fallback import Fallback
from windtune.forecaster.serving.forecaster import finished_forecast
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.profile import Profile
from windtune.objectives.metrics import Actuals, score

NONE_MISSING = ""
_MAX_VALUES = 50_000  # each source takes a pass of all members over the cases


def scores_without_sources(
    dataset: Dataset, cases: Cases, blend: Blend, intervals: Intervals, profile: Profile
) -> ScoresByModel:
    """By source, the scores and ``coverage`` of what `predict` gives without it.

    Those with all sources, on the same sample of ``cases``, are under `NONE_MISSING`.
    """
    panel, cases = dataset.panel, cases.thinned(_MAX_VALUES // len(cases.leads) + 1)
    actuals = Actuals.at(panel, cases, capacity=dataset.capacity, levels=intervals.levels)
    stored, found = intervals.model_copy(update={"fitted_until": None}), {}
    for source in [NONE_MISSING, *panel.plan.config.sources]:
        seen = _without(panel, source) if source else panel
        fallback = Fallback(blend, profile.relations, seen, cases, np.zeros(len(cases)))
        result = finished_forecast(blend, stored, seen, cases, fallback)
        result = fallback.widened(result, intervals.level)[0]
        coverage = result.coverage(panel.truth(cases))
        found[source] = score(result.forecast, actuals) | {"coverage": coverage}
    return found


def _without(panel: Panel, source: str) -> Panel:
    gone = np.array([column.file == weather_file(source) for column in panel.plan.columns])
    runs = panel.runs
    if runs:
        runs = dataclasses.replace(
            runs, values=np.where(gone[panel.run_places], np.nan, runs.values)
        )
    return dataclasses.replace(panel, values=np.where(gone, np.nan, panel.values), runs=runs)


def describe_sources(scores: ScoresByModel) -> list[str]:
    """A sentence for each source in the result of `scores_without_sources`."""
    whole = scores.get(NONE_MISSING, {})
    metric, label = ("pinball", "pinball loss") if "pinball" in whole else ("rmse", "RMSE")
    return [
        f"Without the weather {source}, the forecaster's test {label} changes by "
        f"{(own[metric] or 0) / (whole[metric] or 1) - 1:+.1%}, and its interval holds "
        f"{own['coverage']:.0%} of the values."
        for source, own in scores.items()
        if source != NONE_MISSING
    ]
