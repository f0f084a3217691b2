"""The networks that are a stack of one of Keras's own layers, each followed by dropout.

``lstm`` is the network that all five papers start from. ``dnn`` is a rival in Tarek et al. (2023),
and ``gru``, ``rnn`` and ``birnn`` are rivals in Shao et al. (2021).
"""

from functools import partial

from windtune.models.learner import Hyperparameters
from windtune.models.networks.base import UNITS, LayerFactory, Network, Shape, Tensor

_UNITS_PER_DIRECTION = {"low": 8, "high": 48, "log": True}


def _widths(settings: Hyperparameters) -> list[int]:
    return [settings[f"units_{layer + 1}"] for layer in range(settings["layers"])]


def _recurrent_layers(
    window: Tensor,
    settings: Hyperparameters,
    shape: Shape,
    factory: LayerFactory,
    *,
    layer: str,
    bidirectional: bool,
) -> Tensor:
    x = window
    for depth, units in enumerate(_widths(settings), start=1):
        sequences = depth < settings["layers"] or shape.step_per_lead
        forward = factory.recurrent(layer, units, return_sequences=sequences)
        if bidirectional:
            backward = factory.recurrent(
                layer, units, return_sequences=sequences, go_backwards=True
            )
            x = factory.keras.layers.Bidirectional(forward, backward_layer=backward)(x)
        else:
            x = forward(x)
        x = factory.dropout(x, settings["dropout"])
    return factory.head(x, shape)


def _dense_layers(
    window: Tensor, settings: Hyperparameters, shape: Shape, factory: LayerFactory
) -> Tensor:
    x = factory.flatten(window)
    for units in _widths(settings):
        x = factory.dense(units, "relu")(x)
        x = factory.dropout(x, settings["dropout"])
    return factory.head(x, shape)


def _recurrent(name: str, layer: str, *, bidirectional: bool = False) -> Network:
    units = _UNITS_PER_DIRECTION if bidirectional else UNITS
    return Network(
        name=name,
        space={"layers": {"low": 1, "high": 2}, "units_1": units},
        start={"layers": 1, "units_1": 16 if bidirectional else 24},
        build=partial(_recurrent_layers, layer=layer, bidirectional=bidirectional),
        can_be_padded=("units", "lookback"),
    )


NETWORKS = (
    _recurrent("lstm", "LSTM"),
    _recurrent("gru", "GRU"),
    _recurrent("bilstm", "LSTM", bidirectional=True),
    _recurrent("rnn", "SimpleRNN"),
    _recurrent("birnn", "SimpleRNN", bidirectional=True),
    Network(
        name="dnn",
        space={
            "lookback": {"low": 1, "high": 24, "log": True},
            "layers": {"low": 1, "high": 3},
            "units_1": {"low": 8, "high": 128, "log": True},
        },
        start={"lookback": 4, "layers": 2, "units_1": 48},
        build=_dense_layers,
        can_be_padded=("units",),
    ),
)
