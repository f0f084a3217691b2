"""Converts a saved forecaster, which is an index and some files, to today's format.

The plan and the members are converted by `windtune.upgrade.plan` and `windtune.upgrade.models`.
"""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from windtune.data.plan import PanelPlan
from windtune.models.levels import HIGHEST_LEVEL, LOWEST_LEVEL, WIDEST_INTERVAL
from windtune.upgrade import FORMAT_VERSION, models, refuse_newer
from windtune.upgrade import plan as plans

Record = dict[str, Any]
Files = dict[str, bytes]

_INDEX = "forecaster.json"
_PLAN = "preparation.json"
_INTERVALS = "intervals.json"
_PROFILE = "profile.json"


def check_version(index: Record, what: str) -> None:
    """Refuse an index that a later release wrote. Its files may be laid out in another way."""
    refuse_newer(what, index["version"])


def is_from_later_release(index: Record) -> bool:
    return bool(index["version"] > FORMAT_VERSION)


def versioned(index: Record) -> Record:
    """A new forecaster's index, with today's format named in it."""
    return {"version": FORMAT_VERSION, **index}


def upgraded(index: Record, files: Files) -> tuple[Record, Files]:
    """The index and the files, by their names, as they would be written today."""
    if index["version"] == FORMAT_VERSION:
        return index, files
    stored_plan = json.loads(files[_PLAN])
    plan = plans.upgraded(stored_plan, index["version"])
    if index["version"] == 1:
        index, members = _members_of_format_1(index, files, plan, stored_plan)
        intervals = _intervals_of_format_1(index, stored_plan)
        profile: Record = {"columns": [{}]}
    else:
        members = _members_of_formats_2_and_3(index, files)
        intervals = json.loads(files[_INTERVALS])
        profile = json.loads(files[_PROFILE])
    records = {
        _PLAN: _with_run_age(plan, profile),
        _INTERVALS: _intervals(intervals),
        _PROFILE: _profile(profile, plan),
    }
    new_files = {name: json.dumps(record).encode() for name, record in records.items()}
    return _index(index, plan), new_files | members


def upgraded_archive(content: bytes) -> bytes:
    """`upgraded` for a forecaster that is zipped, as a database holds it."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    index, files = upgraded(json.loads(files.pop(_INDEX)), files)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def _index(old: Record, plan: Record) -> Record:
    """Nothing named the forecaster that an update came from, but it kept the weights."""
    weights = {member["name"]: member["weight"] for member in old["members"]}
    inherited = json.dumps([plan["columns"][0]["name"], weights])
    return {
        "version": FORMAT_VERSION,
        **{key: old[key] for key in ("windtune", "leaks", "members", "goal", "target")},
        "lineage": hashlib.sha256(inherited.encode()).hexdigest(),
        "updates": int(old.get("updated", False)),
    }


def _members_of_format_1(
    index: Record, files: Files, plan: Record, stored_plan: Record
) -> tuple[Record, Files]:
    """The index with its blend described as format 2 does it, and the members' files."""
    panel_plan = PanelPlan.model_validate(plan)
    members = []
    new_files: Files = {}
    for member in index["members"]:
        content = files[member["file"]]
        learner, own = models.member_from_1(member["kind"], content, panel_plan, stored_plan)
        members.append({"name": member["name"], "learner": learner, "weight": member["weight"]})
        new_files |= _named(member["name"], own)
    low, high = index["bounds"] or (-math.inf, math.inf)
    target = models.own_units(stored_plan).model_dump() | {"low": [low], "high": [high]}
    return index | {"members": members, "goal": {}, "target": target}, new_files


def _members_of_formats_2_and_3(index: Record, files: Files) -> Files:
    new_files: Files = {}
    for member in index["members"]:
        own = {
            PurePath(name).suffix: content
            for name, content in files.items()
            if PurePath(name).stem == member["name"]
        }
        new_files |= _named(member["name"], models.member_from_3(member["learner"], own))
    return new_files


def _named(member: str, by_suffix: Mapping[str, bytes]) -> Files:
    return {member + suffix: content for suffix, content in by_suffix.items()}


def _intervals_of_format_1(index: Record, stored_plan: Record) -> Record:
    """They do not say what the models were fitted to, and so they do not adapt."""
    stored = index["intervals"]
    errors = {
        "target": models.own_units(stored_plan).model_dump(),
        "size_edges": stored["size_edges"],
        "volatility_edges": stored["unrest_edges"],
        "offsets": stored["offsets"],
    }
    return {"level": stored["level"], "levels": [], "errors": errors}


def _intervals(old: Record) -> Record:
    """A level beyond the outermost that the models give was served as that outermost one."""
    levels = {min(max(level, LOWEST_LEVEL), HIGHEST_LEVEL) for level in old["levels"]}
    new = old | {"levels": sorted(levels)}
    if levels:
        new["level"] = min(old["level"], WIDEST_INTERVAL)
    return new


def _with_run_age(plan: Record, profile: Record) -> Record:
    """Format 2 kept the usual age of a weather run in the profile, in whole steps."""
    if profile.get("run_age") is None or plan.get("run_ages"):
        return plan
    return plan | {"run_ages": {"weather": profile["run_age"] * plan["step"]}}


def _profile(old: Record, plan: Record) -> Record:
    """Format 2 has no regressions and no count of rows, but shows which spans training had."""
    target = plan["columns"][0]["name"]
    columns = []
    measured_rows = []
    for stored in old["columns"]:
        columns.append({name: _column(column) for name, column in stored.items()})
        spans = stored.get(target, {}).get("sizes", {})
        longest_span = max(map(int, spans), default=0)
        measured_rows.append(old.get("measured_rows") or longest_span)
    return {
        "columns": columns,
        "regressions": old.get("relations") or [None] * len(columns),
        "measured_rows": measured_rows,
        "training_cases": [0] * len(columns),
    }


def _column(old: Record) -> Record:
    return {key: old[key] for key in ("missing", "low", "high", "size", "part_load")}
