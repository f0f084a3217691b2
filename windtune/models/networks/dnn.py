"""A feed-forward network on the flattened window, a rival in Tarek et al. (2023)."""

from windtune.models.learner import Hyperparameters
from windtune.models.networks.base import LayerFactory, Network, Shape, Tensor, widths


def build(window: Tensor, settings: Hyperparameters, shape: Shape, factory: LayerFactory) -> Tensor:
    x = factory.keras.layers.Flatten()(window)
    for units in widths(settings):
        x = factory.dropout(factory.dense(units, "relu")(x), settings["dropout"])
    return factory.head(x, shape)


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
