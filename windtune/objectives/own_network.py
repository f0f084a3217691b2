"""A user's network in a search: the parameters that it suggests, and the checks on it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from windtune.errors import InputError
from windtune.models.devices import on_cpu
from windtune.models.keras_layers import layers_of
from windtune.models.networks import custom
from windtune.models.networks.custom import NetworkShape
from windtune.runtime import user_code

if TYPE_CHECKING:
    from optuna.trial import BaseTrial

_WINDOWS_TO_CHECK = 8
_DRAWS_BEFORE_A_SEARCH = 5  # settings may fail by design, so one failure proves nothing

_export_errors: dict[Hashable, str | None] = {}
"""Why each kind of model that this process has met cannot be exported, or None if it can."""


class NetworkTrial:
    """The trial that a user's network is given. It keeps that network's parameters apart.

    Args:
        trial: The search's trial, to which all else is passed on.
        stored_name: A parameter's name in ``trial``, where windtune's settings have theirs too.

    Attributes:
        params: What the network has suggested, by its own names.
    """

    def __init__(self, trial: BaseTrial, stored_name: Callable[[str], str]) -> None:
        self._trial, self._stored_name = trial, stored_name
        self.params: dict[str, Any] = {}

    def __getattr__(self, attribute: str) -> Any:
        found = getattr(self._trial, attribute)
        if not attribute.startswith("suggest_"):
            return found

        def suggest(name: str, *arguments: Any, **options: Any) -> Any:
            self.params[name] = found(self._stored_name(name), *arguments, **options)
            return self.params[name]

        return suggest


def built(reference: str, trial: Any, shape: NetworkShape) -> Any:
    """The untrained Keras model that the function ``reference`` builds for ``trial``."""
    from windtune.models._tensorflow import keras

    with on_cpu():
        window = keras.Input((shape.steps, shape.features))
        return keras.Model(window, custom.apply(reference, trial, window, shape, seed=0))


def require_exportable(reference: str, model: Any, params: dict[str, Any]) -> None:
    """Raise `InputError` now if the forecaster could not be made of this model later.

    Exporting takes seconds, so it is tried once for each set of layers and of named choices.
    """
    from windtune.models.training.export import checked_onnx, keras_file

    layers = frozenset(type(layer) for layer in layers_of(model))
    choices = frozenset(item for item in params.items() if isinstance(item[1], str | bool))
    if (kind := (user_code.load(reference), layers, choices)) not in _export_errors:
        windows = np.random.default_rng(0).normal(size=(_WINDOWS_TO_CHECK, *model.input_shape[1:]))
        try:
            checked_onnx(model, windows.astype("f4"), reference)
            keras_file(model, reference)
            _export_errors[kind] = None
        except InputError as error:
            _export_errors[kind] = str(error)
    if message := _export_errors[kind]:
        raise InputError(message)


def require_usable(reference: str, shape: NetworkShape) -> None:
    """Raise the first error if none of a few random settings gives a model that can be exported."""
    import optuna

    study, errors = quiet_study(), []
    for _ in range(_DRAWS_BEFORE_A_SEARCH):
        trial = study.ask()
        try:
            return require_exportable(reference, built(reference, trial, shape), trial.params)
        except optuna.TrialPruned:
            return None
        except InputError as error:
            errors.append(error)
    raise errors[0]


def quiet_study() -> Any:
    """A study in memory, with seeded random settings. Optuna does not announce it."""
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        return optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    finally:
        optuna.logging.set_verbosity(verbosity)
