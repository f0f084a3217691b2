"""The models among which a final fit chooses, each fitted to the training period."""

import time
from collections.abc import Sequence

import numpy as np

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.candidates import Candidate, StoredForecasts, named
from windtune.forecaster.fitting.job_results import SEED, Fitted, Model
from windtune.forecaster.fitting.weighting import NETWORK
from windtune.models.learner import Goal, Hyperparameters, Predictor
from windtune.models.learners import TREES, learner_named
from windtune.models.learners.network import Diverged
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.learners.rivals import usable_rivals
from windtune.models.plain import Floats
from windtune.objectives.out_of_fold import OutOfFold
from windtune.objectives.scoring import HeldOut
from windtune.objectives.task import ForecastTask
from windtune.runtime import deadline

# There is no forecaster or report without these, so they are fitted even when time has run out.
_VITAL = ("network_1", "ridge", "rivals", "persistence", "mean", "climatology")


class Contenders:
    """The shortlisted trials, each learner with its usual settings, and the baselines.

    The arguments are those of `FinalFit`.

    Attributes:
        kinds: Each model's kind by its name: ``"network"``, or its learner's name.
        usual: The names of those that have their learner's usual settings.
    """

    def __init__(
        self,
        dataset: Dataset,
        task: ForecastTask,
        candidates: Sequence[Candidate],
        *,
        first_trial: Candidate | None,
        stored: StoredForecasts,
        is_limited: bool,
    ) -> None:
        self._dataset, self._panel, self._task = dataset, dataset.panel, task
        self._options, self._stored, self._is_limited = task.forecaster, stored, is_limited
        self._held_out = HeldOut(dataset, dataset.split.validation, task)
        self._out_of_fold = OutOfFold(dataset)
        tuned = task.learner_spaces(dataset)
        self._spaces = {NETWORK: task.search_space(dataset), **tuned}
        usual = [Candidate(space.first_trial(), 0, kind=kind) for kind, space in tuned.items()]
        usual += [first_trial] if first_trial else []
        self._trials = named([*candidates, *usual])
        untuned = [n for n in self._options.all_baselines if n not in (*tuned, "average")]
        untuned += ["rivals"] if usable_rivals(self._panel.plan) else []
        self.kinds = {name: trial.kind for name, trial in self._trials.items()}
        self.kinds |= {name: name for name in untuned}
        self.usual = [*(name for name, trial in self._trials.items() if trial in usual), *untuned]

    def urgency(self, name: str) -> tuple[bool, ...]:
        """A key for sorting jobs.

        The longest come first, so that workers end together. With a time limit, the vital ones do.
        """
        kind = self.kinds[name.partition(SEED)[0]]
        if self._is_limited:
            return name not in _VITAL, name not in TREES, name not in self.usual
        return kind != NETWORK, kind not in TREES

    def is_quick(self, name: str) -> bool:
        """Whether it is one of the baselines that take next to no time to fit."""
        return self.kinds.get(name) in _VITAL

    def networks(self) -> dict[str, Hyperparameters]:
        """Each network's settings, by its name."""
        trials = {name: trial for name, trial in self._trials.items() if trial.kind == NETWORK}
        return {name: self._spaces[NETWORK].settings(t.params) for name, t in trials.items()}

    def _is_kept(self, name: str) -> bool:
        """Whether the trial's own network serves, so that it need not be trained again."""
        return name in self._trials and bool(self._trials[name].model) and not self._options.epochs

    def _settings(self, name: str) -> tuple[str, Hyperparameters]:
        """A model's learner, and the settings to fit it with."""
        if name not in self._trials:
            return name, {}
        trial = self._trials[name]
        settings = self._spaces[trial.kind].settings(trial.params)
        if trial.kind != NETWORK:
            return settings.pop("network"), settings
        settings = {**self._task.with_training(settings, trial.seed)}
        settings["epochs"] = self._options.epochs or settings["epochs"]
        return settings["network"], settings

    def _on_training_period(self, name: str) -> Predictor:
        """The model as it is validated, with quantiles if the forecaster has them."""
        train, goal = self._dataset.split.train, self._task.forecast_goal
        if not self._is_kept(name):
            learner, settings = self._settings(name)
            return learner_named(learner).fit(
                self._panel, train, settings, goal=goal, validation=self._held_out.validation()
            )
        network = NetworkPredictor.load({".keras": self._trials[name].model or b""})
        network = network.model_copy(update={"goal": goal})
        return network.with_quantiles(self._panel, train) if goal.quantiles else network

    def _earlier_blocks(self, name: str) -> Floats | None:
        """A model's forecasts of the blocks before the validation period, if they are of use."""
        out_of_fold, (learner, settings) = self._out_of_fold, self._settings(name)
        is_slow_baseline = name not in (*self._trials, *_VITAL)
        if not len(out_of_fold.earlier) or self._task.metric == "pinball" or is_slow_baseline:
            return None
        if name in self._trials and (content := self._stored(self._trials[name])):
            return out_of_fold.from_bytes(content)[: len(out_of_fold.earlier)]
        if deadline.has_passed() or (self._is_limited and self.kinds[name] == NETWORK):
            return None
        goal, points = Goal(median=self._task.forecast_goal.median), []
        for fold, cases in zip(self._dataset.folds[:-1], out_of_fold.blocks, strict=False):
            validation = HeldOut(self._dataset, cases, self._task).validation()
            predictor = learner_named(learner).fit(
                self._panel, fold.train, settings, goal=goal, validation=validation
            )
            points.append(predictor.predict(self._panel, cases).point)
        return None if deadline.has_passed() else np.concatenate(points)

    def validate(self, name: str) -> Fitted | None:
        """The model's forecasts of the validation blocks. None if it diverged or had no time."""
        if deadline.has_passed() and name not in _VITAL:
            return None
        clock = time.perf_counter()
        try:
            predictor = self._on_training_period(name)
            if deadline.has_passed() and name not in _VITAL and not self._is_kept(name):
                return None  # since it was cut short
            earlier = self._earlier_blocks(name)
        except Diverged:
            return None
        return Fitted(
            model=Model(learner=self._settings(name)[0], settings=predictor.settings),
            forecast=predictor.predict(self._panel, self._held_out.cases),
            earlier=earlier,
            share_used=predictor.share_used,
            history=predictor.history,
            files={} if self._is_kept(name) else predictor.save(),
            seconds=time.perf_counter() - clock,
        )

    def predictor(self, name: str, fitted: Fitted) -> Predictor:
        """The model that `validate` fitted when it gave ``fitted``."""
        if not fitted.files:
            return self._on_training_period(name)
        return learner_named(fitted.model.learner).predictor.load(fitted.files)
