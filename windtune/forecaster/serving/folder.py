"""A forecaster's files: in a folder, and zipped as the database holds them."""

import hashlib
import io
import json
import shutil
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from windtune._files import write_atomically
from windtune._version import __version__
from windtune.data.preparation import Preparation
from windtune.errors import InputError, refuse_newer, unknown_name
from windtune.forecaster.serving import version1
from windtune.forecaster.serving.blend import Blend, Part
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.profile import Profile
from windtune.models.learner import Files, Goal
from windtune.models.learners import LEARNERS
from windtune.models.scaling import TargetScale

FORMAT_VERSION = 2
INDEX = "forecaster.json"
_PREPARATION, _INTERVALS, _PROFILE = "preparation.json", "intervals.json", "profile.json"


@dataclass(frozen=True)
class SavedPart:
    """A `Part` of a blend with its predictor's files."""

    learner: str
    weight: float
    files: Files


def pack(
    preparation: Preparation,
    parts: Mapping[str, SavedPart],
    *,
    goal: Goal,
    target: TargetScale,
    intervals: Intervals,
    profile: Profile,
) -> bytes:
    """A forecaster's folder as a zip archive."""
    records = {_PREPARATION: preparation, _INTERVALS: intervals, _PROFILE: profile}
    files = {name: record.model_dump_json().encode() for name, record in records.items()}
    for name, part in parts.items():
        files |= {name + suffix: content for suffix, content in part.files.items()}
    index = {
        "version": FORMAT_VERSION,
        "windtune": __version__,
        "leaks": preparation.config.shuffle,
        "members": [
            {"name": name, "learner": part.learner, "weight": part.weight}
            for name, part in parts.items()
        ],
        "goal": goal.model_dump(),
        "target": target.model_dump(),
        "sha256": {file: hashlib.sha256(data).hexdigest() for file, data in files.items()},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for file, content in {INDEX: json.dumps(index).encode(), **files}.items():
            archive.writestr(file, content)
    return buffer.getvalue()


def unpack(content: bytes, folder: Path) -> None:
    """Write a packed forecaster as ``folder``, which appears whole or not at all.

    An earlier forecaster there is replaced; other files in the folder are kept.
    """
    folder = folder.resolve()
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


def locate(folder: Path) -> Path:
    """The folder itself, or the forecaster's folder in it if it is a run's results."""
    return folder / "forecaster" if (folder / "forecaster" / INDEX).is_file() else folder


def takes_weather(folder: Path) -> bool:
    """Whether the forecaster that was just written here needs a second file, of weather."""
    file = folder / _PREPARATION
    return file.is_file() and bool(json.loads(file.read_bytes())["config"].get("weather"))


def read(folder: Path) -> tuple[Preparation, Blend, Intervals, Profile | None]:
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
        index = json.loads((folder / INDEX).read_bytes())
        refuse_newer(str(folder), index["version"], FORMAT_VERSION)
        files = _read_checked(folder, index["sha256"])
        if index["version"] == 1:
            return *version1.forecaster(index, files), None
        blend = Blend(
            parts={member["name"]: _part(member, files) for member in index["members"]},
            goal=Goal(**index["goal"]),
            target=TargetScale(**index["target"]),
        )
        return (
            Preparation.model_validate_json(files[_PREPARATION]),
            blend,
            Intervals.model_validate_json(files[_INTERVALS]),
            Profile.model_validate_json(files[_PROFILE]),
        )
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"The forecaster in {folder} is damaged ({error}). `windtune report NAME` writes "
            "it again from the database."
        ) from error


def _part(member: Mapping[str, Any], files: Mapping[str, bytes]) -> Part:
    if member["learner"] not in LEARNERS:
        raise unknown_name("learner", member["learner"], LEARNERS)
    own = {
        Path(name).suffix: data for name, data in files.items() if Path(name).stem == member["name"]
    }
    return Part(
        member["learner"], member["weight"], LEARNERS[member["learner"]].predictor.load(own)
    )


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


def _files_of(folder: Path) -> set[str]:
    try:
        return {INDEX, *json.loads((folder / INDEX).read_bytes())["sha256"]}
    except (OSError, ValueError, KeyError, TypeError):
        return set()
