"""Converts stored predictors: a forecaster's members, and the networks that trials keep.

Formats 2 and 3 are alike. The models of format 1 forecast in the target's units, and shared the
scalers in their forecaster's or dataset's plan.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.data.plan import PanelPlan
from windtune.errors import unknown_name
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.learner import Files, Goal
from windtune.models.learners import learner_named
from windtune.models.learners.network_predictor import (
    RECORD,
    NetworkPredictor,
    with_entries,
    with_record,
)
from windtune.models.learners.persistence import LastValue
from windtune.models.learners.ridge import LinearPredictor
from windtune.models.linear import Linear
from windtune.models.networks import NETWORKS
from windtune.models.networks.base import Shape
from windtune.models.plain import Floats
from windtune.models.scaling import Scaler, TargetScale
from windtune.runtime import archive
from windtune.upgrade import models_trees
from windtune.upgrade.plan import upgraded as upgraded_plan

Record = Mapping[str, Any]


def member_from_3(learner: str, files: Files) -> Files:
    """Today's files for a member of format 2 or 3, in which two fields had other names."""
    if learner_named(learner).predictor is not NetworkPredictor:
        return {**files, ".json": _renamed(json.loads(files[".json"]))}
    record = _renamed(_record(files[".keras"]))
    return {**files, ".keras": with_entries(files[".keras"], {RECORD: record})}


def _renamed(record: dict[str, Any]) -> bytes:
    record.pop("version", None)
    if "path" in record:
        record["base_model"] = record.pop("path")
    if "foreseen" in record.get("features", {}):
        record["features"]["known_ahead"] = record["features"].pop("foreseen")
    return json.dumps(record).encode()


def member_from_1(
    kind: str, content: bytes, plan: PanelPlan, stored_plan: Record
) -> tuple[str, Files]:
    """The learner that now makes this kind of member, and today's files for it.

    Args:
        plan: The forecaster's plan in today's form.
        stored_plan: The same as format 1 stored it, with the scalers.
    """
    target = own_units(stored_plan)
    features = _features(plan, stored_plan)
    if kind == "persistence":
        return kind, LastValue(settings={}, target=target).save()
    if kind == "linear":
        linear = Linear(**json.loads(content))
        settings = {
            "wind": False,
            "earlier_runs": False,
            "lookback": linear.lookback,
            "penalty": linear.penalty,
        }
        ridge = LinearPredictor(settings=settings, target=target, features=features, linear=linear)
        return "ridge", ridge.save()
    if kind == "trees":
        learner, trees = models_trees.from_nodes(content, features, target, plan.config.horizon)
        return learner, trees.save()
    network = _network(content, features, target)
    return network.settings["network"], {".keras": with_record(content, network)}


def trial_network(content: bytes, stored_dataset: bytes) -> bytes:
    """Today's ``.keras`` file for one that a trial of format 1 to 3 has kept.

    Args:
        stored_dataset: The experiment's data, before its own conversion.
    """
    record = _record(content)
    if record.get("version") != 1:
        return member_from_3(record["settings"]["network"], {".keras": content})[".keras"]
    stored_plan = json.loads(archive.unpack(stored_dataset)[0]["preparation"])
    plan = PanelPlan.model_validate(upgraded_plan(stored_plan, 1))
    _, files = member_from_1("network", content, plan, stored_plan)
    return files[".keras"]


def own_units(stored_plan: Record) -> TargetScale:
    """The scale that changes nothing, with the mean that format 1's plan holds."""
    return TargetScale(
        mean=np.array(stored_plan["scalers"]["target"]["mean"]),
        offset=np.zeros(1),
        scale=np.ones(1),
        low=np.array([-np.inf]),
        high=np.array([np.inf]),
    )


def _features(plan: PanelPlan, stored_plan: Record) -> Features:
    groups = ["target", "change"] if plan.config.past_target else []
    groups += [role for role in ("past", "ahead") if plan.column_indices(role)]
    return Features.from_scalers(
        plan,
        Inputs(lead_steps="ahead" in groups),
        [{group: Scaler(**stored_plan["scalers"][group]) for group in groups}],
        donors=[np.array(stored_plan["donors"])],
    )


def _record(keras_file: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(keras_file)) as entries:
        return dict(json.loads(entries.read(RECORD)))


def _network(keras_file: bytes, features: Features, target: TargetScale) -> NetworkPredictor:
    record = _record(keras_file)
    name = record["settings"]["network"]
    if name not in NETWORKS:
        raise unknown_name("network", name, NETWORKS)
    settings = {**learner_named(name).start, **record["settings"], "epochs": record["epochs"]}
    linear = Linear(**record["path"])
    if linear.penalty:
        settings |= {
            "path": "linear",
            "path_lookback": linear.lookback,
            "path_penalty": linear.penalty,
        }
    else:
        settings["path"] = "last" if linear.kernel.any() else "none"
    sizes = record["shape"]
    return NetworkPredictor(
        settings=settings,
        target=target,
        goal=Goal(),
        features=features,
        shape=Shape(**sizes, own=sizes["features"], leads=sizes["horizon"]),
        base_model=linear,
        gain=record["scale"],
        weights=inner_weights(keras_file),
    )


def inner_weights(keras_file: bytes) -> Floats:
    """The weights of the model called ``network`` within a saved one, in Keras's order.

    Keras's own loader would need TensorFlow, and would import the classes that the file names.
    """
    import h5py

    with zipfile.ZipFile(io.BytesIO(keras_file)) as entries:
        outer_layers = json.loads(entries.read("config.json"))["config"]["layers"]
        saved = io.BytesIO(entries.read("model.weights.h5"))
    (network,) = (layer for layer in outer_layers if layer["name"] == "network")
    arrays = []
    with h5py.File(saved) as weights:
        groups = weights["layers/functional/layers"].values()
        by_name = {group["vars"].attrs["name"]: group for group in groups}
        for layer in network["config"]["layers"]:
            if layer["name"] in by_name:  # an operation such as slicing has no group
                arrays += _arrays_in(by_name[layer["name"]])
    return np.concatenate([array.ravel() for array in arrays])


def _arrays_in(group: Any) -> list[Floats]:
    """A layer's own weights, and then those of the layers within it."""
    arrays = [group["vars"][number][()] for number in sorted(group["vars"], key=int)]
    for inner in ("rnn", "forward_layer", "backward_layer", "cell"):
        if inner in group:
            arrays += _arrays_in(group[inner])
    return arrays
