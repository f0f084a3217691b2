"""A forecaster's files: in a folder, and zipped as the database holds them."""

import io
import json
import logging
import os
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from windtune._version import __version__
from windtune.data.plan import PanelPlan
from windtune.errors import InputError, refuse_newer
from windtune.forecaster.serving import indexed_files, version1
from windtune.forecaster.serving.blend import Blend, Part
from windtune.forecaster.serving.indexed_files import INDEX, Index
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.profile import Profile
from windtune.models.learner import Files, Goal
from windtune.models.learners import learner_named
from windtune.models.scaling import TargetScale
from windtune.runtime.user_code import is_reference

log = logging.getLogger("windtune")

FORMAT_VERSION = 3
_PLAN, _INTERVALS, _PROFILE = "preparation.json", "intervals.json", "profile.json"
_SIGNS_OF_DAMAGE = (OSError, AttributeError, KeyError, TypeError, ValueError)


@dataclass(frozen=True)
class SavedPart:
    """A `Part` of a blend with its predictor's files."""

    learner: str
    weight: float
    files: Files


def pack(
    plan: PanelPlan,
    parts: Mapping[str, SavedPart],
    *,
    goal: Goal,
    target: TargetScale,
    intervals: Intervals,
    profile: Profile,
) -> bytes:
    """A forecaster's folder as a zip archive."""
    records = {_PLAN: plan, _INTERVALS: intervals, _PROFILE: profile}
    files = {name: record.model_dump_json().encode() for name, record in records.items()}
    for name, part in parts.items():
        files |= {name + suffix: content for suffix, content in part.files.items()}
    index = {
        "version": FORMAT_VERSION,
        "windtune": __version__,
        "leaks": plan.config.shuffle,
        "members": [
            {"name": name, "learner": part.learner, "weight": part.weight}
            for name, part in parts.items()
        ],
        "goal": goal.model_dump(),
        "target": target.model_dump(),
        "sha256": {file: indexed_files.digest(data) for file, data in files.items()},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for file, content in {INDEX: json.dumps(index).encode(), **files}.items():
            archive.writestr(file, content)
    return buffer.getvalue()


def unpack(content: bytes, folder: Path) -> None:
    """Write an experiment's packed forecaster into ``folder``, as one change.

    An earlier forecaster there is replaced, unless it was updated with data as late or later. Other
    files in the folder are kept.

    Raises:
        InputError: The folder cannot be written to, or other files have the names that are needed.
    """
    index, files = _unzipped(content)
    _check_writable(folder)
    with indexed_files.locked(folder):
        if why := _why_to_keep(folder, index, files):
            log.warning(
                "The forecaster in %s %s, so it was kept. To get the experiment's own, run "
                "`windtune report` with another --out.",
                folder,
                why,
            )
        else:
            _check_names_free(folder, files)
            indexed_files.replace(folder, index, files)


@dataclass(frozen=True)
class Destination:
    """The folder for an update's result. It is checked before the training, and again after it."""

    path: Path
    _index_at_start: bytes | None

    @classmethod
    def checked(cls, old: Path, out: str | os.PathLike[str] | None, *, overwrite: bool) -> Self:
        """``out``, or else the ``old`` forecaster's folder. Call it before reading the old one.

        Raises:
            InputError: It cannot be written to, or holds a forecaster and ``overwrite`` is off.
        """
        if out is None and not overwrite:
            raise InputError("Name the new forecaster's folder with --out, or pass --overwrite.")
        folder = locate(old if out is None else Path(out))
        _check_writable(folder)
        _check_names_free(folder, (_PLAN, _INTERVALS, _PROFILE))
        index = indexed_files.raw_index(folder)
        if index is not None and not overwrite:
            raise InputError(
                f"{folder} holds a forecaster, and is left as it is. Choose another --out, or pass "
                "--overwrite."
            )
        return cls(folder, index)

    def write(self, content: bytes) -> None:
        """Store a packed forecaster as one change, and mark it as an update.

        Raises:
            InputError: Another command has put a forecaster there since `checked`.
        """
        index, files = _unzipped(content)
        with indexed_files.locked(self.path):
            if indexed_files.raw_index(self.path) not in (None, self._index_at_start):
                raise InputError(
                    f"Another command wrote a forecaster to {self.path} during this update, and it "
                    "is left as it is. To replace it, update again with --overwrite."
                )
            _check_names_free(self.path, files)
            indexed_files.replace(self.path, index | {"updated": True}, files)


def _unzipped(content: bytes) -> tuple[Index, dict[str, bytes]]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(files.pop(INDEX)), files


def _check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. Move it, or choose another place with --out.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"The folder {nearest} cannot be written to. Choose another with --out.")


