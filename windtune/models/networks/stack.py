"""Stacks of one of Keras's own recurrent layers, which five of the networks are."""

from collections.abc import Mapping
from typing import Any

from windtune.models.networks.base import Parts, Shape, widths


def stack(
    window: Any,
    settings: Mapping[str, Any],
    shape: Shape,
    parts: Parts,
    *,
    layer: str,
    bidirectional: bool = False,
) -> Any:
    """``layers`` recurrent layers, each followed by dropout, and a linear head."""
    x = window
    for depth, units in enumerate(widths(settings), start=1):
        sequences = depth < settings["layers"] or shape.step_per_lead
        forward = parts.recurrent(layer, units, return_sequences=sequences)
        if bidirectional:
            backward = parts.recurrent(layer, units, return_sequences=sequences, go_backwards=True)
            x = parts.keras.layers.Bidirectional(forward, backward_layer=backward)(x)
        else:
            x = forward(x)
        x = parts.dropout(x, settings["dropout"])
    return parts.head(x, shape)
