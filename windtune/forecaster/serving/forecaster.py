"""The forecaster: raw data in, stamped forecasts with intervals out."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from windtune.arrays import Array
from windtune.data.building.source_tables import Source, Weather, about
from windtune.data.findings import Findings
from windtune.data.loading import read_new_data
from windtune.errors import InputError
from windtune.forecaster.serving import cold_start, issuing
from windtune.forecaster.serving import folder as folders
from windtune.forecaster.serving.attribution import explaining_columns
from windtune.forecaster.serving.checked_request import CheckedRequest, check_request
from windtune.forecaster.serving.dependence import whole_fleets
from windtune.forecaster.serving.fallback import Fallback
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.forecaster.serving.packing import Saved
from windtune.forecaster.serving.plant_share import (
    at_trained_size,
    expected_share,
    note_if_held_back,
)
from windtune.forecaster.serving.table import (
    STATUS_WORDS,
    Status,
    forecast_table,
    total_cases,
    with_totals,
)
from windtune.models.levels import count_or_levels, levels_of
from windtune.models.plain import Floats
from windtune.runtime.files import StrPath
from windtune.runtime.user_code import Plugins

_MAX_SCENARIOS = 10_000
_MAX_SCENARIO_VALUES = 100_000_000  # 800 MB


class Forecaster:
    """A trained forecaster, as `run` or `update` saved it. Open one with `Forecaster.load`.

    Loading takes longer than forecasting, so load it once and call `predict` as often as you like.
    It needs no database and no TensorFlow. The constructor is for windtune's own use.

    >>> forecaster = Forecaster.load("forecaster")
    >>> forecaster.predict("scada.csv", issued="2024-01-17T06:00")["time"].dt.hour.tolist()
    [7, 8]
    """

    def __init__(self, saved: Saved, plugins: Plugins) -> None:
        self._saved = saved
        self._plugins = plugins

    @classmethod
    def load(cls, folder: StrPath, *, plugins: Any = None) -> Self:
        """Open a saved forecaster.

        Args:
            folder: The forecaster's folder, or the results folder that holds it.
            plugins: If its model has a ``transform``: that one's module by name, or the function.

        Returns:
            The forecaster.

        Raises:
            InputError: The folder holds no forecaster, a damaged one, or one of a later release.
        """
        allowed, _ = Plugins.given(plugins, {})
        return cls(folders.read(Path(folder)), allowed)

    @property
    def history(self) -> int:
        """How many steps of data, up to the time of issue, a forecast needs."""
        return self._saved.blend.history

    def predict(
        self,
        data: Source,
        weather: Weather | None = None,
        *,
        issued: Any = None,
        quantiles: Any = None,
        scenarios: int | None = None,
        explain: bool = False,
        strict: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast from the end of ``data``, or from other issue times.

        Input that cannot be right is left out. The forecast is made from the input that there is,
        and a ``UserWarning`` names what was left out, late or missing.

        Args:
            data: The measurements, laid out as in training: a path, a pattern, several paths or a
                DataFrame. Known-ahead columns continue in rows after the last measurement.
            weather: The weather forecasts, in the same forms, if training had a weather file.
                Give several sources by name, as in ``{"ecmwf": ..., "gfs": ...}``.
            issued: One issue time or a list of them, as text or timestamps. Each forecast uses
                only what was known by then. A time between two steps counts as the earlier step.
                ``"now"`` is the latest time of ``issue_at`` by the clock, or else the clock's time.
                The default is the end of the data, or the time of ``issue_at`` that is due.
            quantiles: Levels such as ``[0.37, 0.5]``, or a number of evenly spaced levels, in
                place of those that the forecaster was trained with.
            scenarios: The number of scenarios to add, as the columns ``s1``, ``s2`` and so on.
                They keep the dependence between leads and series. The same input gives the same
                scenarios.
            explain: Add the columns ``base``, ``from NAME`` for each group of inputs, and ``from
                corrections``, which add up to ``forecast``.
            strict: Raise `InputError` instead of warning about the input.
            **options: The keys that override how files are read, such as ``timezone``.

        Returns:
            A DataFrame with a row for each issue time, series and lead. Its columns are
            ``issued``, ``time``, ``lead``, ``forecast``, ``lower`` and ``upper``, then any
            quantiles, such as ``q0.1``, scenarios and the explanation. For a fleet, ``series``
            comes first. The last are ``status``, which is ``ok``, ``degraded``, ``fallback`` or
            ``in-sample``, and the id of the ``forecaster``, which changes with each update.

        Raises:
            InputError: The data does not fit the forecaster, or does not show which delivery day
                is meant. Or you ask for ``quantiles`` or ``scenarios``, and the forecaster was
                trained without quantiles.
        """
        saved = self._saved
        levels = self._checked_levels(quantiles, scenarios)
        findings = Findings()
        last_issue = None
        if issued is not None:
            issued = list(issued) if isinstance(issued, Iterator) else issued  # it is read twice
            last_issue = int(issuing.moments_of(saved.plan, issued, options.get("timezone"))[-1])
        tables = read_new_data(
            saved.plan,
            data,
            weather,
            options,
            findings,
            needs_target=saved.plan.config.past_target,
            needs_weather=not any(saved.profile.regressions),
            until=last_issue,
        )
        request = issuing.request(
            saved.plan,
            tables,
            issued,
            findings,
            history=self.history,
            all_series=saved.intervals.total,
        )
        checked = check_request(saved, request, tables, findings)
        with self._plugins.active():
            result, status, explanation = self._forecast(checked, findings, explain=explain)
        if strict:
            findings.refuse_problems()
        share = expected_share(checked.panel, checked.cases, request.end, findings)
        result = result.times(share)
        summands = self._scenarios(checked, result, scenarios or 0)
        summands |= {name: share * values for name, values in explanation.items()}
        for reason in saved.plan.leaks:
            findings.note(
                f"This forecaster leaks, so its scores flatter it and its intervals are too "
                f"narrow. {reason}"
            )
        findings.warn()
        return self._table(checked, result, levels, summands, status)

    def _checked_levels(self, quantiles: Any, scenarios: int | None) -> list[float]:
        saved = self._saved
        if (quantiles is not None or scenarios is not None) and not saved.blend.goal.quantiles:
            raise InputError(
                "This forecaster has no quantiles, so it gives neither other levels nor scenarios. "
                "Run its experiment again with --quantiles."
            )
        if scenarios is not None:
            if not isinstance(scenarios, int | np.integer) or not 0 < scenarios <= _MAX_SCENARIOS:
                raise InputError(f"Ask for 1 to {_MAX_SCENARIOS:,} scenarios, not {scenarios!r}.")
            if saved.intervals.dependence is None:
                raise InputError("This forecaster gives scenarios after a `windtune update`.")
        if quantiles is None:
            return saved.intervals.levels
        return levels_of(count_or_levels(quantiles))

    def _forecast(
        self, checked: CheckedRequest, findings: Findings, *, explain: bool
    ) -> tuple[IntervalForecast, Array, dict[str, Floats]]:
        """The forecast for the whole plants, each value's `Status`, and any explanation."""
        saved = self._saved
        cases = checked.cases
        known = len(saved.plan.series)
        status = np.full(cases.mask.shape, Status.OK)
        status[checked.degraded] = Status.DEGRADED
        # The known series are forecast together, under the number 0, and new ones one by one.
        batches = np.where(cases.series < known, 0, cases.series)
        parts = []
        explanation: dict[str, Floats] = defaultdict(lambda: np.zeros(cases.mask.shape))
        for series in np.unique(batches).tolist():
            own = batches == series
            similar = checked.similar[series]
            panel = cold_start.as_the_models_see_it(checked.panel, known, series, similar)
            asked = cases[own]
            if series < known:
                panel, size = at_trained_size(saved.blend, panel, asked, findings)
                if saved.intervals.curves:
                    note_if_held_back(saved.intervals.curves, panel, asked, findings)
            else:
                asked = dataclasses.replace(asked, series=np.full(len(asked), similar.series))
                size = np.full(len(asked), similar.size)
            regressions = saved.profile.regressions
            fallback = Fallback(saved.blend, regressions, panel, asked, checked.overdue[own])
            result, is_climate = fallback.forecast(saved.intervals)
            parts.append(result.times(np.broadcast_to(size[:, None], asked.mask.shape)))
            status[np.flatnonzero(own)[size != 1]] = Status.DEGRADED
            status[own] = np.where(is_climate, Status.FALLBACK, status[own])
            if explain:
                columns = explaining_columns(saved.blend, panel, asked, result.forecast.point)
                for name, values in columns.items():
                    explanation[name][own] = size[:, None] * values

        for series in np.unique(cases.series[(status == Status.FALLBACK).any(axis=1)]):
            count = np.sum(status[cases.series == series] == Status.FALLBACK)
            findings.note(
                f"{about(checked.panel.names[series])}Too little is left for the models, so the "
                f"forecast falls back on climatology for {count} of its steps."
            )
        if saved.intervals.fitted_until is not None:
            is_fitted = checked.panel.time[cases.rows] <= saved.intervals.fitted_until
            status[is_fitted] = Status.IN_SAMPLE
        order_of_parts = np.argsort(batches, kind="stable")
        return IntervalForecast.joined(parts)[np.argsort(order_of_parts)], status, explanation

    def _table(
        self,
        checked: CheckedRequest,
        result: IntervalForecast,
        levels: list[float],
        summands: dict[str, Floats],
        status: Array,
    ) -> pd.DataFrame:
        """With the fleet's total, if that is forecast. It has the sums of the ``summands``."""
        intervals = self._saved.intervals
        panel = checked.panel
        cases = checked.cases
        more = summands | {"status": STATUS_WORDS[status]}
        table = forecast_table(panel, cases, result, levels, more)
        if intervals.total and intervals.dependence:
            groups = whole_fleets(cases, len(np.unique(cases.series)))
            alike = checked.alike[groups[0]]
            total = intervals.dependence.total(result, groups, alike, intervals.level)
            more = {name: values[groups].sum(axis=1) for name, values in summands.items()}
            more["status"] = STATUS_WORDS[status[groups].max(axis=1)]
            totals = forecast_table(panel, total_cases(panel, cases, groups), total, levels, more)
            table = with_totals(table, totals)
        return table.assign(forecaster=self._saved.id)

    def _scenarios(
        self, checked: CheckedRequest, result: IntervalForecast, count: int
    ) -> dict[str, Floats]:
        """The columns of ``count`` scenarios, each (cases, leads)."""
        cases = checked.cases
        dependence = self._saved.intervals.dependence
        if not count or dependence is None:
            return {}
        if cases.mask.size * count > _MAX_SCENARIO_VALUES:
            raise InputError(
                f"The scenarios would have over {_MAX_SCENARIO_VALUES:,} values. Ask for fewer, "
                "or for fewer times of issue."
            )
        paths = np.empty((*cases.mask.shape, count))
        alike = checked.alike
        for origin in np.unique(cases.origins):
            own = cases.origins == origin
            seed = abs(int(checked.panel.issue_time[origin]))
            paths[own] = dependence.scenarios(result.forecast[own], alike[own], count, seed)
        return {f"s{number + 1}": paths[..., number] for number in range(count)}


def predict(
    forecaster: StrPath,
    data: Source,
    weather: Weather | None = None,
    *,
    plugins: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Load a forecaster and forecast once. To forecast often, keep a `Forecaster` instead.

    Args:
        forecaster: The forecaster's folder, or the results folder that holds it.
        data: The measurements: a path, a pattern, several paths or a DataFrame.
        weather: The weather forecasts, if training had a weather file.
        plugins: If its model has a ``transform``: that one's module by name, or the function.
        **options: The keyword arguments of `Forecaster.predict`, such as ``issued``.

    Returns:
        A DataFrame with a row for each issue time, series and lead; see `Forecaster.predict`.

    Raises:
        InputError: The folder holds no usable forecaster, or the data does not fit it.

    >>> predict("forecaster", "scada.csv")["lead"].tolist()
    [1, 2]
    """
    return Forecaster.load(forecaster, plugins=plugins).predict(data, weather, **options)
