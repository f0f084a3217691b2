"""A trained network with its base model. Once exported it runs in ONNX Runtime, else in Keras."""

import functools
import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pydantic

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.errors import InputError
from windtune.models.devices import with_cpu_fallback
from windtune.models.features.fitted import Features
from windtune.models.features.transform import function_of_the_past
from windtune.models.features.windows import CASES_AT_ONCE, Windows, windows_of
from windtune.models.learner import Files, Goal, Predictor
from windtune.models.linear import Linear
from windtune.models.networks import custom, network_named
from windtune.models.networks.base import Shape
from windtune.models.networks.blueprint import Blueprint, flattened, quantiles_of
from windtune.models.onnx_runtime import run_onnx
from windtune.models.own_code import PARAMS, OwnTrial
from windtune.models.plain import Floats
from windtune.models.quantiles import MEAN_WEIGHTS, MEDIAN, Forecast
from windtune.runtime.user_code import is_reference

RECORD = "windtune.json"
_WEIGHTS = "windtune.npy"
_STEPS_AT_ONCE = 50_000
_CASES_TO_CHECK = 64


class NetworkPredictor(Predictor):
    """Forecasts the scaled target as ``base_model + gain * network``.

    Attributes:
        losses: The ``training`` loss and the ``validation`` cost by epoch, None where not known.
        weights: The network's trainable weights and then its others, as one vector.
        onnx: The exported network.
        evaluator: The one that training made, which saves building its Keras model again.
    """

    goal: Goal
    features: Features
    shape: Shape
    base_model: Linear
    gain: float
    losses: dict[str, list[float | None]] = {}
    weights: np.ndarray = pydantic.Field(exclude=True)
    onnx: bytes | None = pydantic.Field(default=None, exclude=True)
    evaluator: Any = pydantic.Field(default=None, exclude=True)

    @property
    def blueprint(self) -> Blueprint:
        shape = self.shape.model_copy(update={"names": tuple(self.features.channel_names)})
        return Blueprint(settings=self.settings, shape=shape)

    @property
    def history(self) -> int:
        of_transform = self.settings["history"] if self.transform_reference else 0
        return max(super().history, self.blueprint.history, self.base_model.lookback, of_transform)

    def is_current(self) -> bool:
        """Whether the user's code still builds this model, and has gained no parameter since."""
        params = self.settings.get(PARAMS, {})
        trial = OwnTrial.replaying(params)
        try:
            if self.transform_reference:
                function_of_the_past(self.transform_reference, trial)
            if is_reference(name := self.settings["network"]):
                shape = custom.public_shape(self.blueprint.shape, self.blueprint.history)
                if len(flattened(custom.built(name, trial, shape).weights)) != len(self.weights):
                    return False
        except InputError:
            return False
        return trial.params.keys() <= params.keys()

    @functools.cached_property
    def keras_network(self) -> Any:
        """The Keras model of the network alone. This loads Keras."""
        return self.blueprint.with_weights(self.weights, self.evaluator and self.evaluator.model)

    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        windows = windows_of(self.features, panel)
        outputs = self._onnx_outputs(windows, cases) if self.onnx else self._outputs(windows, cases)
        return self.read_out(outputs, self.base_model.forecast(windows, cases), cases)

    def read_out(self, outputs: Floats, base: Floats, cases: Cases) -> Forecast:
        """The forecast, from the network's outputs and the base forecast of the scaled target."""
        # In parts, since the quantiles of a million rows would take 200 MB for each operation.
        parts = (slice(n, n + CASES_AT_ONCE) for n in range(0, len(cases), CASES_AT_ONCE))
        return Forecast.joined([self._read_out(outputs[p], base[p], cases[p]) for p in parts])

    def _read_out(self, outputs: Floats, base: Floats, cases: Cases) -> Forecast:
        added = outputs.reshape(len(cases), self.shape.leads, -1)
        quantiles = None
        if self.shape.outputs == 1:
            point = self._held(base + self.gain * added[..., 0], cases)
        else:
            quantiles = self._held(base[..., None] + self.gain * quantiles_of(added), cases)
            point = quantiles[..., MEDIAN] if self.goal.median else quantiles @ MEAN_WEIGHTS
        if quantiles is None or not self.goal.quantiles:
            return Forecast(point)
        return Forecast(point, self.target.clipped(quantiles, cases))

    def _held(self, scaled: Floats, cases: Cases) -> Floats:
        values = self.target.unscaled(scaled, cases)
        network = self.blueprint.network
        if network.sequence_readout or self.shape.outputs > 1:
            return self.target.clipped(values, cases)
        return np.maximum(values, 0.0) if network.non_negative else values

    def _outputs(self, windows: Windows, cases: Cases) -> Floats:
        try:
            from windtune.models.training.trainer import Evaluator
        except ImportError as error:
            raise InputError(
                f"This network has not been exported, so it needs Keras with TensorFlow or JAX "
                f"({error}). Install them, or run `windtune update` where TensorFlow is installed: "
                "the result needs none."
            ) from error

        def outputs() -> Floats:
            evaluator = self.evaluator
            if evaluator is None or not evaluator.serves(windows):
                evaluator = Evaluator(self.blueprint, self.keras_network, windows)
            return evaluator.outputs(self.weights, cases)

        return with_cpu_fallback(outputs)

    def _onnx_outputs(self, windows: Windows, cases: Cases) -> Floats:
        assert self.onnx is not None
        parts = cases.chunks(max(_STEPS_AT_ONCE // self.blueprint.steps, 1))
        batches = (windows.gather(part, self.blueprint.history) for part in parts)
        return np.concatenate([run_onnx(self.onnx, batch) for batch in batches])

    def for_serving(self, panel: Panel, cases: Cases) -> Self:
        """A copy that runs in ONNX Runtime, if TensorFlow is installed to export it.

        Raises:
            InputError: It cannot be exported, or the export's outputs on ``cases`` are not Keras's.
        """
        from windtune.models.training.export import onnx_for_serving

        windows = windows_of(self.features, panel)
        sample = windows.gather(cases.thinned(_CASES_TO_CHECK), self.blueprint.history)
        onnx = onnx_for_serving(self.blueprint, self.keras_network, sample)
        return self.model_copy(update={"onnx": onnx})

    def attention(self, panel: Panel, cases: Cases) -> tuple[Floats, Floats] | None:
        """The mean attention on each channel and on each step, if the network has any."""
        if self.settings["network"] != "attention-lstm":
            return None
        from windtune.models.training.export import attention

        windows = windows_of(self.features, panel).gather(
            cases.thinned(1000), self.blueprint.history
        )
        return attention(self.keras_network, windows)

    def save(self) -> Files:
        """A ``.keras`` file, with two more entries from which `load` reads all that it needs."""
        from windtune.models.training.export import keras_file, whole_model

        model = whole_model(
            self.blueprint, self.keras_network, self.base_model, self.gain, self.target
        )
        files = {".keras": with_record(keras_file(model, self.settings["network"]), self)}
        if self.onnx:
            files[".onnx"] = self.onnx
        return files

    @classmethod
    def load(cls, files: Files) -> Self:
        """Reads numbers only. Keras's own loader would import the classes that the file names."""
        with zipfile.ZipFile(io.BytesIO(files[".keras"])) as archive:
            record = json.loads(archive.read(RECORD))
            weights = np.load(io.BytesIO(archive.read(_WEIGHTS)), allow_pickle=False)
        network_named(record["settings"]["network"])  # which refuses an unknown one
        return cls.model_validate(
            record | {"weights": weights, "onnx": files.get(".onnx"), "evaluator": None}
        )


def with_record(keras_file: bytes, predictor: NetworkPredictor) -> bytes:
    """A ``.keras`` file with the entries that `NetworkPredictor.load` reads."""
    weights = io.BytesIO()
    np.save(weights, predictor.weights, allow_pickle=False)
    record = predictor.model_dump_json().encode()
    return with_entries(keras_file, {RECORD: record, _WEIGHTS: weights.getvalue()})


def with_entries(keras_file: bytes, entries: Mapping[str, bytes]) -> bytes:
    """A ``.keras`` file, which is a zip archive, with these entries in place of any so named."""
    content = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(keras_file)) as old, zipfile.ZipFile(content, "w") as new:
        kept = {name: old.read(name) for name in old.namelist()}
        for name, data in {**kept, **entries}.items():
            new.writestr(zipfile.ZipInfo(name), data)
    return content.getvalue()
