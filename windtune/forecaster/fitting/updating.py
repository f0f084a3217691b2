"""`update`: the same settings, members and blend, fitted to newer data."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from windtune.data.building.new_data import read_again
from windtune.data.building.planning import capacities_of, with_offsets
from windtune.data.building.source_tables import Source, Tables, Weather, about, any_of
from windtune.data.building.to_panel import assemble, with_run_ages
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan, check_total
from windtune.data.splits import MIN_TRAINING_WINDOWS, well_known
from windtune.errors import InputError
from windtune.forecaster.fitting.level_shift import at_present_level
from windtune.forecaster.fitting.refitting import Refit
from windtune.forecaster.serving import folder as folders
from windtune.forecaster.serving import input_checks
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.forecaster import finished_forecast
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.profile import Profile
from windtune.io.columns import find
from windtune.io.durations import duration
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale
from windtune.objectives.metrics import Actuals, Scores, score
from windtune.objectives.task import MIN_SCORED_WINDOWS
from windtune.runtime.files import StrPath
from windtune.runtime.user_code import Plugins

_HELD_OUT_SHARE = 0.25  # the latest rows, on which the intervals are calibrated
_SHORT_HISTORY = 0.75  # of the rows before; a moving window of a fixed length stays above it
_MAX_SCORED_VALUES = 1_000_000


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
        plugins: If the forecaster has a network of your own: its module's name, or the function.
        **options: The keys that override how files are read, such as ``timezone``.

    Returns:
        ``out``; ``fitted_until``; ``series``; ``notes``; and in ``old``, the scores of the old
        ``forecaster`` and of ``persistence`` on the ``new_forecasts`` that it was not fitted to.

    Raises:
        InputError: The data does not fit or is too short, or ends before that of the forecaster
            which it would replace. ``out`` is taken, or another command wrote to it meanwhile.
            Or ``plugins`` lacks a network's code.
        SearchFailed: A network's training diverged, or a process died.

    >>> update("forecaster", "scada.csv", out="updated")["fitted_until"]
    '2024-01-17T15:00:00'
    """
    destination = folders.Destination.checked(Path(forecaster), out, overwrite=overwrite)
    old_plan, old_blend, old_intervals, old_profile = folders.read(Path(forecaster))
    tables = read_again(old_plan, data, weather, options, needs_target=True)
    problems, notes = tables.faults, list[str]()
    plan = with_offsets(old_plan, tables.data, problems)
    as_before = assemble(plan, _of_any_known_series(plan, tables), beyond=plan.config.horizon)
    latest = as_before.panel.scorable(as_before.panel.issuable)
    latest = latest[latest.origins == latest.origins.max(initial=0)]
    problems += input_checks.findings(as_before, latest, old_profile, old_blend.history)

    panel = _learnable(plan, tables, as_before.impossible[:, :, 0].sum(), notes)
    panel, shifts = at_present_level(panel)
    plan, cases = panel.plan, panel.learnable()
    if old_intervals.total:
        check_total(plan)
    until = int(panel.time[np.flatnonzero(np.isfinite(panel.target).any(axis=0))[-1]])
    lost = _lost_history(panel, old_profile)
    if (fitted := old_intervals.fitted_until) and until < fitted - plan.config.horizon * plan.step:
        lost.append(
            f"The data ends at {plan.stamp(until)}, and the forecaster was fitted up to "
            f"{plan.stamp(fitted)}. Is this an older file?"
        )
        if destination.path.resolve() == folders.locate(Path(forecaster)).resolve():
            raise InputError(f"{lost[-1]} To fit to it all the same, name another --out.")
    if strict and (problems or lost):
        raise InputError("\n".join([*problems, *lost]))
    for text in (*tables.warnings, *problems, *lost):
        warnings.warn(text, stacklevel=2)

    train, held_out = _calibration_split(panel, cases)
    allowed, _ = Plugins.given(plugins, {})
    with Refit(
        old_blend, panel, cases, (train, held_out), workers=workers, gpus=gpus, plugins=allowed
    ) as refit:
        count, old = _old_scores(old_blend, old_intervals, as_before.panel)  # meanwhile
        parts, rehearsal = refit.result()
    target = TargetScale.fit(panel, cases)
    intervals = Intervals.fit(
        rehearsal, panel, held_out, target, level=old_intervals.level, levels=old_intervals.levels
    )
    kept = {"total": old_intervals.total, "drift": old_intervals.drift}
    content = folders.pack(
        plan,
        parts,
        goal=old_blend.goal,
        target=target,
        intervals=intervals.model_copy(
            update=kept | {"median": old_blend.goal.median, "fitted_until": until}
        ),
        profile=Profile.of(panel, len(panel.time)),
    )
    destination.write(content)
    notes += lost
    notes += [f"The series {name!r} is new." for name in plan.series if name not in old_plan.series]
    notes += [
        f"The series {name!r} is gone." for name in old_plan.series if name not in tables.data
    ]
    notes += [
        f"Since {plan.stamp(panel.time[shift.row])}, {plan.series[shift.series] or 'the plant'} "
        f"gives {shift.factor:.0%} of its earlier output in the same wind. Earlier rows were "
        "scaled to that."
        for shift in shifts
    ]
    if old_intervals.fitted_until is None:
        notes.append(
            "The old forecaster does not say what it was fitted to, so all rows count as new."
        )
    return Updated(
        out=str(destination.path),
        fitted_until=plan.stamps(np.array([until]))[0].isoformat(),
        series=plan.series if plan.config.is_fleet else [],
        new_forecasts=count,
        old=old,
        notes=notes,
    )


