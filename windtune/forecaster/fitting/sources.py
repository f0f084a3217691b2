"""What each weather source is worth: the forecaster's error when that source is gone."""

from windtune.data.cleaning import weather_file
from windtune.forecaster.fitting.backtest import Backtest
from windtune.forecaster.fitting.evaluation import ScoresByModel
from windtune.forecaster.serving.attribution import without_columns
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
    blend = forecaster.blend
    found = {}
    for source in [NONE_MISSING, *panel.plan.config.sources]:
        places = [n for n, own in enumerate(panel.plan.columns) if own.file == weather_file(source)]
        seen = without_columns(panel, places) if source else panel
        result = forecast_from_what_there_is(blend, intervals, forecaster.profile, seen, cases)
        found[source] = scorer.scores(result.forecast) | {"coverage": result.coverage(scorer.truth)}
    return found
