"""SMAC3 as an Optuna sampler, for a study whose trials all have the same parameters."""

import tempfile
from pathlib import Path
from typing import Any

import ConfigSpace
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial
from smac import HyperparameterOptimizationFacade, Scenario
from smac.runhistory import TrialValue


def _hyperparameter(name: str, distribution: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return ConfigSpace.Categorical(name, distribution.choices)
    kind = ConfigSpace.Integer if isinstance(distribution, IntDistribution) else ConfigSpace.Float
    return kind(name, (distribution.low, distribution.high), log=distribution.log)


class SMACSampler(optuna.samplers.RandomSampler):
    """Its facade for hyperparameters, a random forest, with its defaults. No point is run twice."""

    def __init__(self, space: dict[str, BaseDistribution], n_trials: int, seed: int) -> None:
        super().__init__(seed)
        self._space, self._folder = space, tempfile.TemporaryDirectory()
        configurations = ConfigSpace.ConfigurationSpace(seed=seed)
        configurations.add([_hyperparameter(*item) for item in space.items()])
        scenario = Scenario(
            configurations,
            output_directory=Path(self._folder.name),
            deterministic=True,
            n_trials=n_trials,
            seed=seed,
        )
        self._smac = HyperparameterOptimizationFacade(scenario, logging_level=False)
        self._asked: dict[int, Any] = {}

    def infer_relative_search_space(self, *_: Any) -> dict[str, BaseDistribution]:
        return self._space

    def sample_relative(self, study: optuna.Study, trial: FrozenTrial, _: Any) -> dict[str, Any]:
        self._asked[trial.number] = asked = self._smac.ask()
        return dict(asked.config)

    def after_trial(self, study: optuna.Study, trial: FrozenTrial, _: Any, values: Any) -> None:
        self._smac.tell(self._asked.pop(trial.number), TrialValue(cost=values[0]), save=False)
