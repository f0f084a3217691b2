"""What a network's file declares, and what it is given to build from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pydantic

from windtune.models.learner import Hyperparameters, SpaceTable
from windtune.models.plain import PlainData

COMMON_SPACE: SpaceTable = {
    "lookback": {"low": 2, "high": 24, "log": True},
    "dropout": {"low": 0.0, "high": 0.3},
    "learning_rate": {"low": 1e-3, "high": 3e-2, "log": True},
    "batch_size": {"choices": [128, 256, 512]},
    "optimizer": "adam",
    "loss": "mse",
    "schedule": "constant",
    "epoch_size": 1.0,
    "decay": 1.0,
    "l2": 0.0,
    "weight_decay": 0.0,
    "noise": 0.0,
    "recency": 0.0,
    "clean": "none",
    "clip_norm": 0.0,
    "path": "none",
    "measured": True,
    "wind": False,
    "earlier_runs": False,
    "season": False,
    "lead": False,
    "neighbours": 0,
}
"""Settings that every network has, written as in an experiment file's ``[space]``."""

COMMON_START = {"lookback": 6, "dropout": 0.1, "learning_rate": 1e-2, "batch_size": 256}
UNITS = {"low": 8, "high": 64, "log": True}

Tensor = Any
"""A Keras or TensorFlow tensor. Neither library has types that can be checked."""


class Shape(PlainData):
    """The data's side of a network: what goes in and how much comes out.

    Attributes:
        features: The channels of a step, of which the first ``own`` are the series' own.
        leads: How many leads it forecasts. They are the last ones of the horizon.
        outputs: The numbers that it gives for each lead.
        future_steps: Steps at the end of the window that lie after the origin: the horizon, or 0.
        target_channel: Where the past target is, if it is an input.
        series: The number of series, if the last channel says which one a window is of; else 0.
        names: Those of the channels. They are not stored, since the features hold them.
    """

    features: int
    own: int
    leads: int
    outputs: int = 1
    future_steps: int
    target_channel: int | None
    series: int = 0
    names: tuple[str, ...] = pydantic.Field(default=(), exclude=True)

    @property
    def step_per_lead(self) -> bool:
        """Whether each lead can be read from its own step of the window."""
        return self.future_steps > 1


class LayerFactory:
    """Makes Keras layers whose random draws follow one seed, and no global state."""

    def __init__(self, *, seed: int, zero_head: bool) -> None:
        from windtune.models._keras import keras

        self.keras = keras
        self._random = np.random.default_rng(seed)
        self._zero_head = zero_head

    def seed(self) -> int:
        return int(self._random.integers(1, 2**31 - 1))

    def glorot(self) -> Any:
        return self.keras.initializers.GlorotUniform(self.seed())

    def dense(self, units: int, activation: str | None = None, **options: Any) -> Any:
        return self.keras.layers.Dense(
            units, activation, kernel_initializer=self.glorot(), **options
        )

    def recurrent(self, layer: str, units: int, **options: Any) -> Any:
        return getattr(self.keras.layers, layer)(
            units,
            kernel_initializer=self.glorot(),
            recurrent_initializer=self.keras.initializers.Orthogonal(seed=self.seed()),
            seed=self.seed(),
            **options,
        )

    def dropout(self, x: Tensor, rate: float) -> Tensor:
        return self.keras.layers.Dropout(rate, seed=self.seed())(x) if rate else x

    def flatten(self, x: Tensor) -> Tensor:
        """Step by step, also where ``keras.json`` says ``channels_first``."""
        return self.keras.layers.Flatten("channels_last")(x)

    def head(self, x: Tensor, shape: Shape) -> Tensor:
        """The outputs of all leads side by side, from a vector or from a sequence's last steps.

        Beside a base model it starts at zero, so that training starts from that forecast.
        """
        layers = self.keras.layers
        start = "zeros" if self._zero_head else self.glorot()
        if len(x.shape) == 2:
            return layers.Dense(shape.leads * shape.outputs, kernel_initializer=start)(x)
        x = layers.Cropping1D((x.shape[1] - shape.leads, 0))(x)
        return self.flatten(layers.Dense(shape.outputs, kernel_initializer=start)(x))


@dataclass(frozen=True, kw_only=True)
class Network:
    """A kind of network. Declaring one loads no TensorFlow; ``build`` may."""

    name: str
    space: SpaceTable
    """Its own settings and their default ranges, on top of `COMMON_SPACE`. With ``layers`` among
    them, ``units_1`` stands for ``units_1`` to ``units_<layers>``."""
    build: Callable[[Tensor, Hyperparameters, Shape, LayerFactory], Tensor]
    """``(window, settings, shape, factory)`` to a Keras tensor, (batch, leads * outputs)."""
    start: Hyperparameters = field(default_factory=dict)
    """Values that are worth trying first."""
    portfolio: Sequence[Hyperparameters] = ()
    """As in `windtune.models.learner.Learner`."""
    history: Callable[[Hyperparameters], int] = lambda settings: settings["lookback"]
    """How many past steps it reads."""
    common_space: SpaceTable = field(default_factory=lambda: COMMON_SPACE)
    """The part of `COMMON_SPACE` that applies to it."""
    can_be_padded: tuple[Literal["units", "lookback"], ...] = ()
    """In what trials may differ, and yet share a call: see `windtune.models.training.padding`."""
    joined_rows: Callable[[Hyperparameters, Shape], Mapping[int, list[int]]] = lambda *_: {}
    """For padding: by a trainable weight's place, the lengths of the inputs that it joins."""
    non_negative: bool = False
    """Whether a ReLU follows the forecast."""
    sequence_readout: bool = False
    """Whether it reads a step for each lead and the series' number. Such a network is held to the
    possible range, and an epoch shows it each target about once, and not once for each lead."""
