"""A trained network with its linear path, and the ``.keras`` file that holds it."""

import dataclasses
import io
import json
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from windtune.errors import refuse_newer, unknown_name
from windtune.models._tensorflow import keras
from windtune.models.blueprint import Blueprint
from windtune.models.linear import Linear
from windtune.models.networks import NETWORKS, attention_lstm
from windtune.models.networks.base import Shape
from windtune.models.series import Floats, Origins, Series, thin
from windtune.models.trainer import Feed, Runner

FORMAT_VERSION = 1
_RECORD = "windtune.json"


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainedNetwork:
    """Forecasts ``path + scale * network``, in the target's units."""

    blueprint: Blueprint
    network: Any
    path: Linear
    scale: float
    epochs: int
    """The epochs of training that its weights have had."""
    losses: dict[str, list[float]]
    """``training`` and ``validation`` loss by epoch."""

    @property
    def lookback(self) -> int:
        """The past steps that the network and the linear path need between them."""
        return max(self.blueprint.history, self.path.lookback)

    def predict(self, series: Series, origins: Origins) -> Floats:
        feed = Feed(series, self.path, origins, scale=self.scale)
        runner = Runner(self.blueprint, self.network, feed, windows=len(origins))
        return runner.forecast(runner.flat_weights(), origins)

    def attention(self, series: Series, origins: Origins) -> tuple[Floats, Floats] | None:
        """The mean attention on each input and on each step, if the network has any."""
        if self.blueprint.network is not attention_lstm.NETWORK:
            return None
        names = (attention_lstm.INPUT_WEIGHTS, attention_lstm.TIME_WEIGHTS)
        probe = keras.Model(self.network.input, [self.network.get_layer(n).output for n in names])
        encoded, beta = probe(series.windows(thin(origins, 1000), self.blueprint.history))
        alpha = np.asarray(encoded)[:, :, -self.blueprint.shape.features :]
        return alpha.mean(axis=(0, 1)), np.asarray(beta).mean(axis=(0, 2))

    def to_keras(self) -> Any:
        """One ordinary Keras model, from a window of `lookback` past steps to the forecast."""
        layers, shape = keras.layers, self.blueprint.shape
        window = keras.Input((self.lookback + shape.future_steps, shape.features), name="window")

        def last(steps: int) -> Any:
            return layers.Cropping1D((self.lookback - steps, 0))(window)

        path = layers.Dense(shape.horizon, kernel_initializer="zeros", trainable=False, name="path")
        linear = path(layers.Flatten()(last(self.path.lookback)))
        path.set_weights([self.path.kernel, self.path.bias])
        own = layers.Rescaling(self.scale)(self.network(last(self.blueprint.history)))
        forecast = layers.Add()([linear, own])
        if self.blueprint.network.non_negative:
            forecast = layers.ReLU()(forecast)
        return keras.Model(window, forecast, name="windtune")

    def to_bytes(self) -> bytes:
        """A ``.keras`` file, with one more entry from which `from_bytes` rebuilds the layers."""
        record = {
            "version": FORMAT_VERSION,
            "settings": self.blueprint.settings,
            "shape": dataclasses.asdict(self.blueprint.shape),
            "path": self.path.to_json(),
            "scale": self.scale,
            "epochs": self.epochs,
            "losses": self.losses,
        }
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "network.keras")
            self.to_keras().save(file)
            with zipfile.ZipFile(file, "a") as archive:
                archive.writestr(_RECORD, json.dumps(record))
            return file.read_bytes()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        """Read numbers only. Keras's own loader would import the classes that the file names."""
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            record = json.loads(archive.read(_RECORD))
            weights = archive.read("model.weights.h5")
        refuse_newer("The network", record["version"], FORMAT_VERSION)
        if record["settings"]["network"] not in NETWORKS:
            raise unknown_name("network", record["settings"]["network"], NETWORKS)
        blueprint = Blueprint(settings=record["settings"], shape=Shape(**record["shape"]))
        trained = cls(
            blueprint=blueprint,
            network=blueprint.build(),
            path=Linear.from_json(record["path"]),
            scale=record["scale"],
            epochs=record["epochs"],
            losses=record["losses"],
        )
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "network.weights.h5")
            file.write_bytes(weights)
            trained.to_keras().load_weights(file)
        return trained
