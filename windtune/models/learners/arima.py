"""The ARIMA baseline, which sees each series' own past and nothing else."""

import warnings
from typing import Any

import numpy as np

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models.learner import Goal, Hyperparameters, Learner, Predictor, Validation
from windtune.models.plain import Floats, Numbers
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale

Order = tuple[int, int, int]

_ORDERS: tuple[Order, ...] = ((1, 0, 1), (2, 0, 1), (3, 0, 2), (1, 1, 1), (2, 1, 2))
_MAX_STEPS = 5000  # a handful of parameters needs no more, and each fit takes about a second
_RUN_IN = 500  # steps after which the Kalman filter has forgotten where it began


def _model(values: Floats, order: Order) -> Any:
    from statsmodels.tsa.arima.model import ARIMA

    return ARIMA(values, order=order, trend="n")


def _scaled(panel: Panel, target: TargetScale, series: int) -> Floats:
    return (panel.target[series] - target.offset[series]) / target.scale[series]


class ArimaPredictor(Predictor):
    """Each series' order and parameters."""

    orders: list[Order]
    parameters: list[Numbers]

    @property
    def history(self) -> int:
        return _RUN_IN

    def forecast(self, panel: Panel, cases: Cases) -> Forecast:
        """One pass of the Kalman filter gives the state after each origin; leads follow from it."""
        scaled = np.empty((len(cases), cases.leads[-1]))
        for series in np.unique(cases.series):
            own = cases.series == series
            origins = cases.origins[own]
            first = max(int(origins.min()) - _RUN_IN, 0)
            values = _scaled(panel, self.target, series)[first : origins.max() + 1]
            model = _model(values, self.orders[series])
            filtered = model.filter(self.parameters[series], return_ssm=True)
            state = filtered.predicted_state[:, origins - first + 1]
            for step in range(scaled.shape[1]):
                scaled[own, step] = (model["design"] @ state)[0]
                state = model["transition"] @ state
        return Forecast(self.target.unscaled(scaled[:, cases.leads - 1], cases))


class Arima(Learner):
    """The order with the least AIC on the latest training targets. Gaps stay gaps."""

    predictor = ArimaPredictor

    def learn(
        self,
        panel: Panel,
        cases: Cases,
        settings: Hyperparameters,
        goal: Goal,
        validation: Validation | None,
    ) -> ArimaPredictor:
        target, orders, parameters, used = TargetScale.fit(panel, cases), [], [], 0
        for series in range(len(panel.names)):
            own = cases[cases.series == series]
            rows = np.unique((own if len(own) else cases).rows)[-_MAX_STEPS:]
            values = np.full(rows[-1] - rows[0] + 1, np.nan)
            values[rows - rows[0]] = _scaled(panel, target, series)[rows]
            models = {order: _model(values, order) for order in _ORDERS}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an order that converges badly loses on AIC
                fits = {order: model.fit(cov_type="none") for order, model in models.items()}
            aic = {order: np.nan_to_num(fit.aic, nan=np.inf) for order, fit in fits.items()}
            orders.append(min(aic, key=aic.__getitem__))
            parameters.append(fits[orders[-1]].params)
            used += len(rows)
        return ArimaPredictor(
            settings={},
            target=target,
            share_used=min(used / len(cases), 1.0),
            orders=orders,
            parameters=parameters,
        )
