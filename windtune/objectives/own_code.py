"""A user's network and transform in a search: their parameters, and the checks before it."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from windtune.data.dataset import Dataset
from windtune.errors import InputError, unknown_name
from windtune.models.backends import backend_name
from windtune.models.features.transform import function_of_the_past
from windtune.models.keras_layers import layers_of
from windtune.models.learner import Hyperparameters
from windtune.models.learners.network import NetworkLearner
from windtune.models.networks import custom, network_named
from windtune.models.networks.custom import NetworkShape
from windtune.models.own_code import PARAMS, OwnTrial, refusal
from windtune.models.training.methods import RATE_SETTINGS, compiled_optimizer
from windtune.objectives.space import SearchSpace
from windtune.objectives.task import ForecastTask
from windtune.runtime import user_code

if TYPE_CHECKING:
    from optuna.trial import BaseTrial

_WINDOWS_TO_CHECK = 8
_DRAWS_BEFORE_A_SEARCH = 5  # settings may fail by design, so one failure proves nothing
_DRAWS_TO_FIND_A_PARAMETER = 60  # which miss a branch that one trial in ten takes once in 500

_export_errors: dict[Hashable, str | None] = {}
"""Why each kind of model that this process has met cannot be exported, or None if it can."""


class Drawn(NamedTuple):
    """A trial's settings.

    Attributes:
        model: The user's untrained network, if it is theirs.
        suggested: The names of the parameters that their code has asked for.
    """

    settings: dict[str, Any]
    model: Any = None
    suggested: frozenset[str] = frozenset()


def draw(
    space: SearchSpace, trial: BaseTrial, dataset: Dataset, shape: NetworkShape | None = None
) -> Drawn:
    """Suggest all of a trial's settings. The user's functions are called to suggest their own.

    Args:
        shape: Stands in for the network's true shape, which may take the transform long to give.
    """
    settings = space.suggest(trial)
    network = settings["network"]
    if not space.has_own_code(network):
        return Drawn(settings)
    own = OwnTrial(functools.partial(space.suggest_own, trial, network), trial)
    if "transform" in settings:
        function_of_the_past(settings["transform"], own)
    model = None
    if user_code.is_reference(network):
        shape = shape or network_shape(dataset, {**settings, PARAMS: own.params})
        model = custom.built(network, own, shape)
        if compiled_optimizer(settings, model) is None:
            settings |= space.suggest_rates(trial, network)
    settings[PARAMS] = space.fixed_own(network) | own.params
    return Drawn(settings, model, frozenset(own.params))


def network_shape(dataset: Dataset, settings: Hyperparameters) -> NetworkShape:
    """What a network with these settings takes in and must give."""
    learner = NetworkLearner(network_named(settings["network"]))
    return learner.shape(dataset.panel, dataset.trial_folds[0].train, settings)


def require_exportable(drawn: Drawn) -> None:
    """Raise `InputError` now if the forecaster could not be made of the user's model later.

    Exporting takes seconds, so it is tried once for each set of layers and of named choices.
    """
    if drawn.model is None:
        return
    from windtune.models.training.export import checked_onnx, keras_file

    reference = drawn.settings["network"]
    params = drawn.settings[PARAMS]
    layers = frozenset(type(layer) for layer in layers_of(drawn.model))
    choices = frozenset(item for item in params.items() if isinstance(item[1], str | bool))
    kind = user_code.load(reference), layers, choices
    if kind not in _export_errors:
        size = _WINDOWS_TO_CHECK, *drawn.model.input_shape[1:]
        windows = np.random.default_rng(0).normal(size=size).astype("f4")
        try:
            if backend_name() == "tensorflow":  # on JAX, a network can be served without an export
                checked_onnx(drawn.model, windows, reference)
            keras_file(drawn.model, reference)
            _export_errors[kind] = None
        except InputError as error:
            _export_errors[kind] = str(error)
    if message := _export_errors[kind]:
        raise InputError(message)


def check(task: ForecastTask, dataset: Dataset, *, export: bool = True) -> None:
    """Raise `InputError` for a fault of the user's network or transform that needs no training.

    That includes a key of ``[space]`` or ``[ablations]`` that would change nothing.

    Args:
        export: Whether the network must also be one that can be saved.
    """
    space = task.search_space(dataset)
    unfound = task.own_names()
    suggested: set[str] = set()
    for network in filter(space.has_own_code, space.networks):
        draws = _Draws(space, dataset, network)
        if (first := draws.first_usable(export=export)) is None:
            return
        needs_rates = _given_rates(task, first)
        found = draws.parameters(wanted=unfound | needs_rates)
        if idle := sorted(needs_rates - found):
            reason = (
                f"compiles its own optimizer, so {idle[0]} in [space] or [ablations] would change "
                'nothing. Suggest it in your code, or name an optimizer there, such as "adam".'
            )
            raise refusal("network", network, reason)
        _require_usable_loss(task, first)
        _require_usable_ablations(task, first, dataset)
        unfound -= found
        suggested |= found
    if unfound:
        known = [*space.setting_names, *sorted(suggested)]
        raise unknown_name("setting, or parameter of your code,", min(unfound), known)


def _given_rates(task: ForecastTask, drawn: Drawn) -> set[str]:
    """The settings of an optimiser that are given, although the model's own takes their place."""
    if drawn.model is None or compiled_optimizer(drawn.settings, drawn.model) is None:
        return set()
    space = task.search_space()
    network = drawn.settings["network"]
    given: set[str] = set()
    if not space.is_searched(network, "optimizer"):
        given |= space.changed_rates(network).keys()
    for changes in task.ablations.values():
        if "optimizer" not in changes:
            given |= changes.keys() & RATE_SETTINGS
    return given


