"""`update`: the same settings, members and blend, fitted to newer data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from windtune.data.building.source_tables import Source, Weather, about
from windtune.data.cases import Cases
from windtune.data.findings import Findings
from windtune.data.loading import load_for_update
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan, check_total
from windtune.errors import InputError
from windtune.forecaster.fitting.backtest import as_measured, forecast_share
from windtune.forecaster.fitting.retraining import Machine, retrained
from windtune.forecaster.serving import folder as folders
from windtune.forecaster.serving import input_checks
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.fallback import forecast_from_what_there_is
from windtune.forecaster.serving.folder import Saved
from windtune.forecaster.serving.intervals import Intervals
from windtune.io.durations import duration
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import Scores
from windtune.objectives.scoring import Scorer
from windtune.runtime.files import StrPath
from windtune.runtime.user_code import Plugins, check_allowed, is_reference

_SHORT_HISTORY = 0.75  # of the rows before; a moving window of a fixed length stays above it
_MAX_SCORED_VALUES = 1_000_000  # of the old forecaster; more would not change its scores


class Updated(TypedDict):
    """What `update` returns."""

    out: str
    fitted_until: str
    series: list[str]
    new_forecasts: int
    old: dict[str, Scores]
    notes: list[str]


def update(
    forecaster: StrPath,
    data: Source,
    weather: Weather | None = None,
    *,
    out: StrPath | None = None,
    overwrite: bool = False,
    strict: bool = False,
    workers: int | None = None,
    gpus: str | None = None,
    plugins: Any = None,
    **options: Any,
) -> Updated:
    """Retrain a forecaster on all of ``data``. It needs no search and no database.

    The models are fitted twice: without the last quarter of the data, on which the intervals are
    then calibrated, and to all of it. A fleet gets the series that ``data`` has; one with too
    little data is forecast with the model of a similar one.

    An update keeps nothing of what was learned before. So it replaces no forecaster if ``data``
    lacks one of its series, has much less history, or is older. To fit to such data all the same,
    name a new folder as ``out``.

    Args:
        forecaster: The old forecaster's folder.
        data: The whole history of measurements, in any form that `Forecaster.predict` takes.
        weather: The whole history of weather forecasts, if training had a weather file.
        out: The new forecaster's folder.
        overwrite: Allow ``out`` to hold a forecaster. Without ``out``, replace the old one.
        workers: How many processes fit the models; else one for each core. With a GPU, or with 1,
            this process does. Each finished fit is logged to the logger ``windtune``.
        strict: Raise `InputError` instead of warning about input that looks wrong.
        gpus: ``"none"``, or the GPUs to choose from, as in `windtune.work`. It trains on the first
            that can be used.
        plugins: If the forecaster has a network or a transform of your own: its module's name, or
            the function.
        **options: The keys that override how files are read, such as ``timezone``.

    Returns:
        ``out``; ``fitted_until``; ``series``; ``notes``; and in ``old``, the scores of the old
        ``forecaster`` and of ``persistence`` on the ``new_forecasts`` that it was not fitted to.

    Raises:
        InputError: The data does not fit or is too short, or replacing a forecaster would lose
            what it has learned. ``out`` is taken, or another command wrote to it meanwhile. Or
            ``plugins`` lacks a network's code.
        SearchFailed: A network's training diverged, or a process died.

    >>> update("forecaster", "scada.csv", out="updated")["fitted_until"]
    '2024-01-17T15:00:00'
    """
    destination = folders.Destination.checked(Path(forecaster), out, overwrite=overwrite)
    old = folders.read(Path(forecaster))
    machine = Machine(workers=workers, gpus=gpus, plugins=_allowed(plugins, old.blend))
    findings = Findings()
    new = load_for_update(old.plan, data, weather, options, findings)
    panel = input_checks.to_learn_from(new.panel, old.plan, old.profile, findings)
    plan = panel.plan
    if old.intervals.total:
        check_total(plan)
    # As in a step of a backtest, no case reaches beyond the last measurement.
    last_measured = np.flatnonzero(np.isfinite(panel.target).any(axis=0))[-1]
    cases = panel.learnable().within(0, last_measured + 1)

    losses = _lost_series(old.plan, plan)
    losses += _lost_history(old, panel) or _lost_cases(old, panel, cases)
    losses += _lost_recency(old.intervals, panel, int(last_measured))
    if losses and destination.replaces:
        raise InputError(
            f"{' '.join(losses)} An update keeps nothing of what was learned before, so "
            f"{destination.path} is left as it is. Give it the whole history of every series. To "
            "fit to this data all the same, name a new folder with --out."
        )
    for loss in losses:
        findings.problem(loss)
    if strict:
        findings.refuse_problems()
    findings.warn()

    with machine.plugins.active():
        count, old_scores = _old_scores(old, new.as_before.panel)
    destination.write(retrained(old.blend, old.intervals, panel, cases, machine).packed())
    return Updated(
        out=str(destination.path),
        fitted_until=panel.stamps(np.array([cases.last_row]))[0].isoformat(),
        series=plan.series if plan.config.is_fleet else [],
        new_forecasts=count,
        old=old_scores,
        notes=_new_series(old.plan, plan) + losses,
    )


def _allowed(plugins: Any, blend: Blend) -> Plugins:
    """What the caller allows. It must cover the blend's code, which is checked before any work."""
    allowed, _ = Plugins.given(plugins, {})
    with allowed.active():
        for part in blend.parts.values():
            for name in (part.learner, part.predictor.transform_reference):
                if name and is_reference(name):
                    check_allowed(name)
    return allowed


