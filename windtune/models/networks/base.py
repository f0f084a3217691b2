"""What a network's file declares, and what it is given to build from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

COMMON_SPACE: dict[str, Any] = {
    "lookback": {"low": 2, "high": 24, "log": True},
    "dropout": {"low": 0.0, "high": 0.3},
    "learning_rate": {"low": 1e-3, "high": 3e-2, "log": True},
    "batch_size": {"choices": [128, 256, 512]},
    "optimizer": "adam",
    "loss": "mse",
    "decay": 1.0,
    "l2": 0.0,
    "clip_norm": 0.0,
}
"""Settings that every network has, written as in an experiment file's ``[space]``."""

UNITS = {"low": 8, "high": 64, "log": True}


@dataclass(frozen=True, kw_only=True)
class Shape:
    """The data's side of a network: what goes in and how much comes out."""

    features: int
    horizon: int
    future_steps: int
    """Steps at the end of the window that hold only known-ahead values: the horizon, or 0."""
    target_channel: int | None

    @property
    def step_per_lead(self) -> bool:
        """Whether each lead can be read from its own step of the window."""
        return self.future_steps > 1


class Parts:
    """Makes Keras layers whose random draws follow one seed, and no global state."""

    def __init__(self, *, seed: int, silent_start: bool) -> None:
        from windtune.models._tensorflow import keras

        self.keras = keras
        self._random = np.random.default_rng(seed)
        self._silent_start = silent_start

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

    def dropout(self, x: Any, rate: float) -> Any:
        return self.keras.layers.Dropout(rate, seed=self.seed())(x) if rate else x

    def head(self, x: Any, shape: Shape) -> Any:
        """One number for each lead, from a vector or from the last steps of a sequence.

        Beside a linear path it starts at zero, so that training starts from that path's forecast.
        """
        layers = self.keras.layers
        start = "zeros" if self._silent_start else self.glorot()
        if len(x.shape) == 2:
            return layers.Dense(shape.horizon, kernel_initializer=start)(x)
        x = layers.Cropping1D((x.shape[1] - shape.horizon, 0))(x)
        return layers.Flatten()(layers.Dense(1, kernel_initializer=start)(x))


@dataclass(frozen=True, kw_only=True)
class Network:
    """A kind of network. Declaring one loads no TensorFlow; ``build`` may."""

    name: str
    space: Mapping[str, Any]
    """Its own settings and their default ranges, on top of `COMMON_SPACE`. With ``layers`` among
    them, ``units_1`` stands for ``units_1`` to ``units_<layers>``."""
    build: Callable[[Any, Mapping[str, Any], Shape, Parts], Any]
    """``(window, settings, shape, parts)`` to a Keras tensor of shape (batch, horizon)."""
    start: Mapping[str, Any] = field(default_factory=dict)
    """Values that are worth trying first."""
    history: Callable[[Mapping[str, Any]], int] = lambda settings: settings["lookback"]
    """How many past steps it reads."""
    cudnn: bool = False
    """Whether Keras runs its layers with cuDNN on a GPU, which rules out XLA there."""
    non_negative: bool = False
    """Whether a ReLU follows the forecast."""


def widths(settings: Mapping[str, Any]) -> list[int]:
    """The units of each layer of a stack."""
    return [settings[f"units_{layer + 1}"] for layer in range(settings["layers"])]