def _check_names_free(folder: Path, names: Iterable[str]) -> None:
    """In a folder without a forecaster, a file with one of these names is the user's own."""
    taken = [name for name in names if (folder / name).exists()]
    if taken and not (folder / INDEX).exists():
        raise InputError(
            f"{folder / taken[0]} belongs to no forecaster, and the new one needs that name. Move "
            "it, or choose another place with --out."
        )


def _why_to_keep(folder: Path, new_index: Index, new_files: Mapping[str, bytes]) -> str | None:
    """Why the forecaster that is in the folder must not give way to an experiment's, if so."""
    try:
        index, files = indexed_files.read(folder)
        if index["version"] > FORMAT_VERSION:
            return "is from a later release"
        lead = _fitted_until(files) - _fitted_until(new_files)
        # Format 2 does not mark an update, which has the same weights as its source.
        is_updated = index.get("updated") or (
            index["version"] == 2 and lead > 0 and _weights(index) == _weights(new_index)
        )
    except PermissionError:
        raise  # it may well be sound
    except _SIGNS_OF_DAMAGE:
        return None
    return "was updated with later data" if is_updated and lead >= 0 else None


def _fitted_until(files: Mapping[str, bytes]) -> int:
    """The time of the last row that was learned from. Format 1 does not say, and counts as 0."""
    return json.loads(files.get(_INTERVALS, "{}")).get("fitted_until") or 0


def _weights(index: Index) -> list[float]:
    return [member["weight"] for member in index["members"]]


def locate(folder: Path) -> Path:
    """The folder itself, or the forecaster's folder in it if it is a run's results."""
    return folder / "forecaster" if (folder / "forecaster" / INDEX).is_file() else folder


def takes_weather(folder: Path) -> list[str]:
    """What to write after each ``--weather`` for the forecaster that was just written here."""
    file = folder / _PLAN
    sources = (
        PanelPlan.model_validate_json(file.read_bytes()).config.sources if file.is_file() else {}
    )
    return [f"{name}=FILE" if name else "WEATHER_FILE" for name in sources]


def own_networks(folder: Path) -> list[str]:
    """The users' networks, as ``module:name``, in the forecaster that was just written here."""
    members = json.loads(indexed_files.raw_index(folder) or b"{}").get("members", [])
    return [member["learner"] for member in members if is_reference(member["learner"])]


def read(folder: Path) -> tuple[PanelPlan, Blend, Intervals, Profile | None]:
    """What a forecaster of any format version is made of.

    Raises:
        InputError: There is none, it is damaged, or a later release wrote it.
    """
    folder = locate(folder)
    if not (folder / INDEX).is_file():
        raise InputError(
            f"{folder} is not a forecaster: it holds no {INDEX}. Name the 'forecaster' "
            "folder that `windtune run` or `windtune report` wrote."
        )
    try:
        index, files = _read_files(folder)
        if index["version"] == 1:
            return *version1.forecaster(index, files), None
        blend = Blend(
            parts={member["name"]: _part(member, files) for member in index["members"]},
            goal=Goal(**index["goal"]),
            target=TargetScale(**index["target"]),
        )
        return (
            PanelPlan.model_validate_json(files[_PLAN]),
            blend,
            Intervals.model_validate_json(files[_INTERVALS]),
            Profile.model_validate_json(files[_PROFILE]),
        )
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"The forecaster in {folder} cannot be read: {error}.") from error
    except (*_SIGNS_OF_DAMAGE, zipfile.BadZipFile) as error:
        raise InputError(
            f"The forecaster in {folder} is damaged ({error}). `windtune report NAME` writes "
            "it again from the database, as it was before any `windtune update`."
        ) from error


def _part(member: Mapping[str, Any], files: Mapping[str, bytes]) -> Part:
    own = {
        Path(name).suffix: data for name, data in files.items() if Path(name).stem == member["name"]
    }
    return Part(
        member["learner"], member["weight"], learner_named(member["learner"]).predictor.load(own)
    )


def _read_files(folder: Path) -> tuple[Index, dict[str, bytes]]:
    """A later format's files may be laid out in another way, so its version is checked first."""
    refuse_newer(str(folder), json.loads((folder / INDEX).read_bytes())["version"], FORMAT_VERSION)
    return indexed_files.read(folder)
