"""What the jobs of a final fit hand to each other, through the database."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from windtune.data import archive
from windtune.data.columns import Array
from windtune.data.panel import Panel
from windtune.forecaster.fitting.backtest import Segment
from windtune.forecaster.fitting.evaluation import ScoresByModel
from windtune.forecaster.fitting.selection import Weights
from windtune.forecaster.serving.intervals import Intervals, Recent
from windtune.models.learner import Files
from windtune.models.plain import PlainData
from windtune.models.quantiles import Forecast

FIRST_TRIAL = "first_trial"


class Model(PlainData):
    """A name in `windtune.models.learners.LEARNERS`, and settings that need no validation."""

    learner: str
    settings: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """One model's forecast of the validation period or of a segment of the test period.

    Attributes:
        share_used, history: As in `windtune.models.learner.Predictor`.
        files: The saved predictor, if it is a part of the forecaster.
    """

    model: Model
    forecast: Forecast
    seconds: float
    share_used: float
    history: int
    files: Files = field(default_factory=dict)

    def to_bytes(self) -> bytes:
        arrays: dict[str, Array] = {
            name: np.frombuffer(content, np.uint8) for name, content in self.files.items()
        }
        arrays["point"] = self.forecast.point
        if self.forecast.quantiles is not None:
            arrays["quantiles"] = self.forecast.quantiles.astype(np.float32)
        record = {name: getattr(self, name) for name in ("seconds", "share_used", "history")}
        record["model"] = self.model.model_dump()
        return archive.pack(record, arrays, compress=False)

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        record, arrays = archive.unpack(content)
        forecast = Forecast(arrays.pop("point"), arrays.pop("quantiles", None))
        files = {suffix: array.tobytes() for suffix, array in arrays.items()}
        return cls(model=Model(**record.pop("model")), **record, forecast=forecast, files=files)


class Selection(PlainData):
    """All that was decided on validation.

    Attributes:
        models: Those that are fitted again and tested, by name.
        best: The best network's name.
        without_networks: The weights of the best blend that has none.
        refit: Whether the validation period is learned from.
        lookback: The steps of history that the blend needs.
    """

    models: dict[str, Model]
    best: str
    weights: Weights
    without_networks: Weights
    refit: bool
    intervals: Intervals
    validation: ScoresByModel
    lookback: int
    seconds: float

    def fitted_as(self, name: str) -> str:
        """The model whose fits serve for ``name``. The first trial may also be the best."""
        is_best = name == FIRST_TRIAL and self.models[name] == self.models[self.best]
        return self.best if is_best else name

    def intervals_in(self, panel: Panel, segment: Segment) -> tuple[Intervals, Recent]:
        """The intervals of the models that are fitted for a segment, and what they adapt to."""
        until = int(panel.time[segment.train.last_row])
        intervals = self.intervals.model_copy(update={"fitted_until": until})
        return intervals, intervals.recent(panel, segment.test, self.lookback)
