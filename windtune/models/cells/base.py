"""What the custom cells share: a pair of states and seeded gate weights."""

from typing import Any

import numpy as np

from windtune.models._keras import keras


class GatedCell(keras.layers.Layer):
    """A cell whose state is ``[h, c]``."""

    def __init__(self, units: int, *, seed: int, **options: Any) -> None:
        super().__init__(**options)
        self.units = units
        self.seed = seed
        self.state_size = [units, units]
        self.output_size = units

    def add_matrix(self, name: str, rows: int, columns: int) -> Any:
        start = keras.initializers.GlorotUniform(self.seed + len(self.weights))
        return self.add_weight(name=name, shape=(rows, columns), initializer=start)

    def add_vector(self, name: str, length: int) -> Any:
        return self.add_weight(name=name, shape=(length,), initializer="zeros")

    def add_gates(self, inputs: int, gates: str) -> None:
        """One matrix on ``[x, h]`` for the gates named by letter; a forget gate starts open."""
        self.kernel = self.add_matrix("kernel", inputs + self.units, len(gates) * self.units)
        start = np.repeat([float(gate == "f") for gate in gates], self.units)
        self.bias = self.add_weight(
            name="bias",
            shape=start.shape,
            initializer=lambda shape, dtype: keras.ops.convert_to_tensor(start, dtype),
        )

    def gates(self, x: Any, h: Any) -> list[Any]:
        """The gates before their activations, in the order given to `add_gates`."""
        z = keras.ops.concatenate([x, h], axis=1) @ self.kernel + self.bias
        return list(keras.ops.split(z, self.bias.shape[0] // self.units, axis=1))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "units": self.units, "seed": self.seed}
