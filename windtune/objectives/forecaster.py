"""The forecaster that a user leaves with, and its folder on disk."""

from __future__ import annotations

import hashlib
import io
import json
import os
import shutil
import uuid
import warnings
import zipfile
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from windtune._files import write_atomically
from windtune.errors import InputError, refuse_newer
from windtune.models.baselines import Persistence
from windtune.models.linear import Linear
from windtune.models.trees import Trees
from windtune.objectives.blend import Blend
from windtune.objectives.intervals import RECENT_STEPS, Intervals

if TYPE_CHECKING:
    import pandas as pd

    from windtune.data.preparation import Preparation

FORMAT_VERSION = 1
_INDEX = "forecaster.json"
_PREPARATION = "preparation.json"


class Forecaster:
    """Raw data in, stamped forecasts with intervals out. Get one with `Forecaster.load`."""

    def __init__(self, *, preparation: Preparation, blend: Blend, intervals: Intervals) -> None:
        self._preparation = preparation
        self._blend = blend
        self._intervals = intervals

    @property
    def history(self) -> int:
        """How many steps of data, up to the time of issue, a forecast needs."""
        models = (self._blend.models[name] for name in self._blend.weights)
        return max(RECENT_STEPS, *(getattr(model, "lookback", 1) for model in models))

    def predict(self, data: Any, weather: Any = None, **options: Any) -> pd.DataFrame:
        """The forecast issued at the end of ``data``: a path, several paths or a DataFrame.

        Returns a row for each lead, with the columns ``issued``, ``time``, ``lead``, ``forecast``,
        ``lower`` and ``upper``. Known-ahead values come from rows after the last measured one, or
        from ``weather`` if the forecaster was trained with a second file. ``options`` override
        the reader's guesses.
        """
        import pandas as pd

        dataset = self._preparation.apply(data, weather, **options)
        (origin,) = dataset.test
        if origin + 1 < self.history:
            raise InputError(
                f"Too short a history: the data has {origin + 1} steps up to the time of issue, "
                f"and this forecaster needs {self.history}. Give it a longer stretch."
            )
        for text in dataset.warnings:
            warnings.warn(text, stacklevel=2)
        if self._preparation.config.shuffle:
            warnings.warn(
                "This forecaster was chosen on a shuffled split, which leaks: its scores flatter "
                "it and its intervals are too narrow.",
                stacklevel=2,
            )
        forecast, lower, upper = self._blend.with_interval(self._intervals, dataset, dataset.test)
        leads = np.arange(1, dataset.horizon + 1)
        return pd.DataFrame(
            {
                "issued": dataset.stamps(np.full(len(leads), origin)),
                "time": dataset.stamps(origin + leads),
                "lead": leads,
                "forecast": forecast[0],
                "lower": lower[0],
                "upper": upper[0],
            }
        )

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """Open the ``forecaster`` folder of a run, or the results folder that holds it."""
        from windtune.data.preparation import Preparation

        folder = Path(folder)
        if (folder / "forecaster" / _INDEX).is_file():
            folder /= "forecaster"
        if not (folder / _INDEX).is_file():
            raise InputError(
                f"{folder} is not a forecaster: it holds no {_INDEX}. Name the 'forecaster' "
                "folder that `windtune run` or `windtune report` wrote."
            )
        try:
            index = json.loads((folder / _INDEX).read_bytes())
            refuse_newer(str(folder), index["version"], FORMAT_VERSION)
            files = _read_checked(folder, index["sha256"])
            members = index["members"]
            return cls(
                preparation=Preparation.from_json(files[_PREPARATION].decode()),
                blend=Blend(
                    models={m["name"]: _restore(m["kind"], files[m["file"]]) for m in members},
                    weights={m["name"]: m["weight"] for m in members},
                    bounds=index["bounds"] and tuple(index["bounds"]),
                ),
                intervals=Intervals.from_json(index["intervals"]),
            )
        except InputError:
            raise
        except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(
                f"The forecaster in {folder} is damaged ({error}). `windtune report NAME` writes "
                "it again from the database."
            ) from error


def _read_checked(folder: Path, digests: Mapping[str, str]) -> dict[str, bytes]:
    files = {name: (folder / _plain(name)).read_bytes() for name in digests}
    for name, content in files.items():
        if hashlib.sha256(content).hexdigest() != digests[name]:
            raise ValueError(f"{name} has changed since it was saved")
    return files


def _plain(name: str) -> str:
    if Path(name).name != name or name == "..":
        raise InputError(f"The forecaster names a file outside its folder: {name!r}.")
    return name


def _store(model: Any) -> tuple[str, str, bytes]:
    """A member's kind, file suffix and content."""
    if isinstance(model, Persistence):
        return "persistence", ".json", b"{}"
    if isinstance(model, Linear):
        return "linear", ".json", json.dumps(model.to_json()).encode()
    if isinstance(model, Trees):
        return "trees", ".npz", model.to_bytes()
    return "network", ".keras", model.to_bytes()


def _restore(kind: str, content: bytes) -> Any:
    if kind == "persistence":
        return Persistence()
    if kind == "linear":
        return Linear.from_json(json.loads(content))
    if kind == "trees":
        return Trees.from_bytes(content)
    from windtune.models.trained import TrainedNetwork

    return TrainedNetwork.from_bytes(content)


def _files_of(folder: Path) -> set[str]:
    try:
        return {_INDEX, *json.loads((folder / _INDEX).read_bytes())["sha256"]}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def pack(preparation: Preparation, blend: Blend, intervals: Intervals) -> bytes:
    """A forecaster's folder as a zip archive, which is how the database holds it."""
    files = {_PREPARATION: preparation.to_json().encode()}
    members = []
    for name, weight in blend.weights.items():
        kind, suffix, content = _store(blend.models[name])
        files[name + suffix] = content
        members.append({"name": name, "kind": kind, "file": name + suffix, "weight": weight})
    index = {
        "version": FORMAT_VERSION,
        "windtune": metadata.version("windtune"),
        "leaks": preparation.config.shuffle,
        "members": members,
        "bounds": blend.bounds,
        "sha256": {file: hashlib.sha256(data).hexdigest() for file, data in files.items()},
        "intervals": intervals.to_json(),
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for file, content in {_INDEX: json.dumps(index).encode(), **files}.items():
            archive.writestr(file, content)
    return buffer.getvalue()


def unpack(content: bytes, folder: Path) -> None:
    """Write a stored forecaster as ``folder``, which appears whole or not at all.

    An earlier forecaster there is replaced; other files in the folder are kept.
    """
    draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex}")
    previous = draft.with_name(draft.name + ".old")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Move it, or choose another place with --out.")
    try:
        if folder.exists():
            own = _files_of(folder)
            shutil.copytree(
                folder, draft, symlinks=True, ignore=lambda at, _: own if Path(at) == folder else ()
            )
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for name in archive.namelist():
                write_atomically(draft / _plain(name), archive.read(name))
        if folder.exists():
            folder.rename(previous)
        draft.rename(folder)
    finally:
        if previous.exists() and not folder.exists():
            previous.rename(folder)
        for leftover in (draft, previous):
            shutil.rmtree(leftover, ignore_errors=True)
