"""Other people's forecasts, which `data.rivals` names, on the test period's cases."""

import numpy as np

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.backtest import forecast_share
from windtune.models.error_quantiles import ErrorQuantiles
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS, Forecast
from windtune.models.scaling import TargetScale

_MAX_CASES_FOR_ERRORS = 20_000  # several hundred in each group of errors
_LEAST_SHARE = 1e-6  # in place of none, so that a forecast can be divided by it


def rival_forecast(dataset: Dataset, column: str, *, with_quantiles: bool) -> Forecast:
    """A rival's forecast of the test cases as known at their times of issue, with NaN in its gaps.

    Its quantiles are those of its own errors before the test, as a baseline's are.
    """
    point = dataset.panel.published(dataset.split.test, [column])[..., 0]
    return Forecast(point, _quantiles(dataset, column, point) if with_quantiles else None)


def _quantiles(dataset: Dataset, column: str, point: Floats) -> Floats:
    """Around a rival's ``point`` forecast of the test cases. Both are for the available plant."""
    panel, test = dataset.panel, dataset.split.test
    known = dataset.split.known.thinned(_MAX_CASES_FOR_ERRORS)
    target = TargetScale.fit(panel, known)
    share = forecast_share(panel, known)
    earlier = panel.published(known, [column])[..., 0] / np.where(share > 0, share, np.nan)
    known = known.masked(np.isfinite(earlier))
    if not known.mask.any():
        return np.repeat(point[..., None], len(ANCHORS), axis=-1)
    errors = ErrorQuantiles.fit(np.nan_to_num(earlier), panel, known, ANCHORS, target)
    share = np.maximum(forecast_share(panel, test), _LEAST_SHARE)
    return target.clipped(errors.around(point / share, panel, test), test) * share[..., None]
