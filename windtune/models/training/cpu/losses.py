"""A batch's loss, and its gradient by the network's outputs."""

import numpy as np

from windtune.models.networks.blueprint import QUANTILE_STEPS
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS
from windtune.models.training.cpu import compiled
from windtune.models.training.engine import Targets

_LEVELS = np.array(ANCHORS, "f4")
_FROM_STEPS = np.vstack([np.ones(len(ANCHORS)), QUANTILE_STEPS]).astype("f4")  # the median first
_LARGEST = 60.0  # exp is still finite here, and softplus has long been the identity


def loss_and_gradient(name: str, outputs: Floats, targets: Targets) -> tuple[float, Floats]:
    """``outputs`` are (leads, outputs, batch), and ``targets`` (leads, batch)."""
    if name == "pinball":
        return _pinball(outputs, targets)
    held = np.minimum(np.maximum(outputs[:, 0], targets.low), targets.high)
    errors = held - targets.truth
    slope = (errors if name == "mse" else np.sign(errors)) * targets.share
    free = slope * (held == outputs[:, 0]) * (2 if name == "mse" else 1)
    return float(np.vdot(slope, errors)), free[:, None]


def _pinball(outputs: Floats, targets: Targets) -> tuple[float, Floats]:
    """The outputs are a median and, through softplus, the steps between quantiles."""
    grown = np.exp(np.clip(outputs, -_LARGEST, _LARGEST))
    total = 1 + grown
    steps, steps_slope = np.maximum(np.log(total), outputs), grown / total
    steps[:, 0], steps_slope[:, 0] = outputs[:, 0], 1
    quantiles, losses = _FROM_STEPS.T @ steps, np.zeros_like(targets.truth)
    by_quantiles = np.empty_like(quantiles)
    _pinball_slopes(quantiles, *targets, losses, by_quantiles)
    return float(losses.sum()), (_FROM_STEPS @ by_quantiles) * steps_slope


@compiled
def _pinball_slopes(
    quantiles: Floats,
    truth: Floats,
    share: Floats,
    low: Floats,
    high: Floats,
    losses: Floats,
    slopes: Floats,
) -> None:
    """Adds each target's weighted loss to ``losses``, and fills ``slopes``."""
    leads, levels, batch = quantiles.shape
    each = np.float32(1 / levels)
    for lead in range(leads):
        for place in range(levels):
            level = _LEVELS[place]
            for k in range(batch):
                value = quantiles[lead, place, k]
                held = min(max(value, low[lead, k]), high[lead, k])
                error = held - truth[lead, k]
                slope = (np.float32(error > 0) - level) * share[lead, k] * each
                losses[lead, k] += slope * error
                slopes[lead, place, k] = slope * np.float32(held == value)
