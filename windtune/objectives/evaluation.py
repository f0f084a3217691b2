"""The record of how good a forecaster is. It is stored in the database and needs no TensorFlow."""

import io
from typing import Any, Self

import numpy as np
import pydantic
from numpy.typing import NDArray

from windtune.errors import refuse_newer

FORMAT_VERSION = 1

Scores = dict[str, float | None]
"""Metric name to value, in the target's units. ``None`` where a metric is undefined."""


class Member(pydantic.BaseModel):
    """One part of the forecaster: a trained network or a baseline."""

    name: str
    weight: float
    params: dict[str, Any] = {}
    """The network's settings; empty for a baseline."""


class Attention(pydantic.BaseModel):
    """Mean attention weights of the best network over the validation period."""

    inputs: dict[str, float]
    steps: list[float]
    """Oldest step of the window first."""


class Evaluation(pydantic.BaseModel):
    """Scores and test forecasts of the forecaster, its best single network and the baselines.

    Models are keyed ``forecaster``, ``network``, ``persistence``, ``ridge`` and so on.
    """

    model_config = pydantic.ConfigDict(arbitrary_types_allowed=True)

    version: int = FORMAT_VERSION
    validation: dict[str, Scores]
    test: dict[str, Scores]
    test_by_lead: dict[str, list[Scores]]
    members: list[Member]
    notes: list[str]
    """Plain sentences: what was chosen on validation, which baselines subsampled."""
    level: float
    """The prediction interval's nominal coverage."""
    coverage: float
    """The share of test targets inside the interval."""
    loss_curve: dict[str, list[float]]
    """The best network's ``training`` and ``validation`` loss by epoch, on the scaled target."""
    attention: Attention | None = None
    seconds: float
    """How long the final fit took."""
    arrays: dict[str, NDArray[Any]] = pydantic.Field(default={}, exclude=True)
    """``origins`` (n,), rows of the dataset's grid at which test forecasts were issued; and, each
    (n, horizon) in the target's units, ``truth``, ``lower``, ``upper`` and one for each model."""

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        record = np.frombuffer(self.model_dump_json().encode(), np.uint8)
        np.savez_compressed(buffer, allow_pickle=False, record=record, **self.arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        fields = pydantic.TypeAdapter(dict[str, Any]).validate_json(arrays.pop("record").tobytes())
        refuse_newer("The evaluation", fields["version"], FORMAT_VERSION)
        return cls(**fields, arrays=arrays)
