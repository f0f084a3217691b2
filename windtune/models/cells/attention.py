"""The encoder's and the decoder's cell of Sun, Wang and Yang (2022)."""

from typing import Any

from windtune.models._keras import keras
from windtune.models.cells.base import GatedCell

ops = keras.ops


def _lstm_step(cell: GatedCell, x: Any, h: Any, c: Any) -> tuple[Any, Any]:
    i, f, candidate, o = cell.gates(x, h)
    c = ops.sigmoid(f) * c + ops.sigmoid(i) * ops.tanh(candidate)  # (7), (8), (10), (11)
    return ops.sigmoid(o) * ops.tanh(c), c  # (9), (12)


@keras.saving.register_keras_serializable(package="windtune")
class InputAttentionCell(GatedCell):
    """An LSTM step on inputs weighted by attention. It puts out ``[h, weights]``."""

    def build(self, input_shape: tuple[int, ...]) -> None:
        features = input_shape[-1]
        self.output_size = self.units + features
        self.score_kernel = self.add_matrix("score_kernel", features + 2 * self.units, features)
        self.score_bias = self.add_vector("score_bias", features)
        self.add_gates(features, "ifco")

    def call(self, x: Any, states: list[Any]) -> tuple[Any, list[Any]]:
        h, c = states
        e = ops.concatenate([x, h, c], axis=1) @ self.score_kernel + self.score_bias  # (14)
        alpha = ops.softmax(e)  # (15)
        h, c = _lstm_step(self, alpha * x, h, c)  # (16), (17)
        return ops.concatenate([h, alpha], axis=1), [h, c]

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (input_shape[0], self.units + input_shape[-1])


@keras.saving.register_keras_serializable(package="windtune")
class DecoderCell(GatedCell):
    """An LSTM step on ``[weighted encoder output, past target]``, which part at ``context``."""

    def __init__(self, units: int, *, context: int, **options: Any) -> None:
        super().__init__(units, **options)
        self.context = context

    def build(self, input_shape: tuple[int, ...]) -> None:
        self.mix_kernel = self.add_matrix("mix_kernel", self.context + 2 * self.units, self.units)
        self.mix_bias = self.add_vector("mix_bias", self.units)
        self.add_gates(self.units + input_shape[-1] - self.context, "ifco")

    def call(self, x: Any, states: list[Any]) -> tuple[Any, list[Any]]:
        h, c = states
        weighted, y = x[:, : self.context], x[:, self.context :]
        s = ops.concatenate([weighted, h, c], axis=1) @ self.mix_kernel + self.mix_bias  # (21)
        h, c = _lstm_step(self, ops.concatenate([s, y], axis=1), h, c)
        return h, [h, c]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "context": self.context}
