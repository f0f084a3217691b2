"""The learner of every network: it trains, validates, stops early and keeps the best epoch."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models.base_model import fit_base_model, settled
from windtune.models.devices import with_cpu_fallback
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.transform import Transform
from windtune.models.features.windows import Windows, windows_of
from windtune.models.learner import (
    Epoch,
    Goal,
    Hyperparameters,
    Learner,
    Validation,
    recency_weights,
)
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.models.networks import custom
from windtune.models.networks.base import COMMON_START, Network, Shape
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS
from windtune.models.scaling import TargetScale
from windtune.models.training.engine import TrainingSet
from windtune.runtime import deadline

if TYPE_CHECKING:
    from windtune.models.training.trainer import Trainer

TRAINING_DEFAULTS = {"epochs": 20, "patience": 3, "average_weights": True, "seed": 0}
# With fewer windows an epoch is too few steps, and more gain too little for their time.
_WINDOWS_PER_EPOCH = (3000, 10_000)
_MAX_CASES_AT_ONCE = 100_000  # a fleet has millions, whose temporary arrays would take gigabytes
_CHECKS_IN_A_CYCLE = 5  # a cycle cannot stop early, so it is validated only for the pruner's sake


class Diverged(ArithmeticError):
    """A training's loss or score stopped being finite.

    Pass it to ``study.optimize`` as ``catch``, so that such a trial fails and the search goes on.

    >>> issubclass(Diverged, ArithmeticError)
    True
    """


class NetworkLearner(Learner):
    """Fits one kind of network. Beside its space, it takes the settings in `TRAINING_DEFAULTS`."""

    predictor = NetworkPredictor

    def __init__(self, network: Network) -> None:
        self._network = network
        self.space = {**network.common_space, **network.space}
        first = {name: _first(entry) for name, entry in self.space.items()}
        common = {name: value for name, value in COMMON_START.items() if name in self.space}
        self.start = {**first, **common, **network.start, **TRAINING_DEFAULTS}
        self.portfolio = network.portfolio

    def shape(self, panel: Panel, cases: Cases, settings: Hyperparameters) -> custom.NetworkShape:
        """What the network takes in and must give, if it is fitted to ``cases``."""
        shape = _shape(self._windows(panel, cases, settings), panel, settings)
        return custom.public_shape(shape, self._network.history(settings))

    def _windows(self, panel: Panel, cases: Cases, settings: Hyperparameters) -> Windows:
        sequence = self._network.sequence_readout
        curve = sequence and settings["path"] == "linear"  # the papers' networks keep their inputs
        inputs = Inputs.chosen(
            settings,
            panel,
            lead_steps=sequence,
            series=sequence,
            power_curve=curve,
            transformed=Transform.chosen(settings, self._network.history(settings)),
        )
        return windows_of(Features.fit(panel, cases, inputs), panel)

    def learn(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters,
        goal: Goal,
        validation: Validation | None,
    ) -> NetworkPredictor:
        from windtune.models.training.trainer import Trainer

        sequence = self._network.sequence_readout
        windows = self._windows(panel, cases, settings)
        target = TargetScale.fit(panel, cases)
        base_model = fit_base_model(windows, panel, cases, target, settings, validation)
        start = base_model.forecast(windows, cases)
        sample = cases.thinned(_MAX_CASES_AT_ONCE)
        left = target.scaled(panel.truth(sample), sample) - start[sample.places_in(cases)]
        has_base_model = bool(base_model.kernel.any())
        gain = 1.0
        if has_base_model or sequence:
            # What a base model leaves is small, and is learned best at a size of about 1.
            gain = float(np.nanstd(left)) or 1.0
        untrained = NetworkPredictor(
            settings={**settings, "network": self._network.name, **settled(base_model)},
            goal=goal,
            target=target,
            features=windows.features,
            shape=_shape(windows, panel, settings),
            base_model=base_model,
            gain=gain,
            weights=np.empty(0),
        )
        training_set = _training_set(untrained, panel, cases, start)
        untrained = untrained.model_copy(
            update={"settings": _same_total_decay(untrained.settings, training_set.per_epoch)}
        )

        def train() -> NetworkPredictor:
            trainer = Trainer(untrained.blueprint, windows, training_set, zero_head=has_base_model)
            model = untrained.model_copy(update={"evaluator": trainer.evaluator})
            if validation is None:
                return _trained(trainer, model)
            return _validated(
                trainer, model, validation, base_model.forecast(windows, validation.cases)
            )

        return with_cpu_fallback(train)


def _first(entry: object) -> object:
    """A fixed entry's value, or a searched one's first choice or lower end."""
    if not isinstance(entry, dict):
        return entry
    return entry["choices"][0] if "choices" in entry else entry["low"]


def _same_total_decay(settings: Hyperparameters, epoch_windows: int) -> Hyperparameters:
    """Settings that were found on other cases, with the weight decay for epochs of this length.

    Decay acts at each step. Unchanged, it would bind a refit more tightly the more data it has.
    """
    before = settings.get("epoch_windows", epoch_windows)
    decay = settings["weight_decay"] * (before / epoch_windows)
    return {**settings, "weight_decay": decay, "epoch_windows": epoch_windows}


def _shape(windows: Windows, panel: Panel, settings: Hyperparameters) -> Shape:
    return Shape(
        features=windows.width,
        own=windows.features.own,
        leads=len(panel.plan.leads),
        outputs=len(ANCHORS) if settings["loss"] == "pinball" else 1,
        future_steps=windows.future,
        target_channel=0 if panel.plan.config.past_target else None,
        series=len(panel.names) if windows.features.inputs.series else 0,
        names=tuple(windows.features.channel_names),
    )


def _training_set(
    model: NetworkPredictor, panel: Panel, cases: Cases, start: Floats
) -> TrainingSet:
    """``start`` is the base model's forecast of ``cases``."""
    network = model.blueprint.network
    truth, low, high = np.empty((3, *cases.mask.shape), "f4")
    for first in range(0, len(cases), _MAX_CASES_AT_ONCE):
        part = slice(first, first + _MAX_CASES_AT_ONCE)
        truth[part], low[part], high[part] = _as_outputs(model, panel, cases[part], start[part])
    per_epoch = len(cases)
    if network.sequence_readout:
        least, most = _WINDOWS_PER_EPOCH
        once = np.clip(len(cases) // len(cases.leads), least, most * math.sqrt(len(panel.names)))
        per_epoch = min(int(once), len(cases))
    return TrainingSet(
        cases=cases,
        truth=truth,
        low=low,
        high=high,
        weights=recency_weights(panel, cases, model.settings["recency"]),
        per_epoch=math.ceil(model.settings["epoch_size"] * per_epoch),
        noisy=model.features.known_ahead_channels(),
        median=model.goal.median,
    )


def _as_outputs(
    model: NetworkPredictor, panel: Panel, cases: Cases, start: Floats
) -> tuple[Floats, Floats, Floats]:
    """The truth and its two limits, in the units of the network's outputs."""
    network = model.blueprint.network
    target = model.target
    truth = panel.truth(cases)

    def as_output(values: Floats) -> Floats:
        return (target.scaled(values, cases) - start) / model.gain

    low = np.full((len(cases), 1), -np.inf)
    high = np.full((len(cases), 1), np.inf)
    if network.sequence_readout or model.shape.outputs > 1:
        low = target.low[cases.series, None]
        high = target.high[cases.series, None]
    elif network.non_negative:
        low = np.zeros_like(low)
    # Where the truth is inside the range, a limit must not cut the gradient.
    return (
        np.nan_to_num(as_output(truth)),
        as_output(np.where(truth <= low, low, -np.inf)),
        as_output(np.where(truth >= high, high, np.inf)),
    )


def diverged(epoch: int) -> Diverged:
    return Diverged(
        f"The loss or the score was not finite in epoch {epoch}. "
        "A lower learning_rate or a clip_norm usually prevents that."
    )


def _trained(trainer: Trainer, model: NetworkPredictor) -> NetworkPredictor:
    """Train for all the epochs that there is time for, and keep the last."""
    losses = []
    for epoch in range(1, model.settings["epochs"] + 1):
        losses.append(trainer.run_epoch())
        if not np.isfinite(losses[-1]):
            raise diverged(epoch)
        if deadline.has_passed():
            break
    return model.model_copy(update={"weights": trainer.weights, "losses": {"training": losses}})


def epochs_between_validations(epochs: int, schedule: str) -> int:
    """A training is validated after its last epoch, and so many epochs apart before that."""
    return -(-epochs // _CHECKS_IN_A_CYCLE) if schedule == "one-cycle" else 1


def _validated(
    trainer: Trainer, model: NetworkPredictor, validation: Validation, start: Floats
) -> NetworkPredictor:
    """Train, and keep the best epoch; or the last, if the learning rate runs a cycle."""
    epochs = model.settings["epochs"]
    patience = model.settings["patience"]
    is_cycle = model.settings["schedule"] == "one-cycle"
    every = epochs_between_validations(epochs, model.settings["schedule"])
    losses: dict[str, list[float | None]] = {"training": [], "validation": []}
    best = Epoch(0, math.inf, False)
    weights = trainer.weights
    for number in range(1, epochs + 1):
        loss = trainer.run_epoch()
        losses["training"].append(loss)
        losses["validation"].append(None)
        is_out_of_time = deadline.has_passed()
        if np.isfinite(loss) and (epochs - number) % every and not is_out_of_time:
            continue
        outputs = trainer.evaluator.outputs(trainer.weights, validation.cases)
        cost = math.inf
        if np.isfinite(loss) and np.isfinite(outputs).all():
            cost = validation.cost(model.read_out(outputs, start, validation.cases))
        losses["validation"][-1] = cost
        if cost < best.cost or is_cycle:
            best = Epoch(number, cost, False)
            weights = trainer.weights
        is_last = is_out_of_time or number == epochs or 0 < patience <= number - best.number
        validation.watch(Epoch(number, cost, is_last))
        if cost == math.inf:
            raise diverged(number)
        if is_last:
            break
    settings = {**model.settings, "epochs": best.number}
    return model.model_copy(update={"settings": settings, "weights": weights, "losses": losses})
