"""The day ahead by the local clock, which has 23, 24 or 25 hours."""

import numpy as np

from windtune.arrays import Array
from windtune.data.clock import DAY, from_wall_clock, wall_clock
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.errors import InputError
from windtune.io.durations import duration

_DAYS_AFTER_THE_DATA = 400  # so that both clock changes count, however short the data is
_MAX_LEADS = 1000


def is_next_day(issued: Array, times: Array, zone: str | None) -> Array:
    """(issues, leads): which of the stamps ``times`` are dated the day after each time of issue."""
    days = wall_clock(times.ravel(), zone).reshape(times.shape) // DAY
    return days == wall_clock(issued, zone)[:, None] // DAY + 1


def next_day_leads(config: DataConfig, time: Array, step: int, zone: str | None) -> Array:
    """(issues, 2): the first and the last lead of the next day, for each time of issue.

    The issues are those of each day from the first of the stamps ``time`` to a year after the last.
    """
    days = np.arange(time[0] // DAY, time[-1] // DAY + _DAYS_AFTER_THE_DATA)[:, None] * DAY
    times_of_day = np.array(config.issue_seconds)
    issued = from_wall_clock((days + times_of_day).ravel(), zone)
    origin = issued - step if config.stamps == "start" else issued
    midnights = np.repeat(days, len(times_of_day))
    start = from_wall_clock(midnights + DAY, zone)
    end = from_wall_clock(midnights + 2 * DAY, zone)
    first_leads = -((origin - start) // step)  # rounded up
    last_leads = (end - 1 - origin) // step
    return np.column_stack([first_leads, last_leads])


def with_delivery_leads(
    config: DataConfig, time: Array, step: int, zone: str | None, findings: Findings
) -> DataConfig:
    """``config`` with leads that cover its ``delivery`` on any day. It says if one is lacking."""
    if not config.issue_at or step >= DAY:
        if config.delivery:
            raise InputError(f"delivery needs a step under a day, and it is {duration(step)}.")
        return config
    leads = next_day_leads(config, time, step, zone)
    if not config.delivery:
        if counts_out_a_day(config, step) and np.ptp(leads[:, 1] - leads[:, 0]):
            findings.problem(
                f"The leads {config.first_lead} to {config.horizon} miss the day's end by an hour "
                'when the clocks change. In their place, write delivery = "next-day".'
            )
        return config
    needed = {"first_lead": int(leads.min()), "horizon": int(leads.max())}
    if needed["horizon"] > _MAX_LEADS:
        raise InputError(
            f"The next day ends {needed['horizon']:,} steps after the issue, and the limit is "
            f"{_MAX_LEADS:,}. Use a longer step."
        )
    if any(getattr(config, key) != DataConfig.model_fields[key].default for key in needed):
        findings.note("delivery sets the leads, so first_lead and horizon are not used.")
    return config.model_copy(update=needed)


def counts_out_a_day(config: DataConfig, step: int) -> bool:
    """Whether the leads were counted so that they end with a later day on the local clock."""
    if config.delivery or step >= DAY or (config.horizon - config.first_lead + 1) * step < DAY:
        return False
    ends = (time + config.horizon * step for time in config.issue_seconds)
    return any(end % DAY in (0, DAY - step) for end in ends)
