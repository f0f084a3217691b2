"""Converts the models in a forecaster of format version 1 to predictors.

They forecast in the target's units, from scalers that the forecaster's plan held.
"""

import io
import json
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.errors import unknown_name
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.windows import CASES_AT_ONCE, Windows, windows_of
from windtune.models.learner import Goal, Predictor
from windtune.models.learners.network_predictor import RECORD, NetworkPredictor
from windtune.models.learners.persistence import LastValue
from windtune.models.learners.ridge import LinearPredictor
from windtune.models.linear import Linear
from windtune.models.networks import NETWORKS
from windtune.models.networks.base import Shape
from windtune.models.networks.blueprint import Blueprint
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.models.scaling import Scaler, TargetScale

Record = Mapping[str, Any]

# What those trees saw: so many past steps, and so many known-ahead steps on each side of a lead.
_LAGS = 6
_NEARBY_LEADS = 2
_PLAIN_INPUTS = {"wind": False, "earlier_runs": False}


def is_version_1(keras_file: bytes) -> bool:
    """Whether a trial's network is of that format. It then lacks its scalers."""
    with zipfile.ZipFile(io.BytesIO(keras_file)) as archive:
        return bool(json.loads(archive.read(RECORD)).get("version") == 1)


class NodeTrees(Predictor):
    """For each lead, boosted trees as one array of nodes, in which a leaf points at itself."""

    features: Features
    path: Linear | None
    nodes: list[np.ndarray]
    roots: list[np.ndarray]
    offsets: list[float]

    @property
    def history(self) -> int:
        return max(_LAGS, self.path.lookback if self.path else 0)

    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        windows = windows_of(self.features, panel)
        parts = [self._forecast(windows, part) for part in cases.chunks(CASES_AT_ONCE)]
        return Forecast(np.concatenate(parts))

    def _forecast(self, windows: Windows, cases: Cases) -> Floats:
        window = windows.gather(cases, _LAGS)
        start = self.path.forecast(windows, cases) if self.path else None
        leads = []
        for lead, (nodes, roots) in enumerate(zip(self.nodes, self.roots, strict=True)):
            near = window[
                :, _LAGS + max(lead - _NEARBY_LEADS, 0) : _LAGS + lead + _NEARBY_LEADS + 1
            ]
            parts = [window[:, :_LAGS], near]
            if start is not None:
                parts = [window[:, _LAGS - 2 : _LAGS], near, start[:, lead]]
                if "target" in self.features.scalers[0]:
                    changes = np.diff(window[:, :_LAGS, 0], axis=1)
                    parts += [changes, np.abs(changes).mean(axis=1)]
            x = np.hstack([part.reshape(len(cases), -1) for part in parts], dtype=float)
            leads.append(_sum_of_leaves(nodes, roots, x))
        return np.stack(leads, axis=1) + self.offsets + (0.0 if start is None else start)


def _sum_of_leaves(nodes: Array, roots: Array, x: Floats) -> Floats:
    at, row = np.tile(roots, len(x)), np.repeat(np.arange(len(x)), len(roots))
    moving = np.arange(len(at))
    while len(moving):
        here = nodes[at[moving]]
        goes_left = x[row[moving], here["column"]] <= here["threshold"]
        there = np.where(goes_left, here["left"], here["right"])
        at[moving], moving = there, moving[there != at[moving]]
    return nodes["value"][at].reshape(len(x), -1).sum(axis=1)


class Converter:
    """Turns one forecaster's files into predictors. ``record`` is its stored plan."""

    def __init__(self, plan: PanelPlan, record: Record) -> None:
        groups = ["target", "change"] * plan.config.past_target
        groups += [role for role in ("past", "ahead") if any(c.role == role for c in plan.columns)]
        self._features = Features.from_scalers(
            plan,
            Inputs(lead_steps="ahead" in groups),
            [{group: Scaler(**record["scalers"][group]) for group in groups}],
            donors=[np.array(record["donors"])],
        )
        self.own_units = TargetScale.model_validate(
            {"offset": [0], "scale": [1], "low": [-np.inf], "high": [np.inf]}
            | {"mean": record["scalers"]["target"]["mean"]}
        )
        """The scale that changes nothing."""

    def member(self, kind: str, content: bytes) -> tuple[str, Predictor]:
        """The name of the learner that now makes this kind of model, and the predictor."""
        if kind == "persistence":
            return kind, LastValue(settings={}, target=self.own_units)
        if kind == "linear":
            linear = Linear(**json.loads(content))
            settings = _PLAIN_INPUTS | {"lookback": linear.lookback, "penalty": linear.penalty}
            return "ridge", LinearPredictor(
                settings=settings, target=self.own_units, features=self._features, linear=linear
            )
        if kind == "trees":
            trees = self._trees(content)
            return "boosted_ridge" if trees.path else "gradient_boosting", trees
        network = self._network(content)
        return network.settings["network"], network

    def _trees(self, content: bytes) -> NodeTrees:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            path = {key[5:]: arrays[key].tolist() for key in arrays if key.startswith("path_")}
            leads = range(len(arrays["offsets"]))
            return NodeTrees(
                settings={},
                target=self.own_units,
                features=self._features,
                path=Linear(**path) if path else None,
                nodes=[arrays[f"nodes_{lead}"] for lead in leads],
                roots=[arrays[f"roots_{lead}"] for lead in leads],
                offsets=arrays["offsets"].tolist(),
            )

    def _network(self, content: bytes) -> NetworkPredictor:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            record, weights = json.loads(archive.read(RECORD)), archive.read("model.weights.h5")
        if record["settings"]["network"] not in NETWORKS:
            raise unknown_name("network", record["settings"]["network"], NETWORKS)
        path, sizes = Linear(**record["path"]), record["shape"]
        shape = Shape(**sizes, own=sizes["features"], leads=sizes["horizon"])
        settings = record["settings"] | {"epochs": record["epochs"]}
        if path.penalty:
            settings |= {"path_lookback": path.lookback, "path_penalty": path.penalty}
        else:
            settings["path"] = "last" if path.kernel.any() else "none"
        return NetworkPredictor(
            settings=settings,
            target=self.own_units,
            goal=Goal(),
            features=self._features,
            shape=shape,
            path=path,
            gain=record["scale"],
            weights=_weights(Blueprint(settings=settings, shape=shape), path, weights),
        )


def _weights(blueprint: Blueprint, path: Linear, saved: bytes) -> Floats:
    """Keras finds weights by the model's layout, so this builds the model that was saved."""
    from windtune.models._tensorflow import keras

    layers, shape, network = keras.layers, blueprint.shape, blueprint.build()
    lookback = max(blueprint.history, path.lookback)
    window = keras.Input((lookback + shape.future_steps, shape.features))
    flat = layers.Flatten()(layers.Cropping1D((lookback - path.lookback, 0))(window))
    own = network(layers.Cropping1D((lookback - blueprint.history, 0))(window))
    forecast = layers.Add()([layers.Dense(shape.leads)(flat), layers.Rescaling(1.0)(own)])
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "network.weights.h5")).write_bytes(saved)
        keras.Model(window, forecast).load_weights(file)
    return np.concatenate([variable.numpy().ravel() for variable in network.trainable_variables])
