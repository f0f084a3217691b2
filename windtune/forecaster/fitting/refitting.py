"""Fits each member of a blend to new data, on all cores or on one GPU."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future, as_completed
from dataclasses import dataclass
from typing import Any, Self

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
from windtune.runtime import devices, starting
from windtune.runtime.gpus import chosen_gpus
from windtune.runtime.pool import Pool
from windtune.runtime.user_code import Plugins, check_allowed, is_reference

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


class Refit:
    """Fits a blend's members twice. Other processes begin as its block does; see `result`.

    Args:
        cases: What the members that are saved learn from.
        calibration: The cases that a second fit learns from, and those that it forecasts.
        workers, gpus: As in `windtune.update`.

    Raises:
        InputError: A network's code is not allowed.
    """

    def __init__(
        self,
        blend: Blend,
        panel: Panel,
        cases: Cases,
        calibration: tuple[Cases, Cases],
        *,
        workers: int | None,
        gpus: str | None,
        plugins: Plugins,
    ) -> None:
        self._parts, self._panel, self._calibration = blend.parts, panel, calibration
        self._gpus, self._plugins = gpus, plugins
        self._networks = [
            name for name, p in blend.parts.items() if isinstance(p.predictor, NetworkPredictor)
        ]
        self._jobs: dict[str, Callable[[], Any]] = {}
        # Networks take longest, so they go first, and the processes end together.
        for name in dict.fromkeys([*self._networks, *blend.parts]):
            learner, settings = blend.parts[name].learner, blend.parts[name].predictor.settings
            if is_reference(learner):
                with plugins.active():  # now, and not after loading the libraries
                    check_allowed(learner)
            member = _Member(
                name=name, learner=learner, settings=settings, goal=blend.goal, plugins=plugins
            )
            self._jobs[name] = functools.partial(member.saved, panel, cases)
            self._jobs[_FOR_CALIBRATION.format(name)] = functools.partial(
                member.forecast, panel, *calibration
            )
        self._size = min(len(devices.plan(workers, "none", 1)), len(self._jobs))
        self._stack = contextlib.ExitStack()
        self._futures: dict[Future[Any], str] = {}

    def __enter__(self) -> Self:
        log.info("Fitting %s, each twice.", ", ".join(self._parts))
        if self._size > 1 and not (self._networks and chosen_gpus(self._gpus)):
            preload = [__name__, *([starting.TRAINING_LIBRARIES] if self._networks else [])]
            pool = Pool(self._size, preload=preload, runs_users_code=self._plugins != Plugins())
            self._stack.enter_context(pool)
            self._futures = {pool.submit(job): name for name, job in self._jobs.items()}
        elif self._networks:
            self._stack.enter_context(training_on(self._gpus))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def result(self) -> tuple[dict[str, SavedPart], Forecast]:
        """The saved members, and the second fit's forecast, whose errors calibrate the intervals.

        Raises:
            InputError: A network cannot be exported.
            SearchFailed: A training diverged, or its process died.
        """
        results = {}
        for name, result in self._as_they_end():
            results[name] = result
            log.info("Fitted %s (%d of %d).", name, len(results), len(self._jobs))
        parts, (train, held_out) = self._parts, self._calibration
        forecasts = {name: results[_FOR_CALIBRATION.format(name)] for name in parts}
        mean = weighted_mean(forecasts, {name: part.weight for name, part in parts.items()})
        saved = {name: SavedPart(p.learner, p.weight, results[name]) for name, p in parts.items()}
        return saved, TargetScale.fit(self._panel, train).held(mean, held_out)

    def _as_they_end(self) -> Iterator[tuple[str, Any]]:
        if self._futures:
            return ((self._futures[done], done.result()) for done in as_completed(self._futures))
        return ((name, job()) for name, job in self._jobs.items())
