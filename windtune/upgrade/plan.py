"""Converts the plan of a panel, which formats 1 to 3 stored as the ``preparation``."""

import datetime
from collections.abc import Mapping
from typing import Any

from windtune.data.plan import SHUFFLED
from windtune.upgrade.reading import reading_plan

_UNCHANGED = ("utc", "step", "phase", "columns")
# Each format added some of these. Here is what their absence meant.
_ADDED_LATER: dict[str, Any] = {
    "zone": None,
    "calendar_step": None,
    "offsets": {},
    "series": [""],
    "newcomers": [],
    "run_ages": {},
    "components": [],
    "rivals": [],
    "availability": None,
    "capacity_column": None,
    "capacities": {},
}


def upgraded(record: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The record of a `windtune.data.plan.PanelPlan`.

    Args:
        record: The stored preparation. Format 1 also kept its scalers there, which are dropped.
        version: The format that it was stored in.
    """
    plan = {key: record[key] for key in _UNCHANGED}
    for key, absent in _ADDED_LATER.items():
        plan[key] = record.get(key, absent)
    plan["config"] = _config(record["config"], version)
    plan["file_steps"] = record["native"]
    plan["reading"] = {
        file: reading_plan(how, utc=record["utc"]) for file, how in record["hints"].items()
    }
    plan["peaks"] = {}
    plan["weather_utc"] = {}
    # An update by release 3.0 kept the rules of release 2.0 in a folder of format 3.
    follows_release_3 = record.get("rules", 2) >= 3
    plan["interpolate_weather"] = follows_release_3
    plan["power_curve"] = follows_release_3
    plan["leaks"] = [SHUFFLED] if record["config"].get("shuffle") else []
    return plan


def _config(stored: Mapping[str, Any], version: int) -> dict[str, Any]:
    config = _with_minutes_in_lower_case(stored)
    weather = config.get("weather")
    if isinstance(weather, list):
        config["weather"] = [_with_minutes_in_lower_case(source) for source in weather]
    elif weather:
        config["weather"] = _with_minutes_in_lower_case(weather)
    if version == 1:
        config["partial_cases"] = False  # a case counted only if all its leads were measured
    end = config.get("end")
    if end and len(end) != len("2024-01-31"):  # only that spelling stood for a whole day
        config["end"] = datetime.datetime.fromisoformat(end).isoformat()
    return config


def _with_minutes_in_lower_case(table: Mapping[str, Any]) -> dict[str, Any]:
    """``10M`` meant ten minutes, and is now refused since pandas means months by it."""
    durations = {
        key: table[key].lower() for key in ("step", "delay", "lead_unit") if table.get(key)
    }
    return {**table, **durations}
