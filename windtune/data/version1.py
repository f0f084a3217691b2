"""BRIDGE: until the folder calls windtune.upgrade.plan."""

import importlib
from typing import Any

from windtune.data.plan import PanelPlan


def plan(record: Any) -> PanelPlan:
    upgraded = importlib.import_module("windtune.upgrade.plan").upgraded
    return PanelPlan.model_validate(upgraded(record, 1))
