"""What the jobs of a final fit hand to each other, through the database."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from windtune.data import archive
from windtune.data.columns import Array
from windtune.data.panel import Panel
from windtune.forecaster.fitting.backtest import Segment
from windtune.forecaster.fitting.evaluation import ScoresByModel
from windtune.forecaster.fitting.weighting import Weights
from windtune.forecaster.serving.intervals import Intervals, Recent
from windtune.models.learner import Files
from windtune.models.plain import PlainData
from windtune.models.quantiles import Forecast

FIRST_TRIAL = "first_trial"
USUAL = "usual_"
"""Before the name of a kind of trees, it stands for those trees with their usual settings."""


class Model(PlainData):
    """A learner's name, and settings that need no validation."""

    learner: str
    settings: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """One model's forecast of the validation period or of a segment of the test period.

    Attributes:
        share_used, history: As in `windtune.models.learner.Predictor`.
        files: The saved predictor, if a later job or the forecaster may need it.
        trials: How many tuned it.
        not_refitted: Why the model that was validated stands in for a new fit, if it does.
    """

    model: Model
    forecast: Forecast
    seconds: float
    share_used: float
    history: int
    files: Files = field(default_factory=dict)
    trials: int = 0
    not_refitted: Literal["diverged", "no time"] | None = None

    def to_bytes(self) -> bytes:
        arrays: dict[str, Array] = {
            name: np.frombuffer(content, np.uint8) for name, content in self.files.items()
        }
        arrays["point"] = self.forecast.point
        if self.forecast.quantiles is not None:
            arrays["quantiles"] = self.forecast.quantiles.astype(np.float32)
        plain = ("seconds", "share_used", "history", "trials", "not_refitted")
        record = {name: getattr(self, name) for name in plain}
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
        controls: The weights of blends that show where a gain came from: ``without_networks``,
            and ``no_search``, which has every learner's usual settings.
        untuned: The kinds of trees whose usual settings were not beaten.
        baselines: Those that there was time for.
        notes: What the report should say of these choices.
        refit: Whether the validation period is learned from.
        lookback: The steps of history that the blend needs.
    """

    models: dict[str, Model]
    best: str
    weights: Weights
    controls: dict[str, Weights]
    untuned: list[str]
    baselines: list[str]
    notes: list[str]
    refit: bool
    intervals: Intervals
    validation: ScoresByModel
    lookback: int
    seconds: float

    def fitted_as(self, name: str) -> str:
        """The model whose fits serve for ``name``. A control may be the same as a member."""
        if name.startswith(USUAL) and name.removeprefix(USUAL) in self.untuned:
            return name.removeprefix(USUAL)
        is_best = name == FIRST_TRIAL and self.models[name] == self.models[self.best]
        return self.best if is_best else name

    def intervals_in(self, panel: Panel, segment: Segment) -> tuple[Intervals, Recent]:
        """The intervals of the models that are fitted for a segment, and what they adapt to."""
        until = int(panel.time[segment.train.last_row])
        intervals = self.intervals.model_copy(update={"fitted_until": until})
        return intervals, intervals.recent(panel, segment.test, self.lookback)
