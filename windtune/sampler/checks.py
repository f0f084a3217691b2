"""The checks that a sampler must pass to be used in an experiment."""

import functools
import json
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import optuna
from optuna.samplers import BaseSampler
from optuna.storages.journal import BaseJournalBackend
from optuna.trial import Trial, TrialState

from windtune.sampler.base import MetaheuristicSampler
from windtune.sampler.registry import create_sampler

Make = Callable[..., BaseSampler]

_TRIALS = 24  # past the start-up trials of Optuna's samplers, and several generations of a swarm
_WORKERS = 3


def check_sampler(sampler: str | Callable[..., BaseSampler], **options: Any) -> None:
    """Run small studies that show whether a sampler works correctly in an experiment.

    They check that it follows its seed and the study's direction, that workers and running
    trials do not repeat each other, and that it copes with every kind of parameter and with
    failed, pruned and enqueued trials. A `MetaheuristicSampler` must also continue after a
    restart as if there had been none. How well it searches is not checked.

    Args:
        sampler: A sampler's class, a function that returns a sampler, or a name, as for
            `create_sampler`.
        **options: The arguments for that class or function.

    Raises:
        AssertionError: Some checks failed. The message lists them all, and its cause is the first
            exception that the sampler raised, if it raised any.
        InputError: The sampler cannot be made.

    >>> import optuna
    >>> check_sampler(optuna.samplers.RandomSampler)
    """
    make = functools.partial(create_sampler, sampler, n_trials=_TRIALS, seed=0, **options)
    make()
    failures = []
    errors = []
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        for requirement, holds in _CHECKS.items():
            try:
                if not holds(make):
                    failures.append(requirement)
            except Exception as error:
                failures.append(f"{requirement} It raised {type(error).__name__}: {error}")
                errors.append(error)
    finally:
        optuna.logging.set_verbosity(verbosity)
    if failures:
        heading = f"{getattr(sampler, '__name__', sampler)} failed these checks:"
        raise AssertionError("\n- ".join([heading, *failures])) from next(iter(errors), None)


class _JsonLog(BaseJournalBackend):
    """A storage that keeps only what JSON can hold, as a database does."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def read_logs(self, log_number_from: int) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self._lines[log_number_from:]]

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        self._lines += map(json.dumps, logs)


def _bowl(trial: Trial) -> float:
    x = trial.suggest_float("x", -10, 10)
    y = trial.suggest_float("y", -10, 10)
    return (x - 4) ** 2 + (y + 3) ** 2


def _mixed(trial: Trial) -> float:
    cost = math.log10(trial.suggest_float("rate", 1e-5, 1, log=True) / 1e-2) ** 2
    cost += abs(trial.suggest_int("width", 4, 256, log=True) - 40) / 50
    cost += abs(trial.suggest_float("share", 0, 1, step=0.25) - 0.75)
    cost += trial.suggest_int("fixed", 3, 3)
    if trial.suggest_categorical("kind", ["plain", None, "deep"]) == "deep":
        return cost + abs(trial.suggest_int("depth", 2, 10, step=2) - 6) / 10
    return cost + 2


def _searched(
    sampler: BaseSampler,
    objective: Callable[[Trial], float] = _bowl,
    direction: Literal["minimize", "maximize"] = "minimize",
) -> optuna.Study:
    study = optuna.create_study(sampler=sampler, direction=direction)
    study.optimize(objective, _TRIALS)
    return study


def _shared(make: Make, objective: Callable[[Trial], float]) -> optuna.Study:
    """A study in which several workers, each with a sampler of its own, take turns."""
    storage = optuna.storages.JournalStorage(_JsonLog())
    workers = [
        optuna.create_study(storage=storage, study_name="s", sampler=make(), load_if_exists=True)
        for _ in range(_WORKERS)
    ]
    for number in range(_TRIALS):
        workers[number % _WORKERS].optimize(objective, 1)
    return workers[0]


def _points(study: optuna.Study) -> list[tuple[tuple[str, Any], ...]]:
    return [tuple(sorted(trial.params.items())) for trial in study.trials]


def _repeats(study: optuna.Study) -> int:
    return len(study.trials) - len(set(_points(study)))


def _follows_its_seed(make: Make) -> bool:
    first, again, other = (_points(_searched(make(seed=seed))) for seed in (0, 0, 1))
    return first == again != other


def _follows_the_direction(make: Make) -> bool:
    """On average it comes about as close when maximising the mirror image of a function."""
    low = _searched(make())
    high = _searched(make(), lambda trial: -_bowl(trial), "maximize")
    low_cost, high_cost = (
        np.median([abs(trial.values[0]) for trial in study.trials[_TRIALS // 2 :]])
        for study in (low, high)
    )
    typical = 75  # the bowl's median over its whole range
    return bool(high_cost < max(2 * low_cost, typical))


def _stays_in_range(make: Make) -> bool:
    return all(
        kind._contains(kind.to_internal_repr(trial.params[name]))
        for trial in _searched(make(), _mixed).trials
        for name, kind in trial.distributions.items()
    )


def _workers_differ(make: Make) -> bool:
    """A genetic algorithm may copy a parent now and then, so one worker's repeats are allowed."""
    return _repeats(_shared(make, _bowl)) <= _repeats(_searched(make())) + _TRIALS // 6


def _trials_in_flight_differ(make: Make) -> bool:
    study = optuna.create_study(sampler=make())
    for _ in range(_TRIALS // _WORKERS):
        batch = [study.ask() for _ in range(_WORKERS)]
        for trial, value in [(trial, _bowl(trial)) for trial in batch]:
            study.tell(trial, value)
    return _repeats(study) <= _repeats(_searched(make())) + _TRIALS // 6


def _survives_bad_trials(make: Make) -> bool:
    study = optuna.create_study(sampler=make())
    study.enqueue_trial({"x": -9.0})
    for number in range(_TRIALS):
        trial = study.ask()
        value = _bowl(trial)
        if number % 4 == 0:
            study.tell(trial, state=TrialState.FAIL)
        elif number % 4 == 1:
            trial.report(value, step=1)
            study.tell(trial, state=TrialState.PRUNED)
        else:
            study.tell(trial, value)
    return study.trials[0].params["x"] == -9.0


def _keeps_no_state(make: Make) -> bool:
    if not isinstance(make(), MetaheuristicSampler):
        return True
    return _points(_shared(make, _mixed)) == _points(_searched(make(), _mixed))


_CHECKS: dict[str, Callable[[Make], bool]] = {
    "The same seed must give the same trials, and another seed others.": _follows_its_seed,
    "It must maximise when the study's direction says so.": _follows_the_direction,
    "It must give valid values for log, integer, stepped, categorical and conditional "
    "parameters.": _stays_in_range,
    "Several workers must not propose the same points.": _workers_differ,
    "Trials that run at the same time must not get the same point.": _trials_in_flight_differ,
    "It must go on after failed, pruned and enqueued trials.": _survives_bad_trials,
    "A metaheuristic must keep no state on self, since the next trial may run in another "
    "worker.": _keeps_no_state,
}
