"""The jobs of a final fit, and what they hand to each other through the database."""

import enum
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import numpy as np

from windtune.arrays import Array
from windtune.forecaster.fitting.evaluation import Role, ScoresByModel
from windtune.forecaster.fitting.refitting import Model
from windtune.forecaster.fitting.weighting import Weights
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.learner import Files
from windtune.models.plain import PlainData
from windtune.models.quantiles import Forecast
from windtune.runtime import archive, deadline

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """One worker's share of a final fit. `windtune.forecaster.fitting.final_fit` lists the kinds.

    Attributes:
        model: The name of the model that it validates, or of the member that it tests.
        step: The step of the backtest that it is for.
        is_optional: Whether there is a forecaster without it. If so, it may end in a `Failure`.
    """

    kind: Literal["validate", "cross-validate", "choose", "test", "calibrate", "explain"]
    model: str | None = None
    step: int | None = None
    is_optional: bool = False

    @property
    def name(self) -> str:
        """Its key in the queue and among the results."""
        parts = (self.kind, self.step, self.model)
        return " ".join(str(part) for part in parts if part is not None)


class Failure(enum.Enum):
    """Why a fit gave no model. The value is the job's whole result, and ends a sentence."""

    DIVERGED = b"its training diverged"
    NO_TIME = b"time ran out"

    def __str__(self) -> str:
        return self.value.decode()


class OutOfTime(Exception):
    """The deadline came before the end of some work."""


def in_time(work: Callable[[], T]) -> T:
    """The result of ``work``, which the deadline has not cut short.

    Raises:
        OutOfTime: The deadline passed before it began, or before it ended.
    """
    if deadline.has_passed():
        raise OutOfTime
    result = work()
    if deadline.has_passed():
        raise OutOfTime
    return result


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """The result of a ``validate`` or a ``test`` job.

    Attributes:
        model: With the settings that validation settled, so that a refit needs no validation.
        forecast: Of the validation period, or of a step of the backtest.
        cost: That of a network on a fresh seed, on the validation blocks.
        share_used, history: As in `windtune.models.learner.Predictor`.
        files: The saved predictor, if a later job or the forecaster may need it.
        not_refitted: Why the model that was validated stands in for a new fit, if it does.
    """

    model: Model
    forecast: Forecast
    share_used: float
    history: int
    files: Files = field(default_factory=dict)
    cost: float | None = None
    not_refitted: Failure | None = None

    def to_bytes(self) -> bytes:
        arrays: dict[str, Array] = {
            suffix: np.frombuffer(content, np.uint8) for suffix, content in self.files.items()
        }
        arrays["point"] = self.forecast.point
        if self.forecast.quantiles is not None:
            arrays["quantiles"] = self.forecast.quantiles.astype(np.float32)
        record = {name: getattr(self, name) for name in ("share_used", "history", "cost")}
        record["model"] = self.model.model_dump()
        record["not_refitted"] = self.not_refitted and self.not_refitted.name
        return archive.pack(record, arrays, compress=False)

    @classmethod
    def from_bytes(cls, content: bytes) -> "Fitted":
        record, arrays = archive.unpack(content)
        record["model"] = Model(**record["model"])
        record["not_refitted"] = record["not_refitted"] and Failure[record["not_refitted"]]
        record["forecast"] = Forecast(arrays.pop("point"), arrays.pop("quantiles", None))
        return cls(**record, files={suffix: array.tobytes() for suffix, array in arrays.items()})


class Member(PlainData):
    """A model that is fitted for each step of the backtest, as a part of some `ScoredModel`.

    Attributes:
        source: The validated model whose settings it has. A network can be the source of several.
        seed: That of its training, if it is a network.
    """

    source: str
    seed: int | None = None


class ScoredModel(PlainData):
    """What is scored on the test period: a weighted mean of members, or just one.

    The forecaster, the baselines, the controls, the samplers' winners and the ablations are all
    of this kind. One that is trained on several seeds has a record for each, under one name.

    Attributes:
        weights: By the members' names.
        is_calibrated: Whether it follows drift and has its quantiles corrected, as in `predict`.
        winner: The place among the final fit's winners of the study that it stands for.
    """

    name: str
    role: Role
    weights: Weights
    seed: int | None = None
    is_calibrated: bool = False
    winner: int | None = None


class Selection(PlainData):
    """The result of ``choose``: all that was decided on validation, and the plan for the rest.

    Attributes:
        members: All that are tested, by name.
        best_network, first_trial: The validated models that are scored as ``network`` and, if the
            search began with the default settings, as ``first_trial``.
        scored: The forecaster first, and then the best network, the baselines and the controls.
        compared: The networks on fresh seeds. They replace those of ``scored`` with their names.
        fresh: The sources of those networks, which are yet to be validated.
        refit: Whether the validation period is learned from.
        intervals: As calibrated on the validation blocks, for the first step of the backtest.
        lookback: The steps of history that the blend needs.
        notes: What the report should say of these choices.
    """

    members: dict[str, Member]
    best_network: str
    first_trial: str | None
    scored: list[ScoredModel]
    compared: list[ScoredModel] = []
    fresh: dict[str, Model] = {}
    refit: bool
    intervals: Intervals
    lookback: int
    validation: ScoresByModel
    notes: list[str]

    @property
    def weights(self) -> Weights:
        """The forecaster's."""
        return self.scored[0].weights


class Results:
    """Reads the results of the jobs that are done, each only when it is asked for."""

    def __init__(self, contents: Mapping[str, bytes]) -> None:
        self._contents = contents

    def __contains__(self, job: Job) -> bool:
        return job.name in self._contents

    def __getitem__(self, job: Job) -> bytes:
        return self._contents[job.name]

    def failure(self, job: Job) -> Failure | None:
        content = self[job]
        return next((failure for failure in Failure if failure.value == content), None)

    def fitted(self, job: Job) -> Fitted:
        return Fitted.from_bytes(self[job])

    @functools.cached_property
    def selection(self) -> Selection:
        return Selection.model_validate_json(self[Job("choose")])
