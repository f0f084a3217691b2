"""How errors go together over leads and series, for a fleet's total and for scenarios.

It is a Gaussian copula whose correlation is that of the series times that of the leads. Farms err
together more in their large errors than a Gaussian has it, so the series' correlation is then
raised or lowered until the total's interval holds its share of held-out sums.
"""

from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.models.plain import Floats, Numbers, PlainData
from windtune.models.quantiles import ANCHORS, MEAN_WEIGHTS, Forecast, normal_scores

_MAX_VALUES = 200_000  # of the held-out forecasts; more would not change a correlation
_MIN_SUMS = 30  # then a few lie outside an 80% interval
_HALVINGS = 8  # of the range that is searched, which leaves under 1% of it


class Dependence(PlainData):
    """The correlations of the errors' normal scores.

    Attributes:
        series: (series, series), at one lead.
        leads: (leads,), within a series, by the distance between two leads.
    """

    series: Numbers
    leads: Numbers

    @classmethod
    def fit(cls, result: IntervalForecast, panel: Panel, cases: Cases, level: float) -> Self:
        """From forecasts of ``cases``, whose intervals should hold the share ``level``."""
        count = len(panel.names)
        width = len(cases.leads)
        origins, sizes = np.unique(cases.origins, return_counts=True)
        order = np.random.default_rng(0).permutation(len(origins))
        order = order[np.argsort(-sizes[order], kind="stable")]  # only whole fleets have a sum
        kept = origins[order[: _MAX_VALUES // (count * width) + 1]]
        chosen = np.isin(cases.origins, kept)
        result = result[chosen]
        cases = cases[chosen]
        truth = panel.truth(cases)
        scores = np.full((len(kept), width, count), np.nan)
        place = np.searchsorted(np.sort(kept), cases.origins)
        scores[place, :, cases.series] = _normal_scores(result, truth)
        paths = _correlations(scores.transpose(0, 2, 1).reshape(-1, width))
        by_distance = np.array([np.diagonal(paths, distance).mean() for distance in range(width)])
        measured = cls(series=_correlations(scores.reshape(-1, count)), leads=by_distance)

        groups = whole_fleets(cases, count)
        sums = truth[groups].sum(axis=1)
        if count == 1 or np.isfinite(sums).sum() < _MIN_SUMS:
            return measured
        low = -1.0
        high = 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            total = measured._moved(middle).total(result, groups, np.arange(count), level)
            if total.coverage(sums) < level:
                low = middle
            else:
                high = middle
        return measured._moved((low + high) / 2)

    def _moved(self, share: float) -> Self:
        """This share of the way to errors that are alike, or if it is negative, independent."""
        goal = np.ones_like(self.series) if share > 0 else np.eye(len(self.series))
        return self.model_copy(update={"series": self.series + abs(share) * (goal - self.series)})

    def total(
        self, result: IntervalForecast, groups: Array, series: Array, level: float
    ) -> IntervalForecast:
        """The forecasts of sums.

        Adding the series' quantiles would be right if they all erred alike. Those sums are drawn
        towards their mean, by as much as the correlations make the sum's deviation smaller.

        Args:
            groups: (sums, members), the places in ``result`` of each sum's forecasts.
            series: (members,), whose correlations each member has.
            level: The share of the values that the interval should hold.
        """
        widths = (result.upper - result.lower)[groups].transpose(0, 2, 1)
        adapted = widths * result.in_total[groups][:, None]
        variance = np.sum(adapted @ self.series[np.ix_(series, series)] * adapted, axis=-1)
        shrink = np.sqrt(np.maximum(variance, 0)) / np.maximum(widths.sum(axis=-1), 1e-30)
        shrink = np.minimum(shrink, 1)  # wider than the sums could leave the possible range
        point = result.forecast.point[groups].sum(axis=1)
        if result.forecast.quantiles is None:
            ends = np.stack([end[groups].sum(axis=1) for end in (result.lower, result.upper)], -1)
            ends = point[..., None] + shrink[..., None] * (ends - point[..., None])
            return IntervalForecast.around(Forecast(point), ends)
        summed = result.forecast.quantiles[groups].sum(axis=1)
        mean = centre_of_total(Forecast(point, summed))[..., None]
        forecast = Forecast(point, mean + shrink[..., None] * (summed - mean))
        return IntervalForecast.around(forecast, forecast.at([(1 - level) / 2, (1 + level) / 2]))

    def scenarios(self, forecast: Forecast, series: Array, count: int, seed: int) -> Floats:
        """(cases, leads, count), paths for the forecasts of one time of issue.

        At each lead, a series' values are exactly its quantiles at ``count`` evenly spaced levels.
        The copula decides only which path gets which.

        Args:
            series: (cases,), whose correlations each case has.
        """
        places = np.arange(len(self.leads))
        over_leads = _root(self.leads[np.abs(places[:, None] - places)])
        noise = np.random.default_rng(seed).normal(size=(count, len(self.series), len(places)))
        scores = (_root(self.series) @ noise @ over_leads)[:, series].transpose(1, 2, 0)
        quantiles = forecast.at(((np.arange(count) + 0.5) / count).tolist())
        return np.take_along_axis(quantiles, scores.argsort().argsort(), axis=-1)


def centre_of_total(forecast: Forecast) -> Floats:
    """What a total's interval is drawn towards: the mean, since only that adds up over series."""
    return forecast.point if forecast.quantiles is None else forecast.quantiles @ MEAN_WEIGHTS


def whole_fleets(cases: Cases, count: int) -> Array:
    """(sums, count), the places of the cases at each origin at which all series have one."""
    _, first, sizes = np.unique(cases.origins, return_index=True, return_counts=True)
    return first[sizes == count, None] + np.arange(count)


def _normal_scores(result: IntervalForecast, truth: Floats) -> Floats:
    """Where each true value lies in its forecast, on the scale of a normal distribution."""
    quantiles = result.forecast.quantiles
    if quantiles is None:
        width = result.upper - result.lower
        errors = (truth - result.forecast.point) / np.where(width > 0, width, np.nan)
        return np.clip(errors, -1, 1)  # an 80% interval is 2.6 deviations wide
    # A value that equals several quantiles, as at rest, takes the middle of their levels.
    below = np.sum(quantiles < truth[..., None], axis=-1)
    up_to = np.sum(quantiles <= truth[..., None], axis=-1)
    edges = np.array([0, *ANCHORS, 1])
    middles = (edges[:, None] + edges[None, :]) / 2
    table = normal_scores(np.clip(middles, 1e-3, 1 - 1e-3).ravel().tolist()).reshape(middles.shape)
    return np.where(np.isnan(truth), np.nan, table[below, up_to + 1])


def _correlations(samples: Floats) -> Floats:
    """Between the columns, over the rows that have both. A shared bias counts too."""
    known = np.isfinite(samples).astype(float)
    values = np.nan_to_num(samples)
    squares = (values**2).T @ known
    found = values.T @ values / np.maximum(np.sqrt(squares * squares.T), 1e-30)
    np.fill_diagonal(found, 1.0)
    return found


def _root(correlations: Floats) -> Floats:
    """The symmetric square root. Estimates from different rows may have negative eigenvalues."""
    variances, axes = np.linalg.eigh(correlations)
    return axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
