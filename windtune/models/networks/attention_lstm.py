"""The two-stage attention LSTM of Sun, Wang and Yang (2022), equations 13 to 22.

``units_1`` is the encoder's width and ``units_2`` the decoder's. The two cells, equations 14 to 17
and 21, are in `windtune.models.cells.attention`.
"""

from windtune.models.learner import Hyperparameters
from windtune.models.networks.base import UNITS, LayerFactory, Network, Shape, Tensor

INPUT_WEIGHTS = "input_attention"
TIME_WEIGHTS = "time_attention"


def build(window: Tensor, settings: Hyperparameters, shape: Shape, factory: LayerFactory) -> Tensor:
    from windtune.models.cells.attention import DecoderCell, InputAttentionCell

    layers = factory.keras.layers
    encoder_units, decoder_units = settings["units_1"], settings["units_2"]
    steps, past = window.shape[1], settings["lookback"]

    encoder = InputAttentionCell(encoder_units, seed=factory.seed())
    encoded = layers.RNN(encoder, return_sequences=True, name=INPUT_WEIGHTS)(window)  # (13)-(17)
    h = factory.dropout(encoded[:, :, :encoder_units], settings["dropout"])

    with_last = layers.Concatenate()([h, layers.RepeatVector(steps)(h[:, -1])])
    beta = layers.Softmax(axis=1, name=TIME_WEIGHTS)(factory.dense(1)(with_last))  # (18), (19)
    weighted = layers.Multiply()([beta, h])  # (20)

    decoder_input = weighted[:, :past]
    if shape.target_channel is not None:
        y = window[:, :past, shape.target_channel : shape.target_channel + 1]
        decoder_input = layers.Concatenate()([decoder_input, y])
    decoder = DecoderCell(decoder_units, context=encoder_units, seed=factory.seed())
    _, decoder_h, decoder_c = layers.RNN(decoder, return_state=True)(decoder_input)  # (21)

    x = layers.Concatenate()([decoder_h, decoder_c, weighted[:, -1]])  # (22): three dense layers
    x = factory.dropout(factory.dense(decoder_units, "relu")(x), settings["dropout"])
    return factory.head(factory.dense(decoder_units, "relu")(x), shape)


def _joined_rows(settings: Hyperparameters, shape: Shape) -> dict[int, list[int]]:
    encoder = settings["units_1"]
    decoder = settings["units_2"]
    target = int(shape.target_channel is not None)
    return {
        0: [shape.features, encoder, encoder],  # the scores of (14)
        2: [shape.features, encoder],  # the encoder's gates
        6: [encoder, decoder, decoder],  # the mixture of (21)
        8: [decoder, target, decoder],  # the decoder's gates
        10: [decoder, decoder, encoder],  # the first dense layer of (22)
    }


NETWORK = Network(
    name="attention-lstm",
    space={"lookback": {"low": 3, "high": 24, "log": True}, "units_1": UNITS, "units_2": UNITS},
    start={"lookback": 6, "units_1": 24, "units_2": 24},
    build=build,
    can_be_padded=("units",),
    joined_rows=_joined_rows,
)
