"""`update`: the same settings, members and blend, fitted to newer data."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from windtune import _plugins
from windtune.data.cases import Cases
from windtune.data.columns import find
from windtune.data.new_data import read_again
from windtune.data.panel import Panel
from windtune.data.preparation import Preparation
from windtune.data.reading.table import stamp
from windtune.data.source_tables import Place, Source, Tables, warnings_of
from windtune.data.to_panel import assemble
from windtune.errors import InputError, SearchFailed
from windtune.forecaster.fitting.level_shift import at_present_level
from windtune.forecaster.serving import folder as folders
from windtune.forecaster.serving import input_checks
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.forecaster import finished_forecast
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.profile import Profile
from windtune.models.devices import training_on
from windtune.models.learners import learner_named
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale
from windtune.objectives.metrics import Actuals, Scores, score
from windtune.objectives.task import LEAST_SCORED_WINDOWS, LEAST_TRAINING_WINDOWS

_HELD_OUT_SHARE = 0.25  # the latest rows, on which the intervals are calibrated
_MOST_SCORED_VALUES = 1_000_000


class Updated(TypedDict):
    """What `update` returns."""

    out: str
    fitted_until: str
    series: list[str]
    new_forecasts: int
    old: dict[str, Scores]
    notes: list[str]


def update(
    forecaster: Place,
    data: Source,
    weather: Source | None = None,
    *,
    out: Place | None = None,
    overwrite: bool = False,
    strict: bool = False,
    gpus: str | None = None,
    plugins: Any = None,
    **options: Any,
) -> Updated:
    """Fit a forecaster's models again, to all of ``data``. It needs no search and no database.

    The models are fitted twice: without the last quarter of the data, on which the intervals are
    then calibrated, and to all of it. A fleet gets the series that ``data`` has.

    Args:
        forecaster: The old forecaster's folder.
        data, weather, strict, options: As in `Forecaster.predict`. Give the whole history.
        out: The new forecaster's folder.
        overwrite: Allow ``out`` to hold a forecaster. Without ``out``, replace the old one.
        gpus: ``"none"``, or the GPUs to choose from, as in `windtune.work`. It trains on the first
            that can be used.
        plugins: If the forecaster has a network of your own: its module's name, or the function.

    Returns:
        ``out``; ``fitted_until``; ``series``; ``notes``; and in ``old``, the scores of the old
        ``forecaster`` and of ``persistence`` on the ``new_forecasts`` that it was not fitted to.

    Raises:
        InputError: The data does not fit or is too short, ``out`` is taken, or ``plugins`` lacks
            a network's code.
        SearchFailed: A network's training diverged.

    >>> update("forecaster", "scada.csv", out="updated")["fitted_until"]
    '2024-01-17T15:00:00'
    """
    folder = _destination(Path(forecaster), out, overwrite)
    old_plan, old_blend, old_intervals, old_profile = folders.read(Path(forecaster))
    tables = read_again(old_plan, data, weather, options, needs_target=True)
    as_before = assemble(old_plan, tables, beyond=old_plan.config.horizon)
    latest = as_before.panel.scorable(as_before.panel.issuable)
    latest = latest[latest.origins == latest.origins.max(initial=0)]
    problems = input_checks.findings(as_before, latest, old_profile, old_blend.history)
    if strict and problems:
        raise InputError("\n".join(problems))
    for text in (*warnings_of(tables.data), *warnings_of(tables.weather), *problems):
        warnings.warn(text, stacklevel=2)

    plan = _new_preparation(old_plan, tables)
    panel, shifts = at_present_level(assemble(plan, tables, beyond=plan.config.horizon).panel)
    cases = panel.scorable(panel.issuable)
    _check_enough(panel, cases, as_before.impossible[:, :, 0].sum())
    until = int(panel.time[np.flatnonzero(np.isfinite(panel.target).any(axis=0))[-1]])
    with _ready_to_train(old_blend, gpus, plugins):
        intervals = _calibrated(old_blend, old_intervals, panel, cases)
        blend = _refitted(old_blend, panel, cases)
        served = {name: p.predictor.for_serving(panel, cases) for name, p in blend.parts.items()}
        parts = {
            name: folders.SavedPart(part.learner, part.weight, served[name].save())
            for name, part in blend.parts.items()
        }
    count, old = _old_scores(old_blend, old_intervals, as_before.panel)
    content = folders.pack(
        plan,
        parts,
        goal=blend.goal,
        target=blend.target,
        intervals=intervals.model_copy(update={"fitted_until": until}),
        profile=Profile.of(panel, len(panel.time)),
    )
    folders.unpack(content, folder)
    notes = [f"The series {name!r} is new." for name in plan.series if name not in old_plan.series]
    notes += [
        f"The series {name!r} is gone." for name in old_plan.series if name not in plan.series
    ]
    notes += [
        f"Since {stamp(panel.time[shift.row])}, {plan.series[shift.series] or 'the plant'} gives "
        f"{shift.factor:.0%} of its earlier output in the same wind. Earlier rows were "
        "scaled to that."
        for shift in shifts
    ]
    if old_intervals.fitted_until is None:
        notes.append(
            "The old forecaster does not say what it was fitted to, so all rows count as new."
        )
    return Updated(
        out=str(folder),
        fitted_until=plan.stamps(np.array([until]))[0].isoformat(),
        series=plan.series if plan.config.is_fleet else [],
        new_forecasts=count,
        old=old,
        notes=notes,
    )


@contextlib.contextmanager
def _ready_to_train(blend: Blend, gpus: str | None, plugins: object) -> Iterator[None]:
    """Choose the device, and load the users' code that the blend's networks need."""
    networks = [
        p.learner for p in blend.parts.values() if isinstance(p.predictor, NetworkPredictor)
    ]
    allowed, _ = _plugins.Plugins.given(plugins, {})
    with allowed.active(), training_on(gpus) if networks else contextlib.nullcontext():
        for name in filter(_plugins.is_reference, networks):
            _plugins.load(name)
        yield


def _destination(old: Path, out: Place | None, overwrite: bool) -> Path:
    if out is None and not overwrite:
        raise InputError("Name the new forecaster's folder with --out, or pass --overwrite.")
    folder = folders.locate(old if out is None else Path(out))
    if folder.is_file():
        raise InputError(f"{folder} is a file. Choose another place with --out.")
    if (folder / folders.INDEX).exists() and not overwrite:
        raise InputError(
            f"{folder} holds a forecaster, and is left as it is. Choose another --out, or pass "
            "--overwrite."
        )
    return folder


def _new_preparation(old: Preparation, tables: Tables) -> Preparation:
    """With the series that ``tables`` has, and limits that allow for a new, larger one."""
    series = [name for name in old.series if name in tables.data]
    series += [name for name in tables.data if name not in old.series]
    for name in series:
        if tables.weather and tables.weather_of(name) is None:
            raise InputError(f"The series {name!r} has no weather. Add it to the weather file.")
    target = old.target
    if not set(series) <= set(old.series):
        samples = [t.numbers[find(target.name, t.numbers)] for t in tables.data.values()]
        target = target.with_limits(samples, old.config.capacity)
    changes: dict[str, Any] = {"partial_cases": True, "shuffle": False}
    if isinstance(old.config.target, list):
        changes["target"] = series
    elif isinstance(old.config.series, list):
        changes["series"] = series
    return old.model_copy(
        update={
            "config": old.config.model_copy(update=changes),
            "series": series,
            "columns": [target, *old.columns[1:]],
        }
    )


def _check_enough(panel: Panel, cases: Cases, impossible: int) -> None:
    counts, least = (
        np.bincount(cases.series, minlength=len(panel.names)),
        2 * LEAST_TRAINING_WINDOWS,
    )
    if counts.min() < least:
        name, target = panel.names[counts.argmin()], panel.preparation.target.name
        hint = f" {impossible:,} values of {target} are impossible: is its unit another?"
        raise InputError(
            f"Too few rows{f' in the series {name!r}' if name else ''}: there are {counts.min()} "
            f"forecasts to learn from, and {least} are needed. Give the whole history."
            + hint
            * bool(impossible)
        )


def _refitted(blend: Blend, panel: Panel, cases: Cases) -> Blend:
    parts = {}
    for name, part in blend.parts.items():
        try:
            fitted = learner_named(part.learner).fit(
                panel, cases, part.predictor.settings, goal=blend.goal
            )
        except Diverged as error:
            raise SearchFailed(f"{name} could not be fitted to this data. {error}") from error
        parts[name] = dataclasses.replace(part, predictor=fitted)
    return Blend(parts=parts, goal=blend.goal, target=TargetScale.fit(panel, cases))


def _calibrated(blend: Blend, old: Intervals, panel: Panel, cases: Cases) -> Intervals:
    """From a blend that is fitted to the earlier cases, and its errors on the later ones."""
    cut = int(np.quantile(cases.origins, 1 - _HELD_OUT_SHARE))
    train, held_out = cases.within(0, cut), cases.within(cut, len(panel.time))
    if len(train) < LEAST_TRAINING_WINDOWS or len(held_out) < LEAST_SCORED_WINDOWS:
        raise InputError(
            f"Too few rows for a horizon of {panel.horizon}: the intervals cannot be calibrated. "
            "Give the whole history."
        )
    # A series that begins after the cut is unknown to the rehearsal, and its errors say nothing.
    seen = np.bincount(train.series, minlength=len(panel.names)) >= LEAST_TRAINING_WINDOWS
    held_out = held_out[seen[held_out.series]] if seen[held_out.series].any() else held_out
    if len(at_issue_times := panel.at_issue_times(held_out)) >= LEAST_SCORED_WINDOWS:
        held_out = at_issue_times
    held_out = held_out.thinned(_MOST_SCORED_VALUES // len(cases.leads))
    forecast = _refitted(blend, panel, train).predict(panel, held_out)
    target = TargetScale.fit(panel, cases)
    return Intervals.fit(forecast, panel, held_out, target, level=old.level, levels=old.levels)


def _old_scores(blend: Blend, intervals: Intervals, panel: Panel) -> tuple[int, dict[str, Scores]]:
    """How many forecasts the old forecaster was not fitted to, and how it did on them."""
    first = np.searchsorted(panel.time, intervals.fitted_until or panel.time[0], side="right")
    cases = panel.at_issue_times(panel.scorable(panel.issuable))
    cases = cases.within(max(int(first), blend.history), len(panel.time))
    cases = cases.thinned(_MOST_SCORED_VALUES // len(cases.leads))
    if not len(cases):
        return 0, {}
    result = finished_forecast(blend, intervals, panel, cases)
    capacity = panel.preparation.config.capacity or np.nan_to_num(np.abs(panel.target)).max(axis=1)
    capacities = np.broadcast_to(capacity, len(panel.names))
    actuals = Actuals.at(panel, cases, capacity=capacities, levels=intervals.levels)
    ours = score(result.forecast, actuals) | {"coverage": result.coverage(panel.truth(cases))}
    persistence = score(Forecast(blend.target.latest(panel, cases)), actuals)
    return len(cases), {"forecaster": ours, "persistence": persistence}
