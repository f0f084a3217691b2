"""Says when the input of a forecast looks wrong. Each finding names its column."""

from collections.abc import Iterator

import numpy as np

from windtune.arrays import Array
from windtune.data.building.source_tables import about
from windtune.data.building.to_panel import Assembled
from windtune.data.cases import Cases
from windtune.data.clock import DAY
from windtune.data.panel import Panel
from windtune.forecaster.serving.missing_inputs import OF_USUAL_RUN_AGE
from windtune.forecaster.serving.profile import (
    SPANS,
    ColumnProfile,
    Profile,
    Signal,
    repeats,
    run_ages,
    signals,
    speed_at_part_load,
)
from windtune.io.durations import duration
from windtune.models.plain import Floats
from windtune.models.scaling import TargetScale

_RECENT_STEPS = 24  # at least; "most of them" is more than half
# A run of equal values is a fault if it is this many times longer than training's.
_OF_USUAL_RUN, _OF_LONGEST_RUN = 3, 2
_MIN_STUCK = {"measured": 8, "ahead": 3, "at rest": 48}
# Knots are 1.94 times metres a second. The speed at part load moves by a quarter at most.
_OTHER_SPEED_UNIT = 1.6
_OF_WINDIEST_SPAN = 1.25
# Other units differ by 100 or 1,000, and seasons by up to 3.
_OTHER_UNIT = 8
_NO_POWER = 0.02  # of the peak
_MIN_STEPS_OF_GOOD_WIND = 6
_MONTHS_AS_DAYS = [days * DAY for days in (30, 31, 91, 92, 365, 366)]
_OF_THE_LIMIT, _MIN_STEPS_ABOVE = 1.1, 3  # gusts lift a turbine a little over its rating
_MAX_CASES = 2000  # of a long list of times, a sample is checked


def findings(
    assembled: Assembled, cases: Cases, profile: Profile | None, history: int
) -> list[str]:
    """What looks wrong at these cases' origins: once for each series, column and kind of fault.

    Without a ``profile``, only what needs no comparison with training is checked.
    """
    panel, found = assembled.panel, dict[tuple[int, str, str], str]()
    sample = cases.thinned(_MAX_CASES)
    for series, origin in zip(sample.series.tolist(), sample.origins.tolist(), strict=True):
        known = profile.columns[series] if profile and series < len(profile.columns) else {}
        for column, kind, text in _at_origin(assembled, series, origin, known, history):
            found.setdefault((series, column, kind), about(panel.names[series]) + text)
    return [*found.values(), *_stale_run(panel, cases, profile), *_drifting_dates(panel)]


def outgrown(panel: Panel, cases: Cases, target: TargetScale) -> list[str]:
    """A finding for each series that lately gave more than its forecasts can ever be."""
    plan, found = panel.plan, []
    for series in np.unique(cases.series[cases.series < len(target.high)]):
        origin, limit = cases.origins[cases.series == series][-1], target.high[series]
        recent = panel.target[series, max(origin + 1 - SPANS[1], 0) : origin + 1]
        above = recent[recent > _OF_THE_LIMIT * limit]
        if limit > 0 and len(above) >= _MIN_STEPS_ABOVE:
            found.append(
                f"{about(panel.names[series])}{plan.target.name} has lately reached "
                f"{above.max():g}, and this forecaster never gives over {limit:g}. If the plant "
                "has grown, run `windtune update`, or name a column in data.capacity."
            )
    return found


def _as_known(panel: Panel, series: int, origin: int, steps: int) -> Floats:
    """(rows, columns): the last ``steps`` rows, and the horizon with only what is known ahead."""
    first = max(origin + 1 - steps, 0)
    values = panel.values[series, first : origin + 1 + panel.horizon].astype(float)
    values[-panel.horizon :] = np.nan
    if ahead := panel.plan.places("ahead"):
        leads = np.arange(1, panel.horizon + 1)
        values[-panel.horizon :, ahead] = panel.known_ahead(series, np.array([origin]), leads)
    if panel.availability is not None:  # a plant that is marked as down may report anything
        values[: -panel.horizon, 0] = panel.target[series, first : origin + 1]
    return values


def _at_origin(
    assembled: Assembled, series: int, origin: int, known: dict[str, ColumnProfile], history: int
) -> Iterator[tuple[str, str, str]]:
    """Each finding's column, kind and text."""
    panel, plan = assembled.panel, assembled.panel.plan
    when, recent = plan.stamp(panel.time[origin]), max(history, _RECENT_STEPS)
    values = _as_known(panel, series, origin, max(SPANS[-1], recent))
    target = known.get(plan.target.name)
    for signal in signals(plan, values):
        role, profile = plan.columns[signal.place].role, known.get(signal.name)
        if role == "rival" or (role == "target" and not plan.config.past_target):
            continue
        is_column = signal.name == plan.columns[signal.place].name
        texts = {
            "gaps": role != "ahead"
            and is_column
            and _gaps(assembled, series, origin, signal.place, recent, profile),
            "stuck": is_column and _stuck(signal.values, role == "ahead", profile),
            "scale": profile and _other_scale(signal, profile, values[:, 0], target),
        }
        if profile and profile.part_load and target and plan.config.past_target:
            power = values[: -panel.horizon, 0][-_RECENT_STEPS:]
            wind = signal.values[: -panel.horizon][-_RECENT_STEPS:]
            if _tiny_in_good_wind(power, wind >= profile.part_load, target):
                text = "stays near zero in good wind. Is it in another unit than in training?"
                yield plan.target.name, "scale", f"{plan.target.name}, up to {when}, {text}"
        for kind, said in texts.items():
            if said:
                yield signal.name, kind, f"{signal.name}, up to {when}, {said}"