def _of_any_known_series(plan: PanelPlan, tables: Tables) -> Tables:
    """``tables``; or, if all its series are new, empty rows of a known one to make a grid of."""
    if any(name in tables.data for name in plan.series):
        return tables
    table = any_of(tables.data)
    blank = {name: np.full(len(table.time), np.nan) for name in table.numbers}
    return Tables({plan.series[0]: dataclasses.replace(table, numbers=blank)}, tables.weather)


def _learnable(old: PanelPlan, tables: Tables, impossible: int, notes: list[str]) -> Panel:
    """The panel of the series that have enough data. The others become newcomers, with a note."""
    series = [name for name in old.series if name in tables.data]
    series += [name for name in tables.data if name not in old.series]
    least, beyond = 2 * MIN_TRAINING_WINDOWS, old.config.horizon
    panel = assemble(_new_plan(old, tables, series), tables, beyond=beyond).panel
    counts = np.bincount(panel.scorable(panel.issuable).series, minlength=len(series))
    if counts.max() < least:
        hint = f" {impossible:,} values of {old.target.name} are impossible: is its unit another?"
        raise InputError(
            f"Too few rows: there are {counts.max()} forecasts to learn from, and {least} are "
            f"needed. Give the whole history.{hint if impossible else ''}"
        )
    if counts.min() < least:
        notes += [
            f"{about(name)}It has {count} forecasts to learn from, with all their inputs, and "
            f"{least} are needed. `predict` serves it with the model of a similar series."
            for name, count in zip(series, counts, strict=True)
            if count < least
        ]
        series = [name for name, count in zip(series, counts, strict=True) if count >= least]
        panel = assemble(_new_plan(old, tables, series), tables, beyond=beyond).panel
    return with_run_ages(panel, tables, len(panel.time) - beyond)


