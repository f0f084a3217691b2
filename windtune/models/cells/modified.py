"""The modified LSTM cell of Du (2019), and the layer that carries its state between windows."""

from typing import Any, Self

from windtune.models._keras import keras
from windtune.models.cells.base import GatedCell

ops = keras.ops


@keras.saving.register_keras_serializable(package="windtune")
class ModifiedLSTMCell(GatedCell):
    """An LSTM step that carries the squashed cell state forward, so the state stays in (-1, 1)."""

    def __init__(self, units: int, *, coupled: bool, peepholes: bool, **options: Any) -> None:
        super().__init__(units, **options)
        self.coupled = coupled
        self.peepholes = peepholes
        self._gate_names = "igo" if coupled else "ifgo"

    def build(self, input_shape: tuple[int, ...]) -> None:
        self.add_gates(input_shape[-1], self._gate_names)
        watching = self._gate_names.replace("g", "") if self.peepholes else ""
        self.peeps = {gate: self.add_vector(f"peephole_{gate}", self.units) for gate in watching}

    def call(self, x: Any, states: list[Any]) -> tuple[Any, list[Any]]:
        h, c = states
        z = dict(zip(self._gate_names, self.gates(x, h), strict=True))

        def gate(name: str, state: Any) -> Any:  # section IV-B: a peephole shows a gate the state
            return ops.sigmoid(z[name] + self.peeps[name] * state if self.peepholes else z[name])

        i = gate("i", c)
        f = 1.0 - i if self.coupled else gate("f", c)  # section IV-B: f = 1 - i
        c = ops.tanh(f * c + i * ops.tanh(z["g"]))  # section IV-A
        h = gate("o", c) * c
        return h, [h, c]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "coupled": self.coupled, "peepholes": self.peepholes}


@keras.saving.register_keras_serializable(package="windtune")
class CarriedRNN(keras.layers.Layer):
    """Runs ``cell`` over a sequence whose first ``earlier`` steps give a state but no gradient."""

    def __init__(self, cell: Any, *, earlier: int, return_sequences: bool, **options: Any) -> None:
        super().__init__(**options)
        self.earlier = earlier
        self.rnn = keras.layers.RNN(cell, return_sequences=return_sequences, return_state=True)

    def build(self, input_shape: tuple[int, ...]) -> None:
        self.rnn.build((input_shape[0], None, input_shape[2]))

    def call(self, sequence: Any) -> Any:
        state = None
        if self.earlier:
            _, *reached = self.rnn(sequence[:, : self.earlier])
            state = [ops.stop_gradient(part) for part in reached]
        return self.rnn(sequence[:, self.earlier :], initial_state=state)[0]

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        steps = (input_shape[1] - self.earlier,) if self.rnn.return_sequences else ()
        return (input_shape[0], *steps, self.rnn.cell.units)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "cell": keras.saving.serialize_keras_object(self.rnn.cell),
            "earlier": self.earlier,
            "return_sequences": self.rnn.return_sequences,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "cell": keras.saving.deserialize_keras_object(config["cell"])})
