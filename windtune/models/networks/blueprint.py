"""Everything that fixes a network's layers, and how its outputs become a forecast."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from windtune.errors import InputError
from windtune.models.learner import Hyperparameters
from windtune.models.networks import NETWORKS, Network, network_named
from windtune.models.networks.base import LayerFactory, Shape
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS, MEDIAN, normal_scores


def _quantile_steps() -> Floats:
    gaps = np.diff(normal_scores(ANCHORS))
    below = np.arange(len(gaps))[:, None] < np.arange(len(ANCHORS))
    return gaps[:, None] * (below.astype(float) - below[:, [MEDIAN]])


QUANTILE_STEPS = _quantile_steps()
"""A network with the pinball loss gives a median and a positive step for each gap between anchors.
``median + steps @ QUANTILE_STEPS`` are its quantiles, which therefore cannot cross. Equal steps
make a normal distribution."""


def quantiles_of(outputs: Floats) -> Floats:
    """(..., anchors) from a network's outputs for each lead."""
    return outputs[..., :1] + np.logaddexp(0, outputs[..., 1:]) @ QUANTILE_STEPS.astype("f4")


@dataclass(frozen=True, kw_only=True)
class Blueprint:
    """One value for each of a network's settings, and the shape of the data it is for."""

    settings: Hyperparameters
    shape: Shape

    @property
    def network(self) -> Network:
        return network_named(self.settings["network"])

    @property
    def history(self) -> int:
        """The past steps in its window."""
        return self.network.history(self.settings)

    @property
    def steps(self) -> int:
        """All steps in its window."""
        return self.history + self.shape.future_steps

    def build(self, *, seed: int = 0, zero_head: bool = False) -> Any:
        """The untrained Keras model, from a window to the outputs of all leads side by side."""
        from windtune.models._keras import backend, keras

        with backend.for_building(is_built_in=self.network.name in NETWORKS):
            factory = LayerFactory(seed=seed, zero_head=zero_head)
            window = keras.Input((self.steps, self.shape.features))
            outputs = self.network.build(window, self.settings, self.shape, factory)
            return keras.Model(window, outputs, name="network")

    def with_weights(self, weights: Floats, built: Any = None) -> Any:
        """The Keras model holding ``weights``: its trainable and then its other ones, as a vector.

        One that is already ``built`` is used if given, since building takes a quarter of a second.

        Raises:
            InputError: The model has another number of weights, so its code has changed.
        """
        model = built
        if model is None:  # with the training's seed, since a user's code may draw constants
            model = self.build(seed=self.settings.get("seed", 0))
        variables = [*model.trainable_weights, *model.non_trainable_weights]
        shapes = [tuple(variable.shape) for variable in variables]
        if sum(map(math.prod, shapes)) != len(weights):
            raise InputError(f"{self.network.name} has changed since these weights were trained.")
        for variable, values in zip(variables, unflattened(weights, shapes), strict=True):
            variable.assign(values.astype(variable.dtype))
        return model


def flattened(variables: Iterable[Any]) -> Floats:
    """The values of Keras's variables or TensorFlow's tensors, as one vector."""
    return np.concatenate([np.empty(0, "f4"), *(np.ravel(v).astype("f4") for v in variables)])


def unflattened(vector: Floats, shapes: Sequence[tuple[int, ...]]) -> list[Floats]:
    """The inverse of `flattened`, as views of ``vector``."""
    *parts, _ = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes], dtype=int))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
