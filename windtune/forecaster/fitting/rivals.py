"""Other people's forecasts, which `data.rivals` names, on the test period's cases."""

from collections.abc import Collection

import numpy as np

from windtune.data.dataset import Dataset
from windtune.forecaster.serving.plant_share import known_share
from windtune.models.error_quantiles import ErrorQuantiles
from windtune.models.plain import Floats
from windtune.models.quantiles import ANCHORS, Forecast
from windtune.models.scaling import TargetScale

# The names of an evaluation's other arrays, which a rival's must not replace.
_RESERVED = ("series", "origins", "truth", "lower", "upper", "quantiles", "first_trial")
_MAX_CASES_FOR_ERRORS = 20_000


def rival_forecasts(
    dataset: Dataset, ours: Forecast, *, taken: Collection[str], notes: list[str]
) -> dict[str, Forecast]:
    """Each rival's forecast of the test cases, as it was known at their times of issue.

    Where a rival has no value it gets ``ours``, which favours neither, and a note says how often.
    If ours has quantiles, a rival gets those of its own errors before the test, as baselines do.

    Args:
        taken: The names of the other models. A rival with such a name is called ``rival NAME``.
    """
    panel, cases, found = dataset.panel, dataset.split.test, {}
    for column in panel.plan.rivals:
        point = panel.published(cases, [column])[..., 0]
        lacking = np.isnan(point)
        if lacking[cases.mask].any():
            notes.append(
                f"{column} has no value for {lacking[cases.mask].mean():.1%} of the test targets, "
                "and is given the forecaster's there."
            )
        forecast = Forecast(np.where(lacking, ours.point, point))
        if ours.quantiles is not None:
            spread = _quantiles(dataset, column, forecast.point)
            forecast = Forecast(
                forecast.point, np.where(lacking[..., None], ours.quantiles, spread)
            )
        found[f"rival {column}" if column in (*taken, *_RESERVED) else column] = forecast
    return found


def _quantiles(dataset: Dataset, column: str, point: Floats) -> Floats:
    """Around a rival's ``point`` forecast of the test cases. Both are for the available plant."""
    panel, test = dataset.panel, dataset.split.test
    known = dataset.split.known.thinned(_MAX_CASES_FOR_ERRORS)
    target, share = TargetScale.fit(panel, known), known_share(panel, known)
    earlier = panel.published(known, [column])[..., 0] / np.where(share > 0, share, np.nan)
    known = known.masked(np.isfinite(earlier))
    if not known.mask.any():
        return np.repeat(point[..., None], len(ANCHORS), axis=-1)
    errors = ErrorQuantiles.fit(np.nan_to_num(earlier), panel, known, ANCHORS, target)
    share = np.maximum(known_share(panel, test), 1e-6)
    return target.clipped(errors.around(point / share, panel, test), test) * share[..., None]
