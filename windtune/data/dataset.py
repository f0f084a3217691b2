"""Prepared data: the series once, and the index arithmetic that makes windows of any length."""

from __future__ import annotations

import io
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from windtune.data.columns import Array
from windtune.data.splits import ordered_folds
from windtune.errors import refuse_newer

if TYPE_CHECKING:
    from windtune.data.preparation import Preparation

FORMAT_VERSION = 1
_ARRAYS = ("time", "rows", "tail", "target", "last", "train", "validation", "test", "measured")


@dataclass(frozen=True, kw_only=True, eq=False)
class Dataset:
    """An *origin* is a grid row t at which a forecast for t+1 .. t+horizon is issued."""

    preparation: Preparation
    time: Array
    """The grid's stamps, in seconds since 1970."""
    rows: Array
    """Scaled inputs, all finite. Row 0 is blank, row 1 + t is grid row t, and the rest are rows
    that only some origins see: known-ahead steps, and gaps that were still open at the time."""
    tail: Array
    """For each origin, the rows of its last few steps and then of its known-ahead steps."""
    target: Array
    """In its own units, and NaN wherever it was not measured."""
    last: Array
    """The latest measured target at each row."""
    train: Array
    validation: Array
    test: Array
    measured: Array
    """The preparation's columns on the grid, in their own units, for the report."""
    steps: list[tuple[str, int]]
    """What each step of preparing did, and to how many rows or values."""
    warnings: list[str]
    digest: str
    """A hash of the cleaned values, which does not depend on the file's name or format."""

    @property
    def horizon(self) -> int:
        return self.preparation.config.horizon

    @property
    def future_steps(self) -> int:
        """Steps at the end of each window that hold only known-ahead values."""
        return self.horizon if self.preparation.with_role("ahead") else 0

    @property
    def target_channel(self) -> int | None:
        return 0 if self.preparation.config.past_target else None

    @property
    def target_offset(self) -> float:
        return self.preparation.scalers["target"].offset[0]

    @property
    def target_scale(self) -> float:
        return self.preparation.scalers["target"].scale[0]

    @property
    def capacity(self) -> float:
        return self.preparation.capacity

    @property
    def leaks(self) -> bool:
        return self.preparation.config.shuffle

    @property
    def folds(self) -> list[tuple[Array, Array]]:
        return ordered_folds(
            self.train, self.validation, self.preparation.config.folds, self.horizon
        )

    def windows(self, origins: Array, lookback: int) -> Array:
        """(origins, lookback + future_steps, features), oldest step first."""
        recent = self.tail.shape[1] - self.future_steps
        own = min(recent, lookback)
        shared = np.maximum(1 + origins[:, None] + np.arange(1 - lookback, 1 - own), 0)
        return self.rows[np.hstack([shared, self.tail[origins, recent - own :]])]

    def truth(self, origins: Array) -> Array:
        return self.target[origins[:, None] + np.arange(1, self.horizon + 1)]

    def stamps(self, rows: Any) -> pd.DatetimeIndex:
        index = pd.DatetimeIndex(self.time[rows].astype("M8[s]"))
        return index.tz_localize("UTC") if self.preparation.utc else index

    def to_bytes(self) -> bytes:
        record = {
            "version": FORMAT_VERSION,
            "preparation": self.preparation.to_json(),
            **{name: getattr(self, name) for name in ("steps", "warnings", "digest")},
        }
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        buffer = io.BytesIO()
        text = np.frombuffer(json.dumps(record).encode(), np.uint8)
        np.savez_compressed(buffer, allow_pickle=False, record=text, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        from windtune.data.preparation import Preparation

        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        record = json.loads(arrays.pop("record").tobytes())
        refuse_newer("The prepared data", record.pop("version"), FORMAT_VERSION)
        return cls(preparation=Preparation.from_json(record.pop("preparation")), **record, **arrays)
