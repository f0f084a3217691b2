"""Converts the record of how a file was read, from formats 1 to 3."""

from collections.abc import Mapping
from typing import Any


def reading_plan(how: Mapping[str, Any], *, utc: bool) -> dict[str, Any]:
    """The record of a `windtune.io.ReadingPlan`.

    Args:
        how: One file's entry in the ``hints`` of a stored preparation.
        utc: Whether that preparation's stamps were in UTC. If they were as written, later files
            must stay on the same clock, though today's reader understands more names of zones.
    """
    plan = {key: value for key, value in how.items() if value is not None}
    reader = plan.pop("reader", 1)  # release 1.0 wrote no number
    plan.setdefault("layout", "table")
    plan.setdefault("transposed", False)
    plan["previous_days"] = False  # its model was trained on them as columns
    plan["keep_tenths"] = reader < 3
    plan["ignore_zone_names"] = not utc
    return plan
