"""A forecaster's folder: reading it, and writing to it without losing what was there.

A forecaster that is replaced moves to the subfolder ``previous``, from which `undo` brings it back.
"""

import contextlib
import json
import logging
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from windtune.errors import InputError
from windtune.forecaster.serving import indexed_files, packing
from windtune.forecaster.serving.indexed_files import INDEX, Index
from windtune.forecaster.serving.packing import INTERVALS_FILE, PLAN_FILE, PROFILE_FILE, Saved
from windtune.runtime.files import StrPath
from windtune.runtime.user_code import flags_for, is_reference
from windtune.upgrade import forecaster as upgrade

log = logging.getLogger("windtune")

_PREVIOUS = "previous"
_UNDONE = "undone"
_LATER_RELEASE = "is from a later release"
_UPDATE = "is an update of the experiment's"
_ANOTHER = "is from another fit"
_SIGNS_OF_DAMAGE = (OSError, AttributeError, KeyError, TypeError, ValueError, zipfile.BadZipFile)


def locate(folder: Path) -> Path:
    """The folder itself, or the forecaster's folder in it if it is a run's results."""
    inner = folder / "forecaster"
    return inner if (inner / INDEX).is_file() else folder


def read(folder: Path) -> Saved:
    """The forecaster in a folder, or in a run's results.

    Raises:
        InputError: There is none, it is damaged, or a later release wrote it.
    """
    folder = locate(folder)
    with _reading(folder):
        stored_index, stored_files = _stored(folder)
        index, files = upgrade.upgraded(stored_index, stored_files)
        return packing.parsed(index, files, indexed_files.checksum(stored_index))


def unpack(content: bytes, folder: Path) -> None:
    """Write an experiment's packed forecaster into ``folder``, as one change.

    An update of this very forecaster stays in place. Any other forecaster is replaced. Other files
    in the folder are kept.

    Raises:
        InputError: The folder cannot be written to, or other files have the names that are needed.
    """
    index, files = packing.unzipped(content)
    _check_writable(folder)
    with indexed_files.locked(folder):
        present = _present(folder, index, files)
        if present in (_LATER_RELEASE, _UPDATE):
            log.warning(
                "The forecaster in %s %s, so it was kept. To get the experiment's own, run "
                "`windtune report` with another --out.",
                folder,
                present,
            )
            return
        _check_names_free(folder, files)
        if present == _ANOTHER:
            _copy(folder, folder / _PREVIOUS)
            log.warning("The forecaster in %s %s, and moves to %s/.", folder, present, _PREVIOUS)
        indexed_files.replace(folder, index, files)


@dataclass(frozen=True)
class Destination:
    """The folder for an update's result. It is checked before the training, and again after it."""

    path: Path
    _index_at_start: bytes | None
    _inherited: Index

    @classmethod
    def checked(cls, old: Path, out: StrPath | None, *, overwrite: bool) -> Self:
        """``out``, or else the ``old`` forecaster's folder. Call it before reading the old one.

        Raises:
            InputError: It cannot be written to, or holds a forecaster and ``overwrite`` is off.
                Or ``old`` holds no sound forecaster.
        """
        if out is None and not overwrite:
            raise InputError("Name the new forecaster's folder with --out, or pass --overwrite.")
        folder = locate(old if out is None else Path(out))
        _check_writable(folder)
        for place in (folder, folder / _PREVIOUS):
            _check_names_free(place, (PLAN_FILE, INTERVALS_FILE, PROFILE_FILE))
        index_at_start = indexed_files.raw_index(folder)
        if index_at_start is not None:
            if not overwrite:
                raise InputError(
                    f"{folder} holds a forecaster, and is left as it is. Choose another --out, or "
                    "pass --overwrite."
                )
            _check_writable(folder / _PREVIOUS)
        with _reading(locate(old)):
            source, _ = upgrade.upgraded(*_stored(locate(old)))
        inherited = {"lineage": source["lineage"], "updates": source["updates"] + 1}
        return cls(folder, index_at_start, inherited)

    @property
    def replaces(self) -> bool:
        """Whether the folder holds a forecaster."""
        return self._index_at_start is not None

    def write(self, content: bytes) -> None:
        """Store a packed forecaster as one change, and keep the one that it replaces.

        Raises:
            InputError: Another command has put a forecaster there since `checked`.
        """
        index, files = packing.unzipped(content)
        with indexed_files.locked(self.path):
            if indexed_files.raw_index(self.path) not in (None, self._index_at_start):
                raise InputError(
                    f"Another command wrote a forecaster to {self.path} during this update, and it "
                    "is left as it is. To replace it, update again with --overwrite."
                )
            _check_names_free(self.path, files)
            _copy(self.path, self.path / _PREVIOUS)
            indexed_files.replace(self.path, index | self._inherited, files)


