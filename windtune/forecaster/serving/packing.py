"""What a saved forecaster is made of, and how that becomes an index and files, or one archive."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from windtune._version import __version__
from windtune.data.plan import PanelPlan
from windtune.forecaster.serving.blend import Blend, Part
from windtune.forecaster.serving.indexed_files import INDEX, Index, digest
from windtune.forecaster.serving.intervals import Intervals
from windtune.forecaster.serving.profile import Profile
from windtune.models.learner import Files, Goal
from windtune.models.learners import learner_named
from windtune.models.scaling import TargetScale
from windtune.upgrade import forecaster as upgrade

PLAN_FILE = "preparation.json"
INTERVALS_FILE = "intervals.json"
PROFILE_FILE = "profile.json"
_DIGITS_IN_ID = 8  # plenty for the forecasters that one user has for one day


@dataclass(frozen=True)
class SavedPart:
    """A `Part` of a blend with its predictor's files."""

    learner: str
    weight: float
    files: Files


@dataclass(frozen=True, kw_only=True)
class Saved:
    """A forecaster, as it is read from its folder.

    Attributes:
        id: The last day that it was fitted to and the start of its checksum, such as
            ``20240117-3fa9c1d2``.
    """

    plan: PanelPlan
    blend: Blend
    intervals: Intervals
    profile: Profile
    id: str


def pack(
    plan: PanelPlan,
    parts: Mapping[str, SavedPart],
    *,
    goal: Goal,
    target: TargetScale,
    intervals: Intervals,
    profile: Profile,
) -> bytes:
    """A forecaster as a zip archive.

    Its index has a ``lineage``, which its updates inherit, and counts those in ``updates``.
    """
    records = {PLAN_FILE: plan, INTERVALS_FILE: intervals, PROFILE_FILE: profile}
    files = {name: record.model_dump_json().encode() for name, record in records.items()}
    members = []
    for name, part in parts.items():
        members.append({"name": name, "learner": part.learner, "weight": part.weight})
        files |= {name + suffix: content for suffix, content in part.files.items()}
    # A network's files hold a date, and so differ for equal fits. The intervals tell its errors.
    reproducible = [content for name, content in files.items() if name.endswith(".json")]
    index = {
        "windtune": __version__,
        "leaks": bool(plan.leaks),
        "members": members,
        "goal": goal.model_dump(),
        "target": target.model_dump(),
        "lineage": digest(b"".join(reproducible)),
        "updates": 0,
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(INDEX, json.dumps(upgrade.versioned(index)))
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def unzipped(content: bytes) -> tuple[Index, dict[str, bytes]]:
    """The index and the files of an archive that `pack` made."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(files.pop(INDEX))
    return index, files


def parsed(index: Index, files: Mapping[str, bytes], checksum: str) -> Saved:
    """The forecaster in these files. ``checksum`` is that of its index as it is stored."""
    parts = {}
    for member in index["members"]:
        own_files = {
            PurePath(name).suffix: content
            for name, content in files.items()
            if PurePath(name).stem == member["name"]
        }
        predictor = learner_named(member["learner"]).predictor.load(own_files)
        parts[member["name"]] = Part(member["learner"], member["weight"], predictor)
    plan = PanelPlan.model_validate_json(files[PLAN_FILE])
    intervals = Intervals.model_validate_json(files[INTERVALS_FILE])
    day = "undated"
    if intervals.fitted_until is not None:
        day = plan.stamps(np.array([intervals.fitted_until]))[0].strftime("%Y%m%d")
    return Saved(
        plan=plan,
        blend=Blend(parts=parts, goal=Goal(**index["goal"]), target=TargetScale(**index["target"])),
        intervals=intervals,
        profile=Profile.model_validate_json(files[PROFILE_FILE]),
        id=f"{day}-{checksum[:_DIGITS_IN_ID]}",
    )