def _new_series(old: PanelPlan, new: PanelPlan) -> list[str]:
    learned = [f"The series {name!r} is new." for name in new.series if name not in old.series]
    young = [name for name in new.newcomers if name not in old.series]
    return learned + [f"The series {name!r} has too little data to be learned." for name in young]


def _lost_series(old: PanelPlan, new: PanelPlan) -> list[str]:
    """A sentence for each series that the forecaster would no longer know."""
    losses = []
    for name in old.series:
        if name in new.newcomers:
            losses.append(f"The series {name!r} has too little history in this data.")
        elif name not in new.series:
            losses.append(f"The series {name!r} is not in the data.")
    return losses


def _lost_history(old: Saved, panel: Panel) -> list[str]:
    """A sentence if any series has much less history than the forecaster has learned from."""
    before = dict(zip(old.plan.series, old.profile.measured_rows, strict=True))
    now = dict(zip(panel.names, np.isfinite(panel.target).sum(axis=1).tolist(), strict=True))
    if not (short := _much_fewer(now, before)):
        return []
    has, had = (duration(rows[short[0]] * old.plan.step) for rows in (now, before))
    return [
        f"{about(*short)}The data has a history of {has}, and the forecaster has learned "
        f"from {had}."
    ]


def _lost_cases(old: Saved, panel: Panel, cases: Cases) -> list[str]:
    """The same for a history of measurements that lacks its weather."""
    before = dict(zip(old.plan.series, old.profile.training_cases, strict=True))
    counts = np.bincount(cases.series, minlength=len(panel.names)).tolist()
    now = dict(zip(panel.names, counts, strict=True))
    if not (short := _much_fewer(now, before)):
        return []
    return [
        f"{about(*short)}The data has {now[short[0]]:,} forecasts to learn from, and the "
        f"forecaster had {before[short[0]]:,}. Does the weather cover the whole history?"
    ]


def _much_fewer(now: Mapping[str, int], before: Mapping[str, int]) -> list[str]:
    return [name for name in now if now[name] < _SHORT_HISTORY * before.get(name, 0)]


def _lost_recency(old: Intervals, panel: Panel, last_measured: int) -> list[str]:
    """A sentence if the data ends well before that which the forecaster has learned from."""
    plan, end = panel.plan, int(panel.time[last_measured])
    if old.fitted_until is None or end >= old.fitted_until - panel.horizon * plan.step:
        return []
    return [
        f"The data ends at {plan.stamp(end)}, and the forecaster was fitted up to "
        f"{plan.stamp(old.fitted_until)}. Is this an older file?"
    ]


def _old_scores(old: Saved, panel: Panel) -> tuple[int, dict[str, Scores]]:
    """How many forecasts the old forecaster was not fitted to, and how it did on them.

    One that does not say what it was fitted to is not scored, since any row may be among that.
    """
    blend, intervals = old.blend, old.intervals
    if intervals.fitted_until is None:
        return 0, {}
    first = np.searchsorted(panel.time, intervals.fitted_until, side="right")
    cases = panel.at_issue_times(panel.scorable(panel.complete_cases))
    cases = cases.within(max(int(first), blend.history), len(panel.time))
    cases = cases.thinned(_MAX_SCORED_VALUES // len(cases.leads))
    if not len(cases):
        return 0, {}
    given = panel.plan.given_capacity
    capacity = np.where(np.isnan(given), np.nan_to_num(np.abs(panel.target)).max(axis=1), given)
    scorer = as_measured(Scorer.on(panel, cases, capacity, levels=intervals.levels), panel, cases)
    result = forecast_from_what_there_is(blend, intervals, old.profile, panel, cases)
    result = result.times(forecast_share(panel, cases))
    ours = scorer.scores(result.forecast) | {"coverage": result.coverage(scorer.truth)}
    persistence = scorer.scores(Forecast(scorer.persistence))
    return len(cases), {"forecaster": ours, "persistence": persistence}