def undo(folder: Path) -> Path:
    """Bring back the forecaster that was replaced last.

    Returns:
        The subfolder to which the forecaster that it replaces has moved.

    Raises:
        InputError: None has been replaced since the last `undo`, or it is damaged.
    """
    folder = locate(folder)
    previous = folder / _PREVIOUS
    if not (previous / INDEX).is_file():
        raise InputError(
            f"There is nothing to undo: {previous} holds no forecaster. `windtune update "
            "--overwrite` keeps there the one that it replaces."
        )
    _check_writable(folder)
    with indexed_files.locked(folder):
        with _reading(previous):
            index, files = _stored(previous)
        _copy(folder, folder / _UNDONE)
        indexed_files.replace(folder, index, files)
        indexed_files.remove(previous)
    return folder / _UNDONE


def flags_needed(folder: Path) -> tuple[list[str], list[str]]:
    """The words that ``predict`` and ``update`` need for this forecaster, beside the data's file.

    There are none if it cannot be read.
    """
    try:
        saved = read(folder)
    except InputError:
        return [], []
    weather = []
    for name in saved.plan.config.sources:
        weather += ["--weather", f"{name}=FILE" if name else "WEATHER_FILE"]
    parts = saved.blend.parts.values()
    transforms = [code for part in parts if (code := part.predictor.transform_reference)]
    networks = [part.learner for part in parts if is_reference(part.learner)]
    return weather + flags_for(transforms), weather + flags_for(transforms + networks)


def _stored(folder: Path) -> tuple[Index, dict[str, bytes]]:
    """The index and the files as they lie in the folder, before any conversion."""
    upgrade.check_version(json.loads((folder / INDEX).read_bytes()), str(folder))
    return indexed_files.read(folder)


@contextlib.contextmanager
def _reading(folder: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a forecaster into an `InputError`."""
    if not (folder / INDEX).is_file():
        raise InputError(
            f"{folder} is not a forecaster: it holds no {INDEX}. Name the 'forecaster' "
            "folder that `windtune run` or `windtune report` wrote."
        )
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"The forecaster in {folder} cannot be read: {error}.") from error
    except _SIGNS_OF_DAMAGE as error:
        raise InputError(
            f"The forecaster in {folder} is damaged ({error}). `windtune report NAME` writes "
            "it again from the database, as it was before any `windtune update`."
        ) from error


@contextlib.contextmanager
def _unless_damaged() -> Iterator[None]:
    """End the block quietly if the forecaster that it reads is absent or damaged."""
    try:
        yield
    except PermissionError:
        raise  # it may well be sound
    except _SIGNS_OF_DAMAGE:
        return


def _present(folder: Path, new_index: Index, new_files: Mapping[str, bytes]) -> str | None:
    """What the folder's forecaster is to an experiment's. None if the same, absent or damaged."""
    with _unless_damaged():
        if upgrade.is_from_later_release(json.loads((folder / INDEX).read_bytes())):
            return _LATER_RELEASE
        index, files = upgrade.upgraded(*indexed_files.read(folder))
        if index["lineage"] != new_index["lineage"]:
            return _ANOTHER
        if index["updates"] or _fitted_until(files) > _fitted_until(new_files):
            return _UPDATE
    return None


def _fitted_until(files: Mapping[str, bytes]) -> int:
    """The time of the last row that was learned from, or 0 if that is unknown."""
    return json.loads(files[INTERVALS_FILE]).get("fitted_until") or 0


def _copy(folder: Path, target: Path) -> None:
    """Copy the folder's forecaster, if it has a sound one, with its permissions."""
    stored = None
    with _unless_damaged():
        stored = indexed_files.read(folder)
    if stored is None:
        return
    index, files = stored
    _check_writable(target)
    _check_names_free(target, files)
    with indexed_files.locked(target):
        indexed_files.replace(target, index, files, like=folder)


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
