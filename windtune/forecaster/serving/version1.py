"""Converts the forecasters of format version 1, so that they give the same forecasts."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.data import version1 as data_version1
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.forecaster.serving.blend import Blend, Part
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.error_quantiles import ErrorQuantiles
from windtune.models.learner import Goal
from windtune.models.version1 import Converter


def forecaster(
    index: Mapping[str, Any], files: Mapping[str, bytes]
) -> tuple[PanelPlan, Blend, Intervals]:
    """Its networks run in TensorFlow, and its intervals do not adapt."""
    record = json.loads(files["preparation.json"])
    plan = data_version1.plan(record)
    converter, parts = Converter(plan, record), {}
    for member in index["members"]:
        try:
            learner, predictor = converter.member(member["kind"], files[member["file"]])
        except ImportError as error:
            raise InputError(
                f"This forecaster is from windtune 1.0, and needs TensorFlow ({error}). Install "
                "it, or run `windtune update` where it is installed: the result needs none."
            ) from error
        parts[member["name"]] = Part(learner, member["weight"], predictor)
    low, high = index["bounds"] or (-np.inf, np.inf)
    target = converter.own_units.model_copy(
        update={"low": np.array([low]), "high": np.array([high])}
    )
    stored = index["intervals"]
    errors = ErrorQuantiles(
        target=converter.own_units,
        size_edges=stored["size_edges"],
        volatility_edges=stored["unrest_edges"],
        offsets=stored["offsets"],
    )
    blend = Blend(parts=parts, goal=Goal(), target=target)
    return plan, blend, Intervals(level=stored["level"], errors=errors)
