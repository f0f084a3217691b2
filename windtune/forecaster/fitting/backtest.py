"""The test period: its segments between refits, and the scores of the forecasts made in them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.splits import refit_rows
from windtune.forecaster.fitting.evaluation import ScoresByModel
from windtune.forecaster.serving.plant_share import known_share
from windtune.models.quantiles import Forecast
from windtune.objectives.metrics import Actuals, Scores, pinball_losses, score


@dataclass(frozen=True)
class Segment:
    """The cases that one fit learns from, and the later ones that it forecasts."""

    train: Cases
    test: Cases


def segments(dataset: Dataset, refit_every: str | None, refit: bool) -> list[Segment]:
    """The test period, cut at each refit. Without ``refit``, models learn from training alone."""
    panel, split = dataset.panel, dataset.split
    if refit_every is None:
        return [Segment(split.known if refit else split.train, split.test)]
    rows = refit_rows(panel, dataset.starts[1], split.test, refit_every)
    serving = np.searchsorted(rows, split.test.origins + 1, side="right") - 1
    every = panel.learnable()
    return [Segment(every.within(0, row), split.test[serving == k]) for k, row in enumerate(rows)]


class Scorer:
    """Scores forecasts of the test cases, as a whole and in parts.

    Where the availability is known ahead, forecasts and targets are those of the available plant.
    """

    def __init__(self, dataset: Dataset, levels: list[float], metric: str) -> None:
        self._metric = metric
        self._dataset, self._levels, self._cases = dataset, levels, dataset.split.test
        self.share = known_share(dataset.panel, self._cases)
        self.truth = self.share * dataset.panel.truth(self._cases)

    def _actuals(self, which: Array | slice, leads: slice) -> Actuals:
        cases = self._cases[which].at_leads(leads)
        return Actuals.at(
            self._dataset.panel,
            cases,
            capacity=self._dataset.capacity,
            levels=self._levels,
            metric=self._metric,
            share=self.share[which][:, leads],
        )

    def scores(
        self,
        forecasts: Mapping[str, Forecast],
        which: Array | slice = slice(None),
        leads: slice = slice(None),
    ) -> ScoresByModel:
        """Each model's scores on the cases ``which``, at these ``leads``."""
        actuals = self._actuals(which, leads)
        return {name: score(f[which][:, leads], actuals) for name, f in forecasts.items()}

    def by_lead(self, forecasts: Mapping[str, Forecast]) -> dict[str, list[Scores]]:
        each = [
            self.scores(forecasts, leads=slice(k, k + 1)) for k in range(len(self._cases.leads))
        ]
        return {name: [scores[name] for scores in each] for name in forecasts}

    def by_series(self, forecasts: Mapping[str, Forecast]) -> dict[str, ScoresByModel]:
        panel = self._dataset.panel
        names = panel.names if panel.plan.config.is_fleet else []
        return {
            name: self.scores(forecasts, self._cases.series == k) for k, name in enumerate(names)
        }

    def by_month(self, forecasts: Mapping[str, Forecast]) -> dict[str, ScoresByModel]:
        stamps = self._dataset.panel.stamps(self._cases.origins + self._cases.leads[0])
        months = stamps.tz_localize(None).to_numpy().astype("M8[M]")
        return {str(month): self.scores(forecasts, months == month) for month in np.unique(months)}

    def pinball_by_case(self, forecast: Forecast) -> Array:
        """Each case's mean loss over its measured leads."""
        losses = pinball_losses(forecast, self._actuals(slice(None), slice(None)))
        return np.bincount(np.nonzero(self._cases.mask)[0], losses) / self._cases.mask.sum(axis=1)
