"""Everything that fixes a network's layers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from windtune.models.networks import NETWORKS, Network
from windtune.models.networks.base import Parts, Shape
from windtune.models.series import Series


@dataclass(frozen=True, kw_only=True)
class Blueprint:
    """One value for each of a network's settings, and the shape of the data it is for."""

    settings: Mapping[str, Any]
    shape: Shape

    @classmethod
    def for_series(cls, settings: Mapping[str, Any], series: Series) -> Self:
        shape = Shape(
            features=series.rows.shape[1],
            horizon=series.horizon,
            future_steps=series.future_steps,
            target_channel=series.target_channel,
        )
        return cls(settings=dict(settings), shape=shape)

    @property
    def network(self) -> Network:
        return NETWORKS[self.settings["network"]]

    @property
    def history(self) -> int:
        """The past steps in its window."""
        return self.network.history(self.settings)

    @property
    def steps(self) -> int:
        """All steps in its window."""
        return self.history + self.shape.future_steps

    def build(self, *, seed: int = 0, silent_start: bool = False) -> Any:
        """The untrained Keras model, from a window to a forecast of the scaled target."""
        parts = Parts(seed=seed, silent_start=silent_start)
        window = parts.keras.Input((self.steps, self.shape.features))
        forecast = self.network.build(window, self.settings, self.shape, parts)
        return parts.keras.Model(window, forecast, name="network")
