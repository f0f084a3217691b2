"""The forecaster: raw data in, stamped forecasts with intervals out."""

import logging
import warnings
from pathlib import Path
from typing import Any, Self

import pandas as pd

from windtune.data.cases import Cases
from windtune.data.new_data import read_again
from windtune.data.panel import Panel
from windtune.data.preparation import Preparation
from windtune.data.reading.table import stamp
from windtune.data.source_tables import Place, Source, warnings_of
from windtune.errors import InputError
from windtune.forecaster.serving import folder as folders
from windtune.forecaster.serving import input_checks, issuing
from windtune.forecaster.serving.blend import Blend
from windtune.forecaster.serving.intervals import IntervalForecast, Intervals
from windtune.forecaster.serving.profile import Profile
from windtune.forecaster.serving.table import forecast_table

log = logging.getLogger("windtune")


class Forecaster:
    """The result of an experiment, ready for daily use. Get one with `Forecaster.load`.

    Load it once and call `predict` often.

    >>> forecaster = Forecaster.load("forecaster")
    >>> forecaster.predict("scada.csv", issued="2024-01-17T06:00")["time"].dt.hour.tolist()
    [7, 8]
    """

    def __init__(
        self,
        *,
        preparation: Preparation,
        blend: Blend,
        intervals: Intervals,
        profile: Profile | None = None,
    ) -> None:
        self._preparation = preparation
        self._blend = blend
        self._intervals = intervals
        self._profile = profile

    @classmethod
    def load(cls, folder: Place) -> Self:
        """Open the ``forecaster`` folder of a run, or the results folder that holds it.

        Raises:
            InputError: It holds no forecaster, a damaged one, or one of a later release.
        """
        preparation, blend, intervals, profile = folders.read(Path(folder))
        return cls(preparation=preparation, blend=blend, intervals=intervals, profile=profile)

    @property
    def history(self) -> int:
        """How many steps of data, up to the time of issue, a forecast needs."""
        return self._blend.history

    def predict(
        self,
        data: Source,
        weather: Source | None = None,
        *,
        issued: Any = None,
        strict: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast from the end of ``data``, or as of other times.

        Input that looks wrong draws a ``UserWarning`` that names the column.

        Args:
            data: A path, a pattern, several paths or a DataFrame, laid out as in training.
                Known-ahead columns go on in rows after the last measured one.
            weather: The same for the weather, if the forecaster was trained with a second file.
            issued: One time or a list of them, as text or timestamps. Each forecast is blind to
                what was not known by then. A time between two steps counts as the earlier one.
            strict: Raise in place of those warnings.
            options: Overrides of the reader's guesses, such as ``timezone``.

        Returns:
            A row for each time of issue, series and lead, with the columns ``issued``, ``time``,
            ``lead``, ``forecast``, ``lower`` and ``upper``. A fleet has ``series`` first, and
            quantiles such as ``q0.1`` come last.

        Raises:
            InputError: The files do not fit the forecaster, or lack what a forecast needs.
        """
        plan = self._preparation
        tables = read_again(plan, data, weather, options, needs_target=plan.config.past_target)
        request = issuing.request(plan, tables, issued, history=self.history)
        panel, cases = request.assembled.panel, request.cases
        problems = request.problems
        problems += input_checks.findings(request.assembled, cases, self._profile, self.history)
        if strict and problems:
            raise InputError("\n".join(problems))
        if plan.config.shuffle:
            problems.append(
                "This forecaster was chosen on a shuffled split, which leaks: its scores flatter "
                "it and its intervals are too narrow."
            )
        for text in (*warnings_of(tables.data), *warnings_of(tables.weather), *problems):
            warnings.warn(text, stacklevel=2)
        self._note_times(panel, cases)
        result = finished_forecast(self._blend, self._intervals, panel, cases)
        return forecast_table(panel, cases, result.times(request.share), self._intervals.levels)

    def _note_times(self, panel: Panel, cases: Cases) -> None:
        """Say if a forecast is unlike the ones that were scored."""
        if len(panel.at_issue_times(cases)) < len(cases):
            log.warning(
                "Note: this forecaster was scored on forecasts issued at %s, and this one is not. "
                "Choose the time with --issued.",
                ", ".join(panel.preparation.config.issue_at or ()),
            )
        fitted = self._intervals.fitted_until
        if fitted is not None and panel.time[cases.origins[0]] < fitted:
            log.warning(
                "Note: the models were fitted to data up to %s, so earlier forecasts flatter them.",
                stamp(fitted),
            )


def finished_forecast(
    blend: Blend, intervals: Intervals, panel: Panel, cases: Cases
) -> IntervalForecast:
    """The blend's forecast of ``cases`` for the whole plant, with adapted intervals."""
    recent = intervals.recent(panel, cases, blend.history)
    if recent.too_short:
        log.warning(
            "Note: the intervals are the stored ones. With %d steps of history they adapt to "
            "recent errors.",
            intervals.history(panel.preparation.step, blend.history),
        )
    return intervals.around(blend.predict(panel, recent.to_forecast), panel, recent, blend.target)


def predict(
    forecaster: Place, data: Source, weather: Source | None = None, **options: Any
) -> pd.DataFrame:
    """`Forecaster.load` and `Forecaster.predict` in one; the latter describes the arguments."""
    return Forecaster.load(forecaster).predict(data, weather, **options)
