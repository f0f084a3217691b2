"""Which of the requested forecasts can be made, from what input, and which of them are degraded."""

import dataclasses
import logging

import numpy as np

from windtune.arrays import Array
from windtune.data.building.source_tables import Tables
from windtune.data.cases import Cases
from windtune.data.findings import Findings
from windtune.data.panel import Panel
from windtune.forecaster.serving import cold_start, input_checks, missing_inputs
from windtune.forecaster.serving.cold_start import SimilarSeries
from windtune.forecaster.serving.issuing import ForecastRequest
from windtune.forecaster.serving.packing import Saved

log = logging.getLogger("windtune")


@dataclasses.dataclass(frozen=True, kw_only=True)
class CheckedRequest:
    """The forecasts that will be made, and their input without what cannot be right.

    Attributes:
        similar: For each series, whose models forecast it.
        degraded: (cases,), whether some input is late, missing or left out.
        overdue: (cases,), by how many steps the weather runs are older than usual.
    """

    panel: Panel
    cases: Cases
    similar: dict[int, SimilarSeries]
    degraded: Array
    overdue: Array

    @property
    def alike(self) -> Array:
        """(cases,), the known series whose errors each case's are taken to follow."""
        return np.array([self.similar[series].series for series in self.cases.series.tolist()])


def check_request(
    saved: Saved, request: ForecastRequest, tables: Tables, findings: Findings
) -> CheckedRequest:
    """Run every check of the input, and add what they find to ``findings``."""
    history = saved.blend.history
    known = len(saved.plan.series)
    missing_inputs.refuse_impossible_target(request.assembled, request.cases)
    panel, degraded = input_checks.without_faults(
        request.assembled, request.cases, saved.profile, history, findings
    )
    # Made anew, so that their mask does not count a target that has just been left out.
    asked = panel.cases(request.cases.series, request.cases.origins)

    similar = cold_start.similar_series(panel, known, asked.origins[0] + 1, findings)
    served = np.isin(asked.series, list(similar))
    served[served] = missing_inputs.servable(
        panel, asked[served], findings, can_fall_back=any(saved.profile.regressions)
    )
    cases = asked[served]
    degraded = degraded[served] | ~missing_inputs.is_complete(panel, cases)

    predictors = [part.predictor for part in saved.blend.parts.values()]
    compares_runs = any(predictor.settings.get("earlier_runs") for predictor in predictors)
    degraded |= missing_inputs.too_few_runs(
        panel, tables, cases, findings, history=history, compares_runs=compares_runs
    )
    overdue = missing_inputs.late_runs(panel, tables, cases, findings)
    degraded |= (overdue > 0) | (cases.series >= known)
    if len(panel.at_issue_times(cases)) < len(cases):
        log.warning(
            "Note: this forecaster was scored on forecasts issued at %s, and this one is not. "
            "Choose the time with --issued.",
            ", ".join(saved.plan.config.issue_at or ()),
        )
    return CheckedRequest(
        panel=panel, cases=cases, similar=similar, degraded=degraded, overdue=overdue
    )
