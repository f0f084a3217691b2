"""A feed-forward network on the flattened window, a rival in Tarek et al. (2023)."""

from collections.abc import Mapping
from typing import Any

from windtune.models.networks.base import Network, Parts, Shape, widths


def build(window: Any, settings: Mapping[str, Any], shape: Shape, parts: Parts) -> Any:
    x = parts.keras.layers.Flatten()(window)
    for units in widths(settings):
        x = parts.dropout(parts.dense(units, "relu")(x), settings["dropout"])
    return parts.head(x, shape)


NETWORK = Network(
    name="dnn",
    space={
        "lookback": {"low": 1, "high": 24, "log": True},
        "layers": {"low": 1, "high": 3},
        "units_1": {"low": 8, "high": 128, "log": True},
    },
    start={"lookback": 4, "layers": 2, "units_1": 48},
    build=build,
)
