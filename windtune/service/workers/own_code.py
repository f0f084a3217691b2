"""Tries the users' code in a worker, before an experiment is stored."""

import inspect

from windtune.data.dataset import Dataset
from windtune.errors import InputError
from windtune.runtime import user_code
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.pruners import create_pruner


def check(experiment: Experiment, dataset: Dataset | None) -> None:
    """Raise `InputError` for a mistake in the code that shows without any training."""
    search = experiment.search
    for label in search.labels:
        if user_code.is_reference(search.name_of(label)):
            experiment.sampler(label, 0)
    create_pruner(search.pruner)
    if user_code.is_reference(experiment.objective):
        _require_function(str(experiment.objective), "trial")
    for name in search.callbacks or ():
        _require_function(name, "study", "trial")
    if user_code.is_reference(experiment.metric):
        _require_function(experiment.metric, "actual", "forecast")
    for name in filter(user_code.is_reference, experiment.model.networks):
        _require_function(name, "trial", "shape")
    if experiment.model.transform:
        _require_function(experiment.model.transform, "trial")
    if dataset is not None and experiment.model.has_own_code:
        from windtune.objectives import own_code as model_code  # which loads Keras

        model_code.check(experiment, dataset)


def _require_function(reference: str, *arguments: str) -> None:
    found = user_code.load(reference)
    try:
        inspect.signature(found).bind(*arguments)
    except TypeError:
        raise InputError(
            f"{user_code.defined_at(reference)} is not a function of ({', '.join(arguments)})."
        ) from None
    except ValueError:  # compiled code has no signature
        pass
