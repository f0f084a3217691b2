"""Linear forecasts from the end of the window: the ridge baseline, and the base models."""

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.models.features.windows import CASES_AT_ONCE, Windows
from windtune.models.plain import Floats, Numbers, PlainData
from windtune.models.scaling import TargetScale

_LOOKBACKS = (1, 2, 3, 6, 12, 24)
_PENALTIES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
_USUAL = {"lookback": 6, "penalty": 1e-3}
# These two bound a fit to about two seconds and 160 MB.
_MAX_COLUMNS = 1000
_MAX_VALUES = 40_000_000
_FILLING_ROUNDS = 8  # with half the targets missing, what is left of the start is under 1%


class Linear(PlainData):
    """``flattened window @ kernel + bias``, a forecast of the scaled target from own channels."""

    lookback: int
    penalty: float = 0.0
    kernel: Numbers
    bias: Numbers

    def forecast(self, windows: Windows, cases: Cases) -> Floats:
        forecast = np.tile(self.bias, (len(cases), 1))
        if self.kernel.any():
            for start in range(0, len(cases), CASES_AT_ONCE):
                part = slice(start, start + CASES_AT_ONCE)
                forecast[part] += windows.flat(cases[part], self.lookback) @ self.kernel
        return forecast


class _LeastSquares:
    """The windows and targets of some cases. A shorter lookback is a corner of its matrices."""

    def __init__(
        self, windows: Windows, panel: Panel, cases: Cases, target: TargetScale, lookback: int
    ) -> None:
        self._step_width, self._future = windows.features.own, windows.future
        columns = (lookback + self._future) * self._step_width
        cases = cases.thinned(_MAX_VALUES // columns)
        self._x = np.empty((len(cases), columns), np.float32)
        for part in (slice(n, n + CASES_AT_ONCE) for n in range(0, len(cases), CASES_AT_ONCE)):
            self._x[part] = windows.flat(cases[part], lookback)
        self._mask, self._lookback = cases.mask, lookback
        self._y = np.nan_to_num(target.scaled(panel.truth(cases), cases))

    def _corner(self, lookback: int) -> slice:
        return slice(-(lookback + self._future) * self._step_width, None)

    def _covariance(self, other: Floats) -> Floats:
        """Of the windows' columns with those of ``other``, summed in double precision."""
        starts = range(0, len(other), CASES_AT_ONCE)
        total = np.zeros((self._x.shape[1], other.shape[1]))
        for part in (slice(start, start + CASES_AT_ONCE) for start in starts):
            x = self._x[part] - self._mean
            total += x.T @ (x if other is self._x else other[part])
        return total / len(other)

    def prepare(self) -> None:
        """Work out the moments. A target that was not measured takes the model's own forecast.

        Repeating that leads to the least-squares fit of each lead to its measured targets, at the
        cost of one matrix for all leads.
        """
        self._mean = self._x.mean(axis=0, dtype=float)
        self._gram = self._covariance(self._x)
        self._cross = self._covariance(self._y)
        for _ in range(0 if self._mask.all() else _FILLING_ROUNDS):
            guess = self._forecast(self.solve(self._lookback, _USUAL["penalty"]))
            self._y = np.where(self._mask, self._y, guess)
            self._cross = self._covariance(self._y)

    def solve(self, lookback: int, penalty: float) -> Linear:
        corner = self._corner(lookback)
        gram, cross = self._gram[corner, corner], self._cross[corner]
        # A penalty relative to the mean variance means the same under every kind of scaling.
        ridge = penalty * max(np.trace(gram) / len(gram), 1e-12)
        varying: Array = np.flatnonzero(np.diag(gram) > 1e-12)
        kernel = np.zeros_like(cross)
        matrix = gram[np.ix_(varying, varying)] + ridge * np.eye(len(varying))
        kernel[varying] = np.linalg.solve(matrix, cross[varying])
        bias = self._y.mean(axis=0) - self._mean[corner] @ kernel
        return Linear(lookback=lookback, penalty=penalty, kernel=kernel, bias=bias)

    def _forecast(self, model: Linear) -> Floats:
        return self._x[:, self._corner(model.lookback)] @ model.kernel.astype("f4") + model.bias

    def squared_error(self, model: Linear) -> float:
        return float(np.sum((self._forecast(model) - self._y)[self._mask] ** 2))


def fit_ridge(
    windows: Windows,
    panel: Panel,
    cases: Cases,
    target: TargetScale,
    *,
    lookback: int | None = None,
    penalty: float | None = None,
    validation: Cases | None = None,
) -> Linear:
    """Ridge regression. A lookback or penalty that is not given is chosen on ``validation``."""
    longest = max(_MAX_COLUMNS // windows.features.own - windows.future, 1)
    lookbacks = [lookback] if lookback else [steps for steps in _LOOKBACKS if steps <= longest]
    penalties = [penalty] if penalty else list(_PENALTIES)
    if validation is None:
        lookbacks = [lookback or min(int(_USUAL["lookback"]), longest)]
        penalties = [penalty or _USUAL["penalty"]]
    fitting = _LeastSquares(windows, panel, cases, target, lookbacks[-1])
    fitting.prepare()
    models = [fitting.solve(steps, strength) for steps in lookbacks for strength in penalties]
    if validation is None or len(models) == 1:
        return models[0]
    del fitting  # so that only one matrix of windows is in memory at a time
    best = min(
        models, key=_LeastSquares(windows, panel, validation, target, lookbacks[-1]).squared_error
    )
    if cases.mask.all():
        return best
    # The longest lookback filled in the missing targets, and the chosen one should.
    return fit_ridge(windows, panel, cases, target, lookback=best.lookback, penalty=best.penalty)


def zero(windows: Windows, leads: int) -> Linear:
    """The forecast that is always 0, on the scale of the target."""
    width = (1 + windows.future) * windows.features.own
    return Linear(lookback=1, kernel=np.zeros((width, leads)), bias=np.zeros(leads))


def last_value(windows: Windows, leads: int) -> Linear:
    """Persistence as a function of the window, whose first channel is the scaled target."""
    model = zero(windows, leads)
    model.kernel[0] = 1.0
    return model
