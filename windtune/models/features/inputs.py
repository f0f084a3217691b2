"""One series' inputs before scaling: its columns, and what is worked out from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.checks.curtailment import has_power_curve
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.weather import EARLIER_RUNS
from windtune.errors import unknown_name
from windtune.models.features import filling
from windtune.models.features.transform import Transform
from windtune.models.learner import Hyperparameters, SpaceTable
from windtune.models.plain import Floats, PlainData

# In m/s. It is added to a speed before dividing by it, since direction and shear are noise there.
_CALM = 0.5
WITHOUT_SOURCE, NO_SOURCE = "without_source", "(none)"


class Inputs(PlainData):
    """The settings that say what a model is shown.

    Attributes:
        measured: The measured columns other than the target.
        wind: Speed, direction and shear, from each pair of wind components.
        earlier_runs: How the latest weather run differs from those before it, and its age.
        power_curve: The power that the known-ahead columns lead one to expect.
        season: The time of year.
        lead: How far each step lies after the time of issue.
        neighbours: The target and the weather of this many other series, the most alike first.
        lead_steps: Whether a window has a step for each lead even if no column is known ahead.
        series: A last channel with the series' number.
        without_source: The name of a weather source whose columns are left out.
        transformed: A user's transform of the past, whose columns become channels.
    """

    measured: bool = True
    wind: bool = False
    earlier_runs: bool = False
    power_curve: bool = False
    season: bool = False
    lead: bool = False
    neighbours: int = 0
    lead_steps: bool = False
    series: bool = False
    without_source: str = NO_SOURCE
    transformed: Transform | None = None

    @classmethod
    def chosen(cls, settings: Hyperparameters, panel: Panel, **fixed: object) -> Self:
        """The inputs that ``settings`` ask for, less those that the panel cannot give."""
        wanted = {**settings, **fixed, **idle_settings(panel)}
        inputs = cls(**{name: wanted[name] for name in cls.model_fields if name in wanted})
        plan, has_weather = panel.plan, bool(panel.plan.column_indices("ahead"))
        has_curve = has_weather and plan.target.kind != "speed" and plan.power_curve
        return inputs.model_copy(
            update={
                "power_curve": inputs.power_curve and has_curve,
                "neighbours": min(inputs.neighbours, len(panel.names) - 1),
                "lead_steps": inputs.lead_steps or has_weather,
                "series": inputs.series and len(panel.names) > 1,
            }
        )


def with_source_choices(table: SpaceTable, plan: PanelPlan) -> SpaceTable:
    """A space's ``table``, in which any one of several weather sources may be left out.

    Raises:
        InputError: The table names a source that there is not.
    """
    names = list(dict.fromkeys(c.source for c in plan.columns if c.source and c.role == "ahead"))
    choices = [NO_SOURCE, *names] if len(names) > 1 else [NO_SOURCE]
    if WITHOUT_SOURCE not in table:
        return {**table, WITHOUT_SOURCE: {"choices": choices}} if len(names) > 1 else table
    entry = table[WITHOUT_SOURCE]
    given = entry.get("choices") if isinstance(entry, Mapping) else [entry]
    for name in given if given and isinstance(given, list) else [entry]:
        if name not in choices:
            raise unknown_name(f"source in {WITHOUT_SOURCE}", str(name), choices)
    return table


def idle_settings(panel: Panel) -> Hyperparameters:
    """The settings that can change nothing on this panel, each with its value for that case."""
    plan = panel.plan
    idle: dict[str, bool | float | str] = {}
    if not plan.column_indices("past") or not (
        plan.config.past_target or plan.column_indices("ahead")
    ):
        idle["measured"] = True
    if not plan.column_indices("ahead"):
        idle["noise"] = 0.0
    if not has_power_curve(plan):
        idle["clean"] = "none"
    if not plan.components:
        idle["wind"] = False
    if panel.runs is None:
        idle["earlier_runs"] = False
    if "year" in plan.config.calendar:
        idle["season"] = False
    if "date" in plan.config.calendar:  # which is there to learn each period's own level
        idle["recency"] = 0.0
    if plan.config.horizon == 1:
        idle["lead"] = False
    if len(panel.names) == 1:
        idle["neighbours"] = 0
    return idle


@dataclass(frozen=True, kw_only=True)
class Steps:
    """The raw values of some steps, each (steps, channels). NaN is a value that is not known.

    Attributes:
        past: The target, if it is an input, and the other measured channels.
        change: The target less the one before. At a short step this is too small to see beside
            the level.
        ahead: The known-ahead channels.
        earlier: ``ahead``'s mean over earlier weather runs, and last the latest run's age.
        time: (steps,), or None for a blank step.
    """

    past: Floats
    change: Floats
    ahead: Floats
    earlier: Floats
    time: Array | None
    is_future: bool = False

    def __len__(self) -> int:
        return len(self.past)

    def __getitem__(self, which: Array | slice) -> "Steps":
        return Steps(
            past=self.past[which],
            change=self.change[which],
            ahead=self.ahead[which],
            earlier=self.earlier[which],
            time=None if self.time is None else self.time[which],
            is_future=self.is_future,
        )


class Channels:
    """Turns a panel's columns into the channels that ``inputs`` ask for."""

    def __init__(self, panel: Panel, inputs: Inputs) -> None:
        self._panel, self._inputs, self._plan = panel, inputs, panel.plan
        self._places = {
            "past": self._plan.column_indices("past") if inputs.measured else [],
            "ahead": [
                place
                for place in self._plan.column_indices("ahead")
                if self._plan.columns[place].source != inputs.without_source
            ],
        }
        self._names = {
            role: [name for place in places for name in self._plan.columns[place].channels]
            for role, places in self._places.items()
        }

    def _of(self, role: str, columns: Floats) -> Floats:
        """(steps, channels) from (steps, the role's columns). A direction becomes two channels."""
        channels = []
        for place, values in zip(self._places[role], columns.T, strict=True):
            is_direction = self._plan.columns[place].kind == "direction"
            angle = np.radians(values) if is_direction else None
            channels += [values] if angle is None else [np.sin(angle), np.cos(angle)]
        return np.array(channels, np.float32).reshape(len(channels), len(columns)).T

    def measured_steps(self, series: int, rows: int) -> Steps:
        """The first ``rows`` grid rows as each knew itself, with their gaps."""
        panel, config = self._panel, self._plan.config
        values = panel.values[series, :rows]
        target = panel.target[series, :rows, None][:, : config.past_target]
        past = self._of("past", values[:, self._places["past"]])
        return Steps(
            past=np.concatenate([target.T, past.T]).T,
            change=np.diff(
                filling.by_last_value(target, config.fill_limit), axis=0, prepend=np.nan
            ),
            ahead=self._of("ahead", values[:, self._places["ahead"]]),
            earlier=self._earlier(series, rows, 0),
            time=panel.time[:rows],
        )

    def future_steps(self, series: int, vintage: int, like: Steps) -> Steps:
        """Each grid row as it was known beforehand, from this vintage of the weather runs."""
        return Steps(
            past=np.broadcast_to(np.nan, like.past.shape),
            change=np.broadcast_to(np.nan, like.change.shape),
            ahead=self._ahead(series, len(like), vintage),
            earlier=self._earlier(series, len(like), vintage),
            time=like.time,
            is_future=True,
        )

    def _ahead(self, series: int, rows: int, vintage: int) -> Floats:
        columns = self._panel.vintage(series, slice(rows), vintage, self._places["ahead"])
        return self._of("ahead", columns)

    def _earlier(self, series: int, rows: int, vintage: int) -> Floats:
        runs = self._panel.runs
        if runs is None or not self._inputs.earlier_runs:
            return np.empty((rows, 0), np.float32)
        known_from = runs.of(series)[1][:rows]
        latest = self._ahead(series, rows, vintage)
        total, count = np.zeros_like(latest), np.zeros_like(latest)
        for older in range(vintage + 1, min(vintage + 1 + EARLIER_RUNS, known_from.shape[1])):
            values = self._ahead(series, rows, older)
            total, count = total + np.nan_to_num(values), count + np.isfinite(values)
        mean = np.where(count > 0, total / np.maximum(count, 1), latest)
        age = np.where(np.isnan(latest[:, -1]), np.nan, runs.age(series)[:rows, vintage])
        return np.column_stack([mean, age]).astype(np.float32)

    def groups(self, steps: Steps) -> dict[str, Floats]:
        """The channels by group. Each group has a scaler of its own."""
        own = int(self._plan.config.past_target)
        groups = {
            "target": steps.past[:, :own],
            "change": steps.change,
            "past": steps.past[:, own:],
            "ahead": steps.ahead,
        }
        groups["past wind"] = self._wind("past", groups["past"])
        groups["ahead wind"] = wind = self._wind("ahead", steps.ahead)
        if steps.earlier.shape[1]:
            mean, age = steps.earlier[:, :-1], steps.earlier[:, -1:]
            speeds = (self._wind("ahead", mean) - wind)[:, : 3 * len(self._pairs("ahead")) : 3]
            groups["earlier"] = np.hstack([mean - steps.ahead, speeds, age])
        return {name: values for name, values in groups.items() if values.shape[1]}

    def names(self) -> dict[str, list[str]]:
        """The name of each channel of `groups`."""
        target = self._plan.target.name
        names = {"target": [target], "change": [f"{target} change"], **self._names}
        for role in ("past", "ahead"):
            pairs = [f"{u}, {v}" for u, v in self._pairs(role)]
            parts = [f"{pair} {part}" for pair in pairs for part in ("speed", "sin", "cos")]
            names[f"{role} wind"] = parts + [f"{pair} shear" for pair in pairs[1:]]
        compared = names["ahead"] + names["ahead wind"][: 3 * len(self._pairs("ahead")) : 3]
        return names | {"earlier": [*(f"{name} in earlier runs" for name in compared), "run age"]}

    def _pairs(self, role: str) -> list[tuple[str, str]]:
        pairs = self._plan.components if self._inputs.wind else []
        return [pair for pair in pairs if pair[0] in self._names[role]]

    def _wind(self, role: str, channels: Floats) -> Floats:
        """Speed, sine and cosine of each pair, then each pair's shear against the one before."""
        parts, speeds = [], []
        for pair in self._pairs(role):
            u, v = (channels[:, self._names[role].index(name)] for name in pair)
            speeds.append(speed := np.hypot(u, v))
            parts += [speed, u / (speed + _CALM), v / (speed + _CALM)]
        parts += list(np.diff(np.log(np.add(speeds, _CALM)), axis=0)) if speeds else []
        return np.array(parts, np.float32).reshape(len(parts), len(channels)).T
