"""What each weather source is worth: the forecaster's error when that source is gone."""

import dataclasses

import numpy as np

from windtune.data.cleaning import weather_file
from windtune.data.panel import Panel
from windtune.forecaster.fitting.backtest import Backtest
from windtune.forecaster.fitting.evaluation import ScoresByModel
from windtune.forecaster.serving.fallback import forecast_from_what_there_is
from windtune.objectives.scoring import Scorer

NONE_MISSING = ""
_MAX_VALUES = 50_000  # each source takes a pass of all members over the cases


def scores_without_sources(backtest: Backtest) -> ScoresByModel:
    """By source, the scores and ``coverage`` of the saved forecaster without it, if it has several.

    Those with all sources, on the same sample of the last step's cases, are under `NONE_MISSING`.
    """
    dataset, forecaster = backtest.dataset, backtest.forecaster
    panel = dataset.panel
    if len(panel.plan.config.sources) < 2:
        return {}
    cases = backtest.steps[-1].test
    cases = cases.thinned(_MAX_VALUES // len(cases.leads) + 1)
    intervals = forecaster.intervals  # as calibrated, since adapting needs the source's past
    scorer = Scorer.on(panel, cases, dataset.capacity, levels=intervals.levels)
    blend = forecaster.blend()
    found = {}
    for source in [NONE_MISSING, *panel.plan.config.sources]:
        seen = _without(panel, source) if source else panel
        result = forecast_from_what_there_is(blend, intervals, forecaster.profile, seen, cases)
        found[source] = scorer.scores(result.forecast) | {"coverage": result.coverage(scorer.truth)}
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
