"""Converts a stored data set of formats 1 to 3.

Those formats stored no cases, and worked them out anew each time. That is done here once, by the
rules of the release that prepared the data, so that old and new trials are scored alike.
"""

import dataclasses
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.arrays import Array
from windtune.data import dataset_file, splits
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.weather import Runs
from windtune.runtime import archive
from windtune.upgrade import plan as plans

Record = Mapping[str, Any]

# What is refused or marked today drew only one of these warnings.
_WARNS_OF_A_LEAK = re.compile("^The known-ahead column .* If it is measured|largely repeats its")


def upgraded(content: bytes) -> bytes:
    """The data set as `windtune.data.dataset_file` stores it. One that is so already stays."""
    record, arrays = archive.unpack(content)
    if "preparation" not in record:
        return content

    if record["version"] == 1:
        preparation = json.loads(record["preparation"])
        panel, starts = _from_windows(preparation, arrays)
    else:
        preparation = record["preparation"]
        plan = plans.upgraded(preparation, record["version"])
        plan["leaks"] += [text for text in record["warnings"] if _WARNS_OF_A_LEAK.search(text)]
        panel = dataset_file.panel_of(PanelPlan.model_validate(plan), arrays)
        starts = tuple(record["starts"])

    follows_release_3 = preparation.get("rules", 2) >= 3
    if follows_release_3:
        split = splits.split_cases(panel, panel.learnable(), starts)
        earlier_folds = splits.earlier_folds(panel, split.train)
    else:
        # Nothing was learned from a gap in the target, and folds were opt-in and scored whole.
        split = splits.split_cases(panel, panel.scorable(panel.complete_cases), starts)
        count = panel.plan.config.folds
        earlier_folds = splits.expanding_folds(panel, split.train, 1 if count == "auto" else count)

    dataset = Dataset(
        panel=panel,
        starts=starts,
        split=split,
        earlier_folds=earlier_folds,
        latest_fold_first=follows_release_3,
        steps=record["steps"],
        warnings=record["warnings"],
        digest=record["digest"],
        replays_exactly=False,
    )
    return dataset_file.to_bytes(dataset)


def _from_windows(
    preparation: Record, arrays: Mapping[str, Array]
) -> tuple[Panel, tuple[int, int]]:
    """Format 1's panel, and the rows on which its validation and test period begin.

    That format held one series, as the scaled rows of its windows. Its columns in their own units
    were kept beside them, but its weather runs were not, so those are unscaled again.
    """
    panel = Panel(
        plan=PanelPlan.model_validate(plans.upgraded(preparation, 1)),
        time=arrays["time"],
        target=arrays["target"][None],
        values=arrays["measured"][None],
    )
    periods = [arrays[name] for name in ("train", "validation", "test")]
    origins = np.sort(np.concatenate(periods))
    if _has_runs(panel, arrays["tail"]):
        scaled = arrays["rows"][arrays["tail"][origins, -panel.horizon :]]
        forecasts = _unscaled(panel.plan, preparation["scalers"], scaled)
        panel = dataclasses.replace(panel, runs=_runs(panel, origins, forecasts))
    first, second = np.cumsum([len(period) for period in periods[:2]])
    return panel, (_start(panel, origins, first), _start(panel, origins, second))


def _start(panel: Panel, origins: Array, place: int) -> int:
    """A row on which the period of ``origins[place]`` can begin, and leave the same cases out."""
    every = panel.scorable(panel.complete_cases).origins
    following = every[np.searchsorted(every, origins[place - 1], side="right")]
    return int(min(origins[place] + 1, following + panel.horizon))


def _has_runs(panel: Panel, tail: Array) -> bool:
    """With runs, each origin had rows of its own for its leads; else neighbours shared them."""
    plan = panel.plan
    if not any(plan.columns[place].from_weather for place in plan.column_indices("ahead")):
        return False
    return bool(tail[0, -1] + 1 == tail[1, -panel.horizon] and tail[-1, -1] != tail[-2, -1])


def _unscaled(plan: PanelPlan, scalers: Record, rows: Array) -> Array:
    """(..., weather columns) in their own units, from the scaled rows of a window."""

    def width(group: str) -> int:
        scaler = scalers[group]
        return len(scaler["components"][0] if scaler["components"] else scaler["mean"])

    first = 2 if plan.config.past_target else 0
    if plan.column_indices("past"):
        first += width("past")
    scaler = scalers["ahead"]
    scaled = rows[..., first : first + width("ahead")]
    if scaler["components"]:
        scaled = scaled @ np.linalg.pinv(scaler["components"])
    channels = iter(np.moveaxis(scaled * scaler["scale"] + scaler["offset"], -1, 0))

    columns = []
    for place in plan.column_indices("ahead"):
        values = next(channels)
        if plan.columns[place].kind == "direction":
            values = np.degrees(np.arctan2(values, next(channels))) % 360
        if plan.columns[place].from_weather:
            columns.append(values)
    return np.stack(columns, axis=-1)


def _runs(panel: Panel, origins: Array, forecasts: Array) -> Runs:
    """Vintage k of a row is what was known of it k rows before."""
    rows = np.arange(len(panel.time))
    vintages = np.arange(panel.horizon + 1)
    count = forecasts.shape[2]
    values = np.full((len(rows), len(vintages), count), np.nan, np.float32)
    values[:, 0] = panel.values[0, :, -count:]
    values[origins[:, None] + vintages[1:], vintages[1:]] = forecasts
    return Runs.from_vintages(values, rows[:, None] - vintages)
