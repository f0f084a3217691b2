"""Fits each member of a blend to new data, on all cores or on one GPU."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable
from concurrent.futures import as_completed
from dataclasses import dataclass
from typing import Any

from windtune._gpus import chosen_gpus
from windtune._plugins import Plugins, check_allowed, is_reference
from windtune._processes import devices, starting
from windtune._processes.pool import Pool
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.errors import SearchFailed
from windtune.forecaster.serving.blend import Blend, weighted_mean
from windtune.forecaster.serving.folder import SavedPart
from windtune.models.devices import training_on
from windtune.models.learner import Files, Goal, Hyperparameters, Predictor
from windtune.models.learners import learner_named
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale

log = logging.getLogger("windtune")

_FOR_CALIBRATION = "{} without the latest data"


@dataclass(frozen=True, kw_only=True)
class _Member:
    """All that another process needs to fit one member."""

    name: str
    learner: str
    settings: Hyperparameters
    goal: Goal
    plugins: Plugins

    def saved(self, panel: Panel, cases: Cases) -> Files:
        with self.plugins.active():
            return self._fitted(panel, cases).for_serving(panel, cases).save()

    def forecast(self, panel: Panel, train: Cases, held_out: Cases) -> Forecast:
        with self.plugins.active():
            return self._fitted(panel, train).predict(panel, held_out)

    def _fitted(self, panel: Panel, cases: Cases) -> Predictor:
        try:
            return learner_named(self.learner).fit(panel, cases, self.settings, goal=self.goal)
        except Diverged as error:
            raise SearchFailed(f"{self.name} could not be fitted to this data. {error}") from error


def refit(
    blend: Blend,
    panel: Panel,
    cases: Cases,
    calibration: tuple[Cases, Cases],
    *,
    workers: int | None,
    gpus: str | None,
    plugins: Plugins,
) -> tuple[dict[str, SavedPart], Forecast]:
    """The members fitted to ``cases``, and a forecast whose errors can calibrate the intervals.

    Args:
        calibration: The cases that a second fit learns from, and those that it forecasts.
        workers, gpus: As in `windtune.update`.

    Raises:
        InputError: A network's code is not allowed, or cannot be exported.
        SearchFailed: A training diverged, or its process died.
    """
    networks = [
        n for n, part in blend.parts.items() if isinstance(part.predictor, NetworkPredictor)
    ]
    for reference in filter(is_reference, (blend.parts[name].learner for name in networks)):
        with plugins.active():  # now, and not after loading the libraries
            check_allowed(reference)
    jobs: dict[str, Callable[[], Any]] = {}
    # Networks take longest, so they go first, and the processes end together.
    for name in dict.fromkeys([*networks, *blend.parts]):
        part = blend.parts[name]
        member = _Member(
            name=name,
            learner=part.learner,
            settings=part.predictor.settings,
            goal=blend.goal,
            plugins=plugins,
        )
        jobs[name] = functools.partial(member.saved, panel, cases)
        jobs[_FOR_CALIBRATION.format(name)] = functools.partial(
            member.forecast, panel, *calibration
        )

    results, start = {}, time.monotonic()
    with contextlib.ExitStack() as stack:
        size = min(len(devices.plan(workers, "none", 1)), len(jobs))
        if size > 1 and not (networks and chosen_gpus(gpus)):
            preload = [__name__, *([starting.TRAINING_LIBRARIES] if networks else [])]
            pool = stack.enter_context(
                Pool(size, preload=preload, runs_users_code=plugins != Plugins())
            )
            futures = {pool.submit(job): name for name, job in jobs.items()}
            done = ((futures[future], future.result()) for future in as_completed(futures))
        else:
            stack.enter_context(training_on(gpus) if networks else contextlib.nullcontext())
            done = ((name, job()) for name, job in jobs.items())
        for name, result in done:
            results[name], seconds = result, time.monotonic() - start
            log.info("Fitted %s (%d of %d, after %.0f s).", name, len(results), len(jobs), seconds)

    train, held_out = calibration
    forecasts = {name: results[_FOR_CALIBRATION.format(name)] for name in blend.parts}
    mean = weighted_mean(forecasts, {name: part.weight for name, part in blend.parts.items()})
    saved = {n: SavedPart(part.learner, part.weight, results[n]) for n, part in blend.parts.items()}
    return saved, TargetScale.fit(panel, train).held(mean, held_out)
