"""The ARIMA baseline, which sees the target's own past and nothing else."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from windtune.models.series import Floats, Origins, Series

_ORDERS = ((1, 0, 1), (2, 0, 1), (3, 0, 2), (1, 1, 1), (2, 1, 2))
_MOST_STEPS = 5000
_RUN_IN = 500


@dataclass(frozen=True, kw_only=True, eq=False)
class Arima:
    order: tuple[int, int, int]
    params: Floats
    rows: int

    def predict(self, series: Series, origins: Origins) -> Floats:
        """One pass of the Kalman filter gives the state after each origin; leads follow from it."""
        first = max(int(origins.min()) - _RUN_IN, 0)
        scaled = _scaled(series)[first : origins.max() + 1]
        model = _model(scaled, self.order)
        state = model.filter(self.params, return_ssm=True).predicted_state[:, origins - first + 1]
        leads = []
        for _ in range(series.horizon):
            leads.append((model["design"] @ state)[0])
            state = model["transition"] @ state
        return np.stack(leads, axis=1) * series.target_scale + series.target_offset


def _scaled(series: Series) -> Floats:
    return (series.target - series.target_offset) / series.target_scale


def _model(values: Floats, order: tuple[int, int, int]) -> Any:
    from statsmodels.tsa.arima.model import ARIMA

    return ARIMA(values, order=order, trend="n")


def fit_arima(series: Series, train: Origins) -> Arima:
    """The order with the least AIC on the latest training targets. Gaps stay gaps."""
    rows = np.unique(train[:, None] + np.arange(1, series.horizon + 1))[-_MOST_STEPS:]
    values = np.full(rows[-1] - rows[0] + 1, np.nan)
    values[rows - rows[0]] = _scaled(series)[rows]
    models = {order: _model(values, order) for order in _ORDERS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an order that converges badly loses on AIC
        fits = {order: model.fit(cov_type="none") for order, model in models.items()}
    order = min(fits, key=lambda order: np.nan_to_num(fits[order].aic, nan=np.inf))
    return Arima(order=order, params=fits[order].params, rows=len(rows))