def _new_plan(old: PanelPlan, tables: Tables, series: list[str]) -> PanelPlan:
    """For these of the ``tables``' series, with limits that allow for a new, larger one."""
    target, newcomers = old.target, [name for name in tables.data if name not in series]
    if not set(series) <= set(old.series):
        samples = [t.numbers[find(target.name, t.numbers)] for t in tables.data.values()]
        target = target.with_limits(samples, old.config.one_capacity)
    changes: dict[str, Any] = {"partial_cases": True, "shuffle": False}
    if isinstance(old.config.target, list):
        changes["target"] = [*series, *newcomers]
    elif isinstance(old.config.series, list):
        changes["series"] = [*series, *newcomers]
    capacities = old.capacities
    if old.capacity_column:
        own = {name: tables.data[name] for name in series}
        capacities = capacities_of(old.config, old.capacity_column, own, tables.time[-1] + 1, [])
    return old.model_copy(
        update={
            "config": old.config.model_copy(update=changes),
            "series": series,
            "newcomers": newcomers,
            "columns": [target, *old.columns[1:]],
            "capacities": capacities,
        }
    )


def _lost_history(panel: Panel, old: Profile | None) -> list[str]:
    """A warning if the data is much shorter than what the forecaster has learned from."""
    if old is None:
        return []
    plan, rows = panel.plan, int(np.isfinite(panel.target).any(axis=0).sum())
    # Release 2.0 kept no count, but its profile has only the spans that its training had.
    targets = (own[plan.target.name] for own in old.columns if plan.target.name in own)
    before = old.measured_rows or max((max(t.sizes, default=0) for t in targets), default=0)
    if rows >= _SHORT_HISTORY * before:
        return []
    return [
        f"The data has {duration(rows * plan.step)} of measurements, and the forecaster had "
        f"learned from at least {duration(before * plan.step)}. An update keeps nothing of that, "
        "so give it the whole history."
    ]


def _calibration_split(panel: Panel, cases: Cases) -> tuple[Cases, Cases]:
    """The earlier cases, to fit a blend to, and the later ones, whose errors give the intervals."""
    cut = int(np.quantile(cases.origins, 1 - _HELD_OUT_SHARE))
    train = cases.within(0, cut)
    held_out = panel.with_recent_target(cases.within(cut, len(panel.time)))
    if len(train) < MIN_TRAINING_WINDOWS or len(held_out) < MIN_SCORED_WINDOWS:
        raise InputError(
            f"Too few rows for a horizon of {panel.horizon}: the intervals cannot be calibrated. "
            "Give the whole history."
        )
    # A series that begins after the cut is unknown to the rehearsal, and its errors say nothing.
    seen = well_known(train, panel)
    held_out = held_out[seen[held_out.series]] if seen[held_out.series].any() else held_out
    if len(at_issue_times := panel.at_issue_times(held_out)) >= MIN_SCORED_WINDOWS:
        held_out = at_issue_times
    # Whole times of issue are kept, since the series' dependence is measured within them.
    origins = np.random.default_rng(0).permutation(np.unique(held_out.origins))
    most = _MAX_SCORED_VALUES // (len(cases.leads) * len(panel.names)) + 1
    return train, held_out[np.isin(held_out.origins, origins[:most])]


def _old_scores(blend: Blend, intervals: Intervals, panel: Panel) -> tuple[int, dict[str, Scores]]:
    """How many forecasts the old forecaster was not fitted to, and how it did on them."""
    first = np.searchsorted(panel.time, intervals.fitted_until or panel.time[0], side="right")
    cases = panel.at_issue_times(panel.scorable(panel.issuable))
    cases = cases.within(max(int(first), blend.history), len(panel.time))
    cases = cases.thinned(_MAX_SCORED_VALUES // len(cases.leads))
    if not len(cases):
        return 0, {}
    result = finished_forecast(blend, intervals, panel, cases)
    given = panel.plan.given_capacity
    capacities = np.where(np.isnan(given), np.nan_to_num(np.abs(panel.target)).max(axis=1), given)
    actuals = Actuals.at(panel, cases, capacity=capacities, levels=intervals.levels)
    ours = score(result.forecast, actuals) | {"coverage": result.coverage(panel.truth(cases))}
    persistence = score(Forecast(blend.target.latest(panel, cases)), actuals)
    return len(cases), {"forecaster": ours, "persistence": persistence}