def _require_usable_loss(task: ForecastTask, drawn: Drawn) -> None:
    compiled = drawn.model and custom.compiled_within(drawn.model)
    if task.metric == "pinball" and compiled and compiled.loss is not None:
        reason = "compiles a loss, but the metric pinball needs windtune's. Compile without one."
        raise refusal("network", drawn.settings["network"], reason)


def _require_usable_ablations(task: ForecastTask, drawn: Drawn, dataset: Dataset) -> None:
    """A value that the code cannot take should not be found only after the whole search."""
    import optuna

    for name in task.ablations:
        settings = task.ablated(drawn.settings, name)
        try:
            shape = network_shape(dataset, settings)
            if drawn.model is not None:
                custom.built(settings["network"], OwnTrial.replaying(settings[PARAMS]), shape)
        except optuna.TrialPruned:
            continue
        except InputError as error:
            raise InputError(f"The ablation {name!r}: {error}") from None


class _Draws:
    """Random trials of the user's code, with one network's usual inputs and longest lookback."""

    def __init__(self, space: SearchSpace, dataset: Dataset, network: str) -> None:
        self._space = space
        self._dataset = dataset
        self._usual = space.first_trial({"network": network, "lookback": space.longest_history()})
        self._study = quiet_study()
        self._suggested: set[str] = set()
        self._shape: NetworkShape | None = None

    def _next(self) -> Drawn:
        self._study.enqueue_trial(self._usual)
        drawn = draw(self._space, self._study.ask(), self._dataset, self._shape)
        self._suggested |= drawn.suggested
        return drawn

    def first_usable(self, *, export: bool) -> Drawn | None:
        """None if the code prunes a trial. If a few draws all fail, the first error is raised."""
        import optuna

        errors = []
        for _ in range(_DRAWS_BEFORE_A_SEARCH):
            try:
                drawn = self._next()
                shape = network_shape(self._dataset, drawn.settings)  # which runs the transform
                if export:
                    require_exportable(drawn)
            except optuna.TrialPruned:
                return None
            except InputError as error:
                errors.append(error)
            else:
                self._shape = shape
                return drawn
        raise errors[0]

    def parameters(self, *, wanted: set[str]) -> set[str]:
        """The names that the code suggests. It is run until it has suggested all ``wanted``."""
        import optuna

        for _ in range(_DRAWS_TO_FIND_A_PARAMETER):
            if wanted <= self._suggested:
                break
            with contextlib.suppress(InputError, optuna.TrialPruned):
                self._next()
        return self._suggested


def quiet_study() -> Any:
    """A study in memory, with seeded random settings. Optuna does not announce it."""
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        return optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    finally:
        optuna.logging.set_verbosity(verbosity)
