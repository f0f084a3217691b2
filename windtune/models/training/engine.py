"""What the trainer hands to an engine, which runs whole epochs of one network.

Windows are gathered batch by batch and never stored. The weights travel as one flat vector, which
makes the optimiser a handful of operations however many layers there are.
"""

import functools
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.models.features.windows import Windows
from windtune.models.plain import Floats

# These are Keras's defaults.
EPSILON = 1e-7
ADAM_MOMENTUM, ADAM_VELOCITY, RMSPROP_VELOCITY = 0.9, 0.999, 0.9

STEPS_PER_CHUNK = 3072
"""Outputs are computed for about so many steps at once, so memory does not follow the lookback."""
_FEWEST_IN_A_CHUNK = 16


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


class WindowReader:
    """Finds the windows of cases, for a network that reads ``history`` past steps."""

    def __init__(self, windows: Windows, history: int) -> None:
        self._windows = windows
        self.history = history
        recent = min(windows.recent, history)
        self._tail = np.arange(1 - recent, windows.future + 1)
        self.source = Source(
            steps=windows.steps,
            offsets=np.arange(1 - history, 1 - recent),
            lead_channel=windows.lead_channel(history),
            transform_channels=np.eye(windows.width, dtype="f4")[
                windows.features.transform_channels
            ],
        )

    def index(self, cases: Cases, which: Array) -> WindowIndex:
        """Those of the cases ``which``, in its shape."""
        series = cases.series[which].astype(np.int64)
        origins = cases.origins[which].astype(np.int64)
        blank = self._windows.first_step(series)
        return WindowIndex(
            origin=blank + 1 + origins,
            blank=blank,
            tail=self._windows.index(series[..., None], origins[..., None], self._tail),
            transformed=self._windows.transformed(series, origins, self.history),
        )

    def chunks(self, cases: Cases, steps: int) -> Iterator[WindowIndex]:
        """The cases in equal chunks of about so many steps. The last is filled up."""
        size = max(steps // (self.history + self._windows.future), _FEWEST_IN_A_CHUNK)
        for which in in_batches(np.arange(len(cases)), min(size, self._windows.most_cases)):
            yield self.index(cases, which)


def in_batches(values: Array, size: int) -> Array:
    """``values`` as rows of ``size``, the last one filled up with the first values.

    Repeats of one value would skew the statistics of a batch normalisation.
    """
    return np.resize(values, (-(-len(values) // size), size))


@dataclass(frozen=True, kw_only=True)
class TrainingSet:
    """What a network is to learn from ``cases``, in the units of its outputs.

    Attributes:
        truth, low, high: (cases, leads); see `Targets`.
        weights: (cases,), how much each counts in the loss, if not all the same.
        per_epoch: How many of the cases make an epoch.
        noisy: (channels,), true for those that ``noise`` is added to.
        median: Whether the goal is the median, for a network that leaves its loss open.
    """

    cases: Cases
    truth: Floats
    low: Floats
    high: Floats
    per_epoch: int
    noisy: Array
    weights: Floats | None = None
    median: bool = False

    @functools.cached_property
    def digest(self) -> bytes:
        """Equal for those with the same cases and targets, which a device then holds only once."""
        cases = self.cases
        digest = hashlib.sha256()
        for values in (cases.series, cases.origins, cases.mask, self.truth, self.low, self.high):
            digest.update(values.tobytes())
        return digest.digest()


class Batches(NamedTuple):
    """(batches, rows): places in a `TrainingSet`, and their weights, which are 0 for padding."""

    cases: Array
    weights: Floats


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
    """This and ``l2`` act on matrices alone, and not on biases."""
    clip_norm: Floats


class Progress(NamedTuple):
    """All that the optimiser changes."""

    weights: Floats
    average: Floats
    momentum: Floats
    velocity: Floats
    step: Floats


class Engine(Protocol):
    """Computes one network on some `Windows`. Numbers are float32, and places int64."""

    @property
    def non_trainable(self) -> Floats:
        """The weights that training changes without a gradient, or not at all, as one vector."""

    def outputs(self, weights: Floats, cases: Cases) -> Floats:
        """(cases, leads * outputs), from the trainable and the other weights."""

    def epoch(
        self, start: Progress, training_set: TrainingSet, batches: Batches, rates: Rates, seed: int
    ) -> tuple[Progress, float]:
        """Take a step for each batch, and also return the mean of their losses.

        ``seed`` fixes the noise.
        """
