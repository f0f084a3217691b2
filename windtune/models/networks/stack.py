"""Stacks of one of Keras's own recurrent layers, which five of the networks are."""

from windtune.models.learner import Hyperparameters
from windtune.models.networks.base import LayerFactory, Shape, Tensor, widths


def stack(
    window: Tensor,
    settings: Hyperparameters,
    shape: Shape,
    factory: LayerFactory,
    *,
    layer: str,
    bidirectional: bool = False,
) -> Tensor:
    """``layers`` recurrent layers, each followed by dropout, and a linear head."""
    x = window
    for depth, units in enumerate(widths(settings), start=1):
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
