"""What the trainer hands to an engine, which runs whole epochs of one network.

Windows are gathered batch by batch and never stored. The weights travel as one flat vector, which
makes the optimiser a handful of operations however many layers there are.
"""

from typing import NamedTuple, Protocol

from windtune.arrays import Array
from windtune.models.plain import Floats

# These are Keras's defaults.
EPSILON = 1e-7
ADAM_MOMENTUM, ADAM_VELOCITY, RMSPROP_VELOCITY = 0.9, 0.999, 0.9


class Source(NamedTuple):
    """What all windows are made of: see `windtune.models.features.windows.Windows`."""

    steps: Floats
    offsets: Array
    """Of the past steps that every origin sees alike."""
    lead_channel: Floats
    transform_channels: Floats
    """(columns, channels), with a 1 where each column of a user's transform has its channel."""


class WindowIndex(NamedTuple):
    """Where each window's steps are."""

    origin: Array
    blank: Array
    """The step that stands for the time before the series begins."""
    tail: Array
    """The steps after those at `Source.offsets`."""
    transformed: Floats
    """(..., past steps, columns) of a user's transform, which differs from origin to origin."""


class Targets(NamedTuple):
    """For each window and lead, what the base model leaves to the network."""

    truth: Floats
    share: Floats
    """In its batch's loss: 0 if it was not measured, or only pads the last batch."""
    low: Floats
    high: Floats
    """Where the truth lies on a limit, that limit. A forecast beyond it is cut off: no error."""


class Rates(NamedTuple):
    learning_rate: Floats
    averaging: Floats
    """The share of a step in the running mean of the weights. Each batch has one of these two."""
    noise: Floats
    """For each channel, the deviation of a shift that is drawn for each window."""
    l2: Floats
    weight_decay: Floats
    """This and ``l2`` have one coefficient for each weight."""
    clip_norm: Floats


class Progress(NamedTuple):
    """All that the optimiser changes."""

    weights: Floats
    average: Floats
    momentum: Floats
    velocity: Floats
    step: Floats


class Engine(Protocol):
    """Computes one network on one `Source`. Numbers are float32, and places int32."""

    @property
    def non_trainable(self) -> Floats:
        """The weights that training changes without a gradient, or not at all, as one vector."""

    def outputs(self, weights: Floats, at: WindowIndex) -> Floats:
        """(windows, leads * outputs) for one batch, from the trainable and the other weights."""

    def epoch(
        self, start: Progress, at: WindowIndex, targets: Targets, rates: Rates, seed: int
    ) -> tuple[Progress, float]:
        """Take a step for each batch, and also return the mean of their losses.

        The first axis of ``at`` and ``targets`` is the batch's number. ``seed`` fixes the noise.
        """