def _gaps(
    assembled: Assembled,
    series: int,
    origin: int,
    place: int,
    steps: int,
    profile: ColumnProfile | None,
) -> str | None:
    panel, rows = assembled.panel, slice(max(origin + 1 - steps, 0), origin + 1)
    lacking = np.isnan(panel.values[series, rows, place])
    if panel.availability is not None:
        lacking &= ~(panel.availability[series, rows] < 1)
    impossible = lacking & (assembled.impossible[series, rows, place] > 0)
    count = f"in {lacking.sum()} of the last {len(lacking)} steps"
    if impossible.mean() > 0.25 and 2 * impossible.sum() > lacking.sum():
        return f"is impossible or missing {count}. Is it in another unit than in training?"
    if place and lacking[-1 - panel.plan.config.fill_limit :].all():
        return "has no recent value, so its training mean stands in."
    if lacking.mean() > (1 + (profile.missing if profile else 0)) / 2:
        return f"is missing {count}."
    return None


def _stuck(values: Floats, is_ahead: bool, profile: ColumnProfile | None) -> str | None:
    lengths, repeated = repeats(values)
    if not len(lengths):
        return None
    if profile is None:
        limit = _MIN_STUCK["at rest"] if repeated[-1] else np.inf
    elif profile.rests_at(repeated[-1]) and profile.longest_run > _OF_USUAL_RUN * profile.usual_run:
        limit = max(_OF_LONGEST_RUN * profile.longest_run, _MIN_STUCK["at rest"])
    else:
        limit = max(
            _OF_USUAL_RUN * profile.usual_run, _MIN_STUCK["ahead" if is_ahead else "measured"]
        )
    if lengths[-1] < limit:
        return None
    state = "has gone flat" if is_ahead else "is stuck"
    return f"{state}: it has been {repeated[-1]:g} for {lengths[-1]} steps."


def _other_scale(
    signal: Signal, profile: ColumnProfile, power: Floats, target: ColumnProfile | None
) -> str | None:
    question = "Is its unit or scale another than in training?"
    if signal.kind == "direction":
        return f"stays below 2π. {question}" if _in_radians(signal.values, profile) else None
    if profile.part_load and target:
        speed = speed_at_part_load(signal.values, power, target.high)
        if speed and not 1 / _OTHER_SPEED_UNIT < speed / profile.part_load < _OTHER_SPEED_UNIT:
            return (
                f"is {speed / profile.part_load:.2g} times training's at the same power. {question}"
            )
    sizes = np.abs(signal.values[np.isfinite(signal.values)])
    for span, (least, most) in profile.sizes.items():
        low, high = least / _OTHER_UNIT, most * _OTHER_UNIT
        if signal.kind == "speed" and span > SPANS[0]:
            low = min(least / _OF_WINDIEST_SPAN, profile.size / _OTHER_SPEED_UNIT)
            high = max(most * _OF_WINDIEST_SPAN, profile.size * _OTHER_SPEED_UNIT)
        # A calm makes a day small in any unit, so only a far smaller one counts.
        low /= _OTHER_UNIT if span == SPANS[0] else 1
        size = sizes[-span:].mean() if len(sizes) >= span else 0
        if size and profile.size and not low <= size <= high:
            return f"is {size / profile.size:.2g} times training's over {span} steps. {question}"
    return None


def _in_radians(degrees: Floats, profile: ColumnProfile) -> bool:
    known = degrees[np.isfinite(degrees)][-SPANS[1] :]
    return len(known) >= 2 * SPANS[0] and known.max() <= 2 * np.pi < profile.high / 4


def _tiny_in_good_wind(power: Floats, good_wind: Array, target: ColumnProfile) -> bool:
    """Megawatts for kilowatts look like an outage, but for their rising with the wind."""
    produced = power[good_wind & np.isfinite(power)]
    if len(produced) < _MIN_STEPS_OF_GOOD_WIND:
        return False
    return bool(
        produced.min() > 0 and np.ptp(produced) and np.nanmax(power) < _NO_POWER * target.high
    )


def _stale_run(panel: Panel, cases: Cases, profile: Profile | None) -> list[str]:
    """For a forecaster of release 2.0, which has no `PanelPlan.run_ages`."""
    if panel.runs is None or not profile or profile.run_age is None or panel.plan.run_ages:
        return []
    cases = panel.at_issue_times(cases)  # at other times of day, an older run is usual
    ages, step = run_ages(panel, cases.series, cases.origins), panel.plan.step
    stale = np.flatnonzero(ages > OF_USUAL_RUN_AGE * (profile.run_age + 1))
    issued = panel.issue_time[cases.origins]
    names = ", ".join(panel.plan.columns[place].name for place in panel.run_places)
    return [
        f"The newest weather run ({names}) is stale: at {panel.plan.stamp(issued[case])} "
        f"it is {duration(int(ages[case]) * step)} old, and in training it was seldom over "
        f"{duration((profile.run_age + 1) * step)}."
        for case in stale[:1]
    ]


def _drifting_dates(panel: Panel) -> list[str]:
    plan = panel.plan
    if plan.calendar_step or plan.config.step or plan.step not in _MONTHS_AS_DAYS:
        return []
    return [
        f"This forecaster takes every step of {plan.target.name} to be {duration(plan.step)}. If "
        "the data follows calendar months, its dates drift: run the experiment under a new name."
    ]
