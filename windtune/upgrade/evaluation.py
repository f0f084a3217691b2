"""Converts the record of a forecaster's test: its scores, and the test forecasts."""

from typing import Any

import numpy as np

from windtune.arrays import Array
from windtune.runtime import archive
from windtune.upgrade import FORMAT_VERSION, refuse_newer

# Formats 2 and 3 only added fields. These are their values for a test that did not have them.
_ADDED_UP_TO_3: dict[str, Any] = {
    "attention": None,
    "first_lead": 1,
    "test_by_series": {},
    "test_by_month": {},
    "controls": {},
    "winners": [],
    "levels": [],
    "rivals": [],
    "without_source": {},
    "fitted_until": None,
    "unseen_steps": 0,
}


def upgraded(content: bytes) -> bytes:
    """A stored evaluation of any format, in today's.

    Raises:
        InputError: A later release wrote it.
    """
    record, arrays = archive.unpack(content)
    refuse_newer("The evaluation", record["version"])
    if record["version"] == FORMAT_VERSION:
        return content
    record = _ADDED_UP_TO_3 | record
    arrays.setdefault("series", np.zeros_like(arrays["origins"]))  # format 1 had no fleets
    return archive.pack(_record_from_3(record), _arrays_from_3(arrays, list(record["test"])))


def _record_from_3(record: dict[str, Any]) -> dict[str, Any]:
    """Format 3 kept the forecasts of only the models in ``test``, and no labels or seeds."""
    roles = {"forecaster": "forecaster", "network": "network"}
    roles |= dict.fromkeys(record["rivals"], "rival")
    return record | {
        "version": 4,
        "forecasts": [
            {"model": model, "role": roles.get(model, "baseline"), "seed": None}
            for model in record["test"]
        ],
        "ablations": {},
        "importance": {},  # format 3 had those of one network, which misled about the blend
        "test_on_normal_rows": {},
        "normal_share": 1.0,
        "rivals": dict.fromkeys(record["rivals"], "forecaster"),
        "network_label": "network",
        "members": [{"label": own["name"], "clean": "none", **own} for own in record["members"]],
    }


def _arrays_from_3(arrays: dict[str, Array], models: list[str]) -> dict[str, Array]:
    """Format 3 named each model's arrays after it, and format 4 numbers them."""
    old_names = {name: name for name in ("series", "origins", "truth")}
    for part in ("lower", "upper", "quantiles"):
        old_names |= {f"result {part}": part, f"total {part}": f"total {part}"}
    old_names |= {"result point": "forecaster", "total point": "total forecaster"}
    for place, model in enumerate(models):
        old_names |= {f"{place} point": model, f"{place} pinball": f"pinball {model}"}
    return {new: arrays[old] for new, old in old_names.items() if old in arrays}
