"""The modified LSTM of Du (2019), section IV. Its cell is in `windtune.models.cells.modified`.

``compression`` is the width of the learned layer that the weather passes through, 0 for none.
``carry`` is hybrid backpropagation: the state comes from that many consecutive earlier windows,
and the gradient stops at the edge of the last one.
"""

from windtune.models.learner import Hyperparameters
from windtune.models.networks.base import UNITS, LayerFactory, Network, Shape, Tensor


def _compress(window: Tensor, width: int, shape: Shape, factory: LayerFactory) -> Tensor:
    """Section IV-C: every input but the target goes through one dense layer."""
    channel = shape.target_channel
    if channel is None:
        return factory.dense(width)(window)
    others = [index for index in range(shape.features) if index != channel]
    if not others:
        return window
    weather = factory.dense(width)(factory.keras.ops.take(window, others, axis=2))
    return factory.keras.layers.Concatenate()([window[:, :, channel : channel + 1], weather])


def build(window: Tensor, settings: Hyperparameters, shape: Shape, factory: LayerFactory) -> Tensor:
    from windtune.models.cells.modified import CarriedRNN, ModifiedLSTMCell

    x = window
    if settings["compression"]:
        x = _compress(window, settings["compression"], shape, factory)
    cell = ModifiedLSTMCell(
        settings["units_1"],
        coupled=settings["coupled"],
        peepholes=settings["peepholes"],
        seed=factory.seed(),
    )
    earlier = settings["carry"] * settings["lookback"]
    x = CarriedRNN(cell, earlier=earlier, return_sequences=shape.step_per_lead)(x)
    return factory.head(factory.dropout(x, settings["dropout"]), shape)


NETWORK = Network(
    name="mlstm",
    space={"units_1": UNITS, "coupled": False, "peepholes": False, "compression": 0, "carry": 0},
    start={"units_1": 24},
    build=build,
    history=lambda settings: (1 + settings["carry"]) * settings["lookback"],
    non_negative=True,  # section IV-A: y = relu(W h + b)
)
