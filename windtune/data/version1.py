"""Converts the preparations and datasets of format version 1.

That format held one series, as the scaled rows of its windows. Its columns in their own units were
kept beside them, but its weather runs were not, so those are unscaled again here.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.arrays import Array
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.weather import Runs

Record = Mapping[str, Any]


def plan(record: Record) -> PanelPlan:
    """The plan, without its scalers. A case counted only if all its leads were measured."""
    return PanelPlan.model_validate(
        {**record, "config": {**record["config"], "partial_cases": False}}
    )


def dataset(record: Record, arrays: Mapping[str, Array]) -> Dataset:
    """A dataset with the same cases in each period, and the same inputs."""
    stored = json.loads(record["preparation"])
    panel = Panel(
        plan=plan(stored),
        time=arrays["time"],
        target=arrays["target"][None],
        values=arrays["measured"][None],
    )
    periods = [arrays[name] for name in ("train", "validation", "test")]
    origins = np.sort(np.concatenate(periods))
    if _has_runs(panel, arrays["tail"]):
        foreseen = arrays["rows"][arrays["tail"][origins, -panel.horizon :]]
        runs = _runs(panel, origins, _unscaled(panel.plan, stored["scalers"], foreseen))
        panel = dataclasses.replace(panel, runs=runs)
    first, second = np.cumsum([len(period) for period in periods[:2]])
    return Dataset(
        panel=panel,
        starts=(_start(panel, origins, first), _start(panel, origins, second)),
        steps=[tuple(step) for step in record["steps"]],
        warnings=record["warnings"],
        digest=record["digest"],
    )


def _start(panel: Panel, origins: Array, place: int) -> int:
    """A row on which the period of ``origins[place]`` can begin, and leave the same cases out."""
    every = panel.scorable(panel.issuable).origins
    following = every[np.searchsorted(every, origins[place - 1], side="right")]
    return int(min(origins[place] + 1, following + panel.horizon))


def _has_runs(panel: Panel, tail: Array) -> bool:
    """With runs, each origin had rows of its own for its leads; else neighbours shared them."""
    plan = panel.plan
    if not any(plan.columns[place].from_weather for place in plan.places("ahead")):
        return False
    return bool(tail[0, -1] + 1 == tail[1, -panel.horizon] and tail[-1, -1] != tail[-2, -1])


def _unscaled(plan: PanelPlan, scalers: Record, rows: Array) -> Array:
    """(..., weather columns) in their own units, from the scaled rows of a window."""

    def width(group: str) -> int:
        scaler = scalers[group]
        return len(scaler["components"][0] if scaler["components"] else scaler["mean"])

    first = 2 * plan.config.past_target + (width("past") if plan.places("past") else 0)
    scaler, scaled = scalers["ahead"], rows[..., first : first + width("ahead")]
    if scaler["components"]:
        scaled = scaled @ np.linalg.pinv(scaler["components"])
    channels, columns = iter(np.moveaxis(scaled * scaler["scale"] + scaler["offset"], -1, 0)), []
    for column in (plan.columns[place] for place in plan.places("ahead")):
        values = next(channels)
        if column.kind == "direction":
            values = np.degrees(np.arctan2(values, next(channels))) % 360
        columns += [values] if column.from_weather else []
    return np.stack(columns, axis=-1)


def _runs(panel: Panel, origins: Array, foreseen: Array) -> Runs:
    """Vintage k of a row is what was known of it k rows before."""
    rows, vintages = np.arange(len(panel.time)), np.arange(panel.horizon + 1)
    values = np.full((len(rows), len(vintages), foreseen.shape[2]), np.nan, np.float32)
    values[:, 0] = panel.values[0, :, -foreseen.shape[2] :]
    values[origins[:, None] + vintages[1:], vintages[1:]] = foreseen
    return Runs.from_vintages(values, rows[:, None] - vintages)
