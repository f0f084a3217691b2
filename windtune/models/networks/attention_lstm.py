"""The two-stage attention LSTM of Sun, Wang and Yang (2022), equations 13 to 22.

``units_1`` is the encoder's width and ``units_2`` the decoder's. The two cells, equations 14 to 17
and 21, are in `windtune.models.cells.attention`.
"""

from collections.abc import Mapping
from typing import Any

from windtune.models.networks.base import UNITS, Network, Parts, Shape

INPUT_WEIGHTS = "input_attention"
TIME_WEIGHTS = "time_attention"


def build(window: Any, settings: Mapping[str, Any], shape: Shape, parts: Parts) -> Any:
    from windtune.models.cells.attention import DecoderCell, InputAttentionCell

    layers = parts.keras.layers
    encoder_units, decoder_units = settings["units_1"], settings["units_2"]
    steps, past = window.shape[1], settings["lookback"]

    encoder = InputAttentionCell(encoder_units, seed=parts.seed())
    encoded = layers.RNN(encoder, return_sequences=True, name=INPUT_WEIGHTS)(window)  # (13)-(17)
    h = parts.dropout(encoded[:, :, :encoder_units], settings["dropout"])

    with_last = layers.Concatenate()([h, layers.RepeatVector(steps)(h[:, -1])])
    beta = layers.Softmax(axis=1, name=TIME_WEIGHTS)(parts.dense(1)(with_last))  # (18), (19)
    weighted = layers.Multiply()([beta, h])  # (20)

    decoder_input = weighted[:, :past]
    if shape.target_channel is not None:
        y = window[:, :past, shape.target_channel : shape.target_channel + 1]
        decoder_input = layers.Concatenate()([decoder_input, y])
    decoder = DecoderCell(decoder_units, context=encoder_units, seed=parts.seed())
    _, decoder_h, decoder_c = layers.RNN(decoder, return_state=True)(decoder_input)  # (21)

    x = layers.Concatenate()([decoder_h, decoder_c, weighted[:, -1]])  # (22): three dense layers
    x = parts.dropout(parts.dense(decoder_units, "relu")(x), settings["dropout"])
    return parts.head(parts.dense(decoder_units, "relu")(x), shape)


NETWORK = Network(
    name="attention-lstm",
    space={"lookback": {"low": 3, "high": 24, "log": True}, "units_1": UNITS, "units_2": UNITS},
    start={"lookback": 6, "units_1": 24, "units_2": 24},
    build=build,
)
