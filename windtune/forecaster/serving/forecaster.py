"""The forecaster: raw data in, stamped forecasts with intervals out."""

import dataclasses
import logging
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.new_data import read_again
from windtune.data.building.source_tables import Source, Tables, Weather, about
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.forecaster.serving import cold_start, input_checks, issuing, missing_inputs
from windtune.forecaster.serving import folder as folders
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.cold_start import StandIn
from windtune.forecaster.serving.dependence import whole_fleets
from windtune.forecaster.serving.fallback import Fallback
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.plant_share import expected_share
from windtune.forecaster.serving.profile import Profile
from windtune.forecaster.serving.table import forecast_table, total_cases, with_totals
from windtune.models.levels import count_or_levels, levels_of
from windtune.models.plain import Floats
from windtune.runtime.files import StrPath

_MAX_SCENARIOS = 10_000
_MAX_SCENARIO_VALUES = 100_000_000  # 800 MB

log = logging.getLogger("windtune")


class Forecaster:
    """A trained forecaster, as `run` or `update` saved it. Open one with `Forecaster.load`.

    Loading takes longer than forecasting, so load it once and call `predict` as often as you like.
    It needs no database and no TensorFlow. The constructor is for windtune's own use.

    >>> forecaster = Forecaster.load("forecaster")
    >>> forecaster.predict("scada.csv", issued="2024-01-17T06:00")["time"].dt.hour.tolist()
    [7, 8]
    """

    def __init__(
        self,
        *,
        plan: PanelPlan,
        blend: Blend,
        intervals: Intervals,
        profile: Profile | None = None,
    ) -> None:
        self._plan = plan
        self._blend = blend
        self._intervals = intervals
        self._profile = profile
        self._relations = profile.relations if profile else []

    @classmethod
    def load(cls, folder: StrPath) -> Self:
        """Open a saved forecaster.

        Args:
            folder: The forecaster's folder, or the results folder that holds it.

        Returns:
            The forecaster.

        Raises:
            InputError: The folder holds no forecaster, a damaged one, or one of a later release.
        """
        plan, blend, intervals, profile = folders.read(Path(folder))
        return cls(plan=plan, blend=blend, intervals=intervals, profile=profile)

    @property
    def history(self) -> int:
        """How many steps of data, up to the time of issue, a forecast needs."""
        return self._blend.history

    def predict(
        self,
        data: Source,
        weather: Weather | None = None,
        *,
        issued: Any = None,
        quantiles: Any = None,
        scenarios: int | None = None,
        strict: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast from the end of ``data``, or from other issue times.

        Input that looks wrong, is late or is missing causes a ``UserWarning`` that names it. The
        forecast is then made from the input that there is, with wider intervals.

        Args:
            data: The measurements, laid out as in training: a path, a pattern, several paths or a
                DataFrame. Known-ahead columns continue in rows after the last measurement.
            weather: The weather forecasts, in the same forms, if training had a weather file.
                Give several sources by name, as in ``{"ecmwf": ..., "gfs": ...}``.
            issued: One issue time or a list of them, as text or timestamps. Each forecast uses
                only what was known by then. A time between two steps counts as the earlier step.
                The default is the end of the data, or the nearest of the ``issue_at`` times.
            quantiles: Levels such as ``[0.37, 0.5]``, or a number of evenly spaced levels, in
                place of those that the forecaster was trained with.
            scenarios: The number of scenarios to add, as the columns ``s1``, ``s2`` and so on.
                They keep the dependence between leads and series. The same input gives the same
                scenarios.
            strict: Raise `InputError` instead of warning about the input.
            **options: The keys that override how files are read, such as ``timezone``.

        Returns:
            A DataFrame with a row for each issue time, series and lead. Its columns are
            ``issued``, ``time``, ``lead``, ``forecast``, ``lower`` and ``upper``, followed by any
            quantiles, such as ``q0.1``, and scenarios. For a fleet, ``series`` comes first.

        Raises:
            InputError: The data does not fit the forecaster, or you ask for ``quantiles`` or
                ``scenarios`` and the forecaster was trained without quantiles.
        """
        plan, levels = self._plan, self._checked_levels(quantiles, scenarios)
        tables = read_again(
            plan,
            data,
            weather,
            options,
            needs_target=plan.config.past_target,
            needs_weather=not self._relations,
        )
        request = issuing.request(
            plan, tables, issued, history=self.history, all_series=self._intervals.total
        )
        panel, problems, notes = request.assembled.panel, tables.faults, request.notes
        hosts = self._hosts(request, problems, notes)
        cases = request.cases[np.isin(request.cases.series, list(hosts))]
        cases, overdue = self._checked(request, tables, cases, problems)
        if strict and problems:
            raise InputError("\n".join(problems))
        self._note_times(panel, cases)
        result = self._forecast(panel, cases, overdue, hosts, notes)
        result = result.times(expected_share(panel, cases, request.end, notes))
        if plan.config.shuffle:
            notes.append(
                "This forecaster was chosen on a shuffled split, which leaks: its scores flatter "
                "it and its intervals are too narrow."
            )
        for text in dict.fromkeys([*tables.warnings, *problems, *notes]):
            warnings.warn(text, stacklevel=2)
        alike = np.array([hosts[series].series for series in cases.series.tolist()])
        return self._table(panel, cases, result, alike, levels, scenarios or 0)

    def _checked_levels(self, quantiles: Any, scenarios: int | None) -> list[float]:
        if (quantiles is not None or scenarios is not None) and not self._blend.goal.quantiles:
            raise InputError(
                "This forecaster has no quantiles, so it gives neither other levels nor scenarios. "
                "Run its experiment again with --quantiles."
            )
        if scenarios is not None:
            if not isinstance(scenarios, int | np.integer) or not 0 < scenarios <= _MAX_SCENARIOS:
                raise InputError(f"Ask for 1 to {_MAX_SCENARIOS:,} scenarios, not {scenarios!r}.")
            if self._intervals.dependence is None:
                raise InputError("This forecaster gives scenarios after a `windtune update`.")
        return (
            self._intervals.levels if quantiles is None else levels_of(count_or_levels(quantiles))
        )

    def _hosts(
        self, request: issuing.ForecastRequest, problems: list[str], notes: list[str]
    ) -> dict[int, StandIn]:
        """For each series that can be served, whose models do that. Most have their own."""
        panel, known = request.assembled.panel, len(self._plan.series)
        hosts = {series: StandIn(series, 1.0) for series in range(known)}
        for series, name in list(enumerate(panel.names))[known:]:
            host = cold_start.stand_in(panel, series, known, request.cases.origins[0] + 1)
            if host is None:
                problems.append(f"{about(name)}It has hardly produced yet, and gets no forecast.")
                continue
            hosts[series] = host
            notes.append(
                f"{about(name)}Until `windtune update` learns it, it is forecast like "
                f"{panel.names[host.series]!r} at {host.size:.2g} times the size."
            )
        return hosts

    def _checked(
        self, request: issuing.ForecastRequest, tables: Tables, cases: Cases, problems: list[str]
    ) -> tuple[Cases, Array]:
        """The cases that can be served, and how overdue their weather is. Adds to ``problems``."""
        assembled, panel = request.assembled, request.assembled.panel
        problems += request.problems
        cases = missing_inputs.servable(
            assembled, cases, problems, can_fall_back=bool(self._relations)
        )
        problems += input_checks.findings(assembled, cases, self._profile, self.history)
        problems += input_checks.outgrown(panel, cases, self._blend.target)
        compares = any(p.predictor.settings.get("earlier_runs") for p in self._blend.parts.values())
        problems += missing_inputs.too_few_runs(
            panel, tables, cases, history=self.history, compares_runs=compares
        )
        missing_inputs.clock_changes(panel, cases, problems, request.notes)
        return cases, missing_inputs.late_runs(panel, tables, cases, problems)

    def _forecast(
        self,
        panel: Panel,
        cases: Cases,
        overdue: Array,
        hosts: dict[int, StandIn],
        notes: list[str],
    ) -> IntervalForecast:
        """For the whole plants. Known series are forecast together, and newcomers one by one."""
        known, parts, order = len(self._plan.series), [], []
        plan = panel.plan.model_copy(update={"series": self._plan.series})
        for series in [0, *(series for series in hosts if series >= known)]:
            host = hosts[series]
            own = np.flatnonzero(cases.series == series if series else cases.series < known)
            seen, asked = panel, cases[own]
            if len(panel.names) > known:
                seen = cold_start.in_its_place(panel, plan, series, host)
            if series:
                asked = dataclasses.replace(asked, series=np.full(len(own), host.series))
            if not len(own):
                continue
            fallback = Fallback(self._blend, self._relations, seen, asked, overdue[own])
            result = finished_forecast(self._blend, self._intervals, seen, asked, fallback)
            result, is_climate = fallback.widened(result, self._intervals.level)
            notes += [
                f"{about(panel.names[place])}Too little is left for the models, so the forecast "
                f"falls back on climatology for {is_climate[cases.series[own] == place].sum()} of "
                "its steps."
                for place in np.unique(cases.series[own][is_climate.any(axis=1)])
            ]
            parts.append(result.times(np.full(asked.mask.shape, host.size)))
            order.append(own)
        return IntervalForecast.joined(parts)[np.argsort(np.concatenate(order))]

    def _table(
        self,
        panel: Panel,
        cases: Cases,
        result: IntervalForecast,
        alike: Array,
        levels: list[float],
        scenarios: int,
    ) -> pd.DataFrame:
        """``alike`` is (cases,), the known series whose errors each case's are taken to follow."""
        dependence = self._intervals.dependence
        if cases.mask.size * scenarios > _MAX_SCENARIO_VALUES:
            raise InputError(
                f"The scenarios would have over {_MAX_SCENARIO_VALUES:,} values. Ask for fewer, "
                "or for fewer times of issue."
            )
        paths = np.empty((*cases.mask.shape, scenarios))
        for origin in np.unique(cases.origins) if dependence and scenarios else ():
            assert dependence is not None
            own, seed = cases.origins == origin, abs(int(panel.issue_time[origin]))
            paths[own] = dependence.scenarios(result.forecast[own], alike[own], scenarios, seed)

        def columns(paths: Floats) -> dict[str, Floats]:
            return {f"s{number + 1}": paths[..., number] for number in range(scenarios)}

        table = forecast_table(panel, cases, result, levels, columns(paths))
        if not self._intervals.total or dependence is None:
            return table
        groups = whole_fleets(cases, len(np.unique(cases.series)))
        total = dependence.total(result, groups, alike[groups[0]], self._intervals.level)
        sums = total_cases(panel, cases, groups)
        more = columns(paths[groups].sum(axis=1))
        return with_totals(table, forecast_table(panel, sums, total, levels, more))

    def _note_times(self, panel: Panel, cases: Cases) -> None:
        """Say if a forecast is unlike the ones that were scored."""
        if len(panel.at_issue_times(cases)) < len(cases):
            log.warning(
                "Note: this forecaster was scored on forecasts issued at %s, and this one is not. "
                "Choose the time with --issued.",
                ", ".join(panel.plan.config.issue_at or ()),
            )
        fitted = self._intervals.fitted_until
        if fitted is not None and panel.time[cases.origins[0]] < fitted:
            log.warning(
                "Note: the models were fitted to data up to %s, so earlier forecasts flatter them.",
                panel.plan.stamp(fitted),
            )


def finished_forecast(
    blend: Blend, intervals: Intervals, panel: Panel, cases: Cases, fallback: Fallback | None = None
) -> IntervalForecast:
    """The blend's forecast of ``cases`` for the whole plant, with adapted intervals.

    A ``fallback`` for the same cases restores the inputs that some of them lack.
    """
    recent = intervals.recent(panel, cases, blend.history)
    if recent.too_short:
        log.warning(
            "Note: the intervals are the stored ones, or drift is not followed. With %d steps of "
            "history, of the data and of any weather, both adapt to recent errors.",
            intervals.history(panel.plan.step, blend.history),
        )
    forecast = blend.predict(panel, recent.to_forecast)
    if fallback and fallback.relations:
        forecast = fallback.restored(forecast, recent.to_forecast)
    return intervals.around(forecast, panel, recent, blend.target)


def predict(
    forecaster: StrPath, data: Source, weather: Weather | None = None, **options: Any
) -> pd.DataFrame:
    """Load a forecaster and forecast once. To forecast often, keep a `Forecaster` instead.

    Args:
        forecaster: The forecaster's folder, or the results folder that holds it.
        data: The measurements: a path, a pattern, several paths or a DataFrame.
        weather: The weather forecasts, if training had a weather file.
        **options: The keyword arguments of `Forecaster.predict`, such as ``issued``.

    Returns:
        A DataFrame with a row for each issue time, series and lead; see `Forecaster.predict`.

    Raises:
        InputError: The folder holds no usable forecaster, or the data does not fit it.

    >>> predict("forecaster", "scada.csv")["lead"].tolist()
    [1, 2]
    """
    return Forecaster.load(forecaster).predict(data, weather, **options)
