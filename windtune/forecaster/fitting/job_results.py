"""What the jobs of a final fit hand to each other, through the database."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from windtune.arrays import Array
from windtune.data.panel import Panel
from windtune.forecaster.fitting.backtest import Segment
from windtune.forecaster.fitting.evaluation import ScoresByModel
from windtune.forecaster.fitting.weighting import Weights
from windtune.forecaster.serving.intervals import Intervals, Recent
from windtune.models.learner import Files
from windtune.models.plain import Floats, PlainData
from windtune.models.quantiles import Forecast
from windtune.runtime import archive

FIRST_TRIAL = "first_trial"
SEED = "_seed_"
"""Between a network's name and a number, it names a further training with the same settings."""


class Model(PlainData):
    """A learner's name, and settings that need no validation."""

    learner: str
    settings: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """One model's forecast of the validation period or of a segment of the test period.

    Attributes:
        earlier: Its point forecasts of the validation blocks before that period, if it has them.
        share_used, history: As in `windtune.models.learner.Predictor`.
        files: The saved predictor, if a later job or the forecaster may need it.
        not_refitted: Why the model that was validated stands in for a new fit, if it does.
    """

    model: Model
    forecast: Forecast
    seconds: float
    share_used: float
    history: int
    files: Files = field(default_factory=dict)
    earlier: Floats | None = None
    not_refitted: Literal["diverged", "no time"] | None = None

    def to_bytes(self) -> bytes:
        arrays: dict[str, Array] = {
            name: np.frombuffer(content, np.uint8) for name, content in self.files.items()
        }
        arrays["point"] = self.forecast.point
        if self.forecast.quantiles is not None:
            arrays["quantiles"] = self.forecast.quantiles.astype(np.float32)
        if self.earlier is not None:
            arrays["earlier"] = self.earlier
        plain = ("seconds", "share_used", "history", "not_refitted")
        record = {name: getattr(self, name) for name in plain}
        record["model"] = self.model.model_dump()
        return archive.pack(record, arrays, compress=False)

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        record, arrays = archive.unpack(content)
        forecast = Forecast(arrays.pop("point"), arrays.pop("quantiles", None))
        record["earlier"] = arrays.pop("earlier", None)
        files = {suffix: array.tobytes() for suffix, array in arrays.items()}
        return cls(model=Model(**record.pop("model")), **record, forecast=forecast, files=files)


class Selection(PlainData):
    """All that was decided on validation.

    Attributes:
        models: Those that are fitted again and tested, by name.
        roles: The model that is shown as the best ``network``, as the ``first_trial``, and as
            each baseline.
        controls: The weights of blends that show where a gain came from: ``without_networks``,
            and ``no_search``, which has every learner's usual settings.
        baselines: Those that there was time for.
        notes: What the report should say of these choices.
        refit: Whether the validation period is learned from.
        lookback: The steps of history that the blend needs.
    """

    models: dict[str, Model]
    roles: dict[str, str]
    weights: Weights
    controls: dict[str, Weights]
    baselines: list[str]
    notes: list[str]
    refit: bool
    intervals: Intervals
    validation: ScoresByModel
    lookback: int
    seconds: float

    def without_seeds(self, seeds: Collection[str]) -> Self:
        """The same choice without these further seeds, whose networks keep their whole weights."""

        def shared(weights: Weights) -> Weights:
            network = {name: name.partition(SEED)[0] for name in weights}
            kept = [name for name in weights if name not in seeds]
            before, after = Counter(network.values()), Counter(network[name] for name in kept)
            return {n: weights[n] * before[network[n]] / after[network[n]] for n in kept}

        notes = [f"{len(seeds)} further seeds are left out: they diverged, or time ran out."]
        return self.model_copy(
            update={
                "models": {name: m for name, m in self.models.items() if name not in seeds},
                "weights": shared(self.weights),
                "controls": {name: shared(own) for name, own in self.controls.items()},
                "notes": self.notes + notes if seeds else self.notes,
            }
        )

    def by_role(self, forecasts: Mapping[str, Forecast]) -> dict[str, Forecast]:
        """The models' ``forecasts`` under the names by which they are shown."""
        return {role: forecasts[name] for role, name in self.roles.items()}

    def intervals_in(self, panel: Panel, segment: Segment) -> tuple[Intervals, Recent]:
        """The intervals of the models that are fitted for a segment, and what they adapt to."""
        until = int(panel.time[segment.train.last_row])
        intervals = self.intervals.model_copy(update={"fitted_until": until})
        return intervals, intervals.recent(panel, segment.test, self.lookback)
