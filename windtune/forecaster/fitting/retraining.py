"""Fits a saved forecaster's members to new data for `update`, on all cores or on one GPU."""

import contextlib
import functools
import logging
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import as_completed
from dataclasses import dataclass
from typing import Any, NamedTuple

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.errors import InputError, SearchFailed
from windtune.forecaster.fitting import refitting
from windtune.forecaster.fitting.refitting import FittedForecaster, Model
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.packing import SavedPart
from windtune.models.devices import training_on
from windtune.models.learner import Files, Goal
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.runtime import devices, processes
from windtune.runtime.pool import Pool
from windtune.runtime.user_code import Plugins

log = logging.getLogger("windtune")


@dataclass(frozen=True, kw_only=True)
class Machine:
    """Where the fits run, and whose code they may import, as `windtune.update` is told."""

    workers: int | None
    gpus: str | None
    plugins: Plugins


class _Fit(NamedTuple):
    """One of a member's two fits."""

    member: str
    is_for_calibration: bool

    def __str__(self) -> str:
        return f"{self.member} without the latest data" if self.is_for_calibration else self.member


def retrained(
    blend: Blend, intervals: Intervals, panel: Panel, cases: Cases, machine: Machine
) -> FittedForecaster:
    """A forecaster with the same members, settings, weights and options, fitted to ``cases``.

    Raises:
        InputError: The cases are too few, or a network cannot be exported.
        SearchFailed: A training diverged, or its process died.
    """
    fold = refitting.calibration_fold(panel, cases)
    if fold is None:
        raise InputError(
            f"Too few rows for a horizon of {panel.horizon}: the intervals cannot be calibrated. "
            "Give the whole history."
        )
    networks = [
        n for n, part in blend.parts.items() if isinstance(part.predictor, NetworkPredictor)
    ]
    jobs: dict[_Fit, Callable[[], Any]] = {}
    # Networks take longest, so they go first, and the processes end together.
    for name in sorted(blend.parts, key=lambda name: name not in networks):
        part = blend.parts[name]
        model = Model(learner=part.learner, settings=part.predictor.settings)
        jobs[_Fit(name, False)] = functools.partial(_saved, model, panel, cases, blend.goal)
        jobs[_Fit(name, True)] = functools.partial(model.held_out_forecast, panel, fold, blend.goal)

    log.info("Fitting %s, each twice.", ", ".join(blend.parts))
    results = {}
    with contextlib.closing(_as_they_end(jobs, machine, has_networks=bool(networks))) as ended:
        for fit, result in ended:
            results[fit] = result
            log.info("Fitted %s (%d of %d).", fit, len(results), len(jobs))

    weights = {name: part.weight for name, part in blend.parts.items()}
    forecasts = {name: results[_Fit(name, True)] for name in weights}
    return FittedForecaster(
        panel=panel,
        cases=cases,
        parts={
            name: SavedPart(part.learner, part.weight, results[_Fit(name, False)])
            for name, part in blend.parts.items()
        },
        goal=blend.goal,
        intervals=refitting.calibrate(intervals, panel, fold, forecasts, weights),
    )


def _saved(model: Model, panel: Panel, cases: Cases, goal: Goal) -> Files:
    return refitting.exported(model.fit(panel, cases, goal), panel, cases)


def _result_of(fit: _Fit, job: Callable[[], Any], plugins: Plugins) -> Any:
    try:
        with plugins.active():
            return job()
    except Diverged as error:
        raise SearchFailed(f"{fit.member} could not be fitted to this data. {error}") from error


def _as_they_end(
    jobs: Mapping[_Fit, Callable[[], Any]], machine: Machine, *, has_networks: bool
) -> Generator[tuple[_Fit, Any], None, None]:
    """Each fit with its result, from a process for each core, or else from this process."""
    calls = {
        fit: functools.partial(_result_of, fit, job, machine.plugins) for fit, job in jobs.items()
    }
    size = min(len(devices.plan(machine.workers, "none", 1)), len(jobs))
    if size == 1 or (has_networks and devices.chosen_gpus(machine.gpus)):
        with training_on(machine.gpus) if has_networks else contextlib.nullcontext():
            for fit, call in calls.items():
                yield fit, call()
        return
    preload = [__name__, processes.TRAINING_LIBRARIES] if has_networks else [__name__]
    with Pool(size, preload=preload, runs_users_code=machine.plugins != Plugins()) as pool:
        futures = {pool.submit(call): fit for fit, call in calls.items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
