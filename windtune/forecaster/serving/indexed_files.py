"""A set of files in a folder that changes as one, although only single files can be renamed.

An index holds each file's SHA-256, and a checksum of itself. A writer stores the new files under
hidden names, replaces the index, and then gives the files their usual names. A reader accepts a
file under either name if it matches the index. So replacing the index is the one moment of change:
before it a kill leaves the old set, and after it the new one. The folder itself and all other files
in it are never touched.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from windtune.errors import InputError
from windtune.runtime.files import errors_naming, write_to_disk

INDEX = "forecaster.json"
_STAGED = ".windtune-staged-"

Index = dict[str, Any]
"""In a folder, its ``sha256`` maps each file's name to its hash, and it has its `checksum`."""


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def checksum(index: Index) -> str:
    """The hash of all that an index says. It does not depend on how the JSON is laid out."""
    said = {key: value for key, value in index.items() if key != "checksum"}
    return digest(json.dumps(said, sort_keys=True).encode())


def raw_index(folder: Path) -> bytes | None:
    """The index as it is now, to compare with it later. None if there is none."""
    try:
        return (folder / INDEX).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def read(folder: Path) -> tuple[Index, dict[str, bytes]]:
    """The index and the files of one version, whatever is being written meanwhile.

    Raises:
        ValueError: The index has changed, or a file is missing or does not match it.
    """
    while True:
        text = (folder / INDEX).read_bytes()
        index = json.loads(text)
        if "checksum" in index and index["checksum"] != checksum(index):
            raise ValueError(f"{INDEX} has changed since it was saved")
        try:
            return index, {name: _read(folder, name, sha) for name, sha in index["sha256"].items()}
        except ValueError:
            if raw_index(folder) == text:  # else a writer has replaced this version
                raise


def _read(folder: Path, name: str, sha: str) -> bytes:
    # In the order in which a writer renames it, so that it cannot slip between the two.
    for path in (_staged(folder, name, sha), folder / name):
        if (content := _content_if_sound(path, sha)) is not None:
            return content
    problem = "has changed since it was saved" if (folder / name).exists() else "is missing"
    raise ValueError(f"{name} {problem}")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other writers out of it. Readers need no lock."""
    import fcntl  # not on every system, and a forecast needs no lock

    with errors_naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with _opened(folder) as descriptor:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def replace(
    folder: Path, index: Index, files: Mapping[str, bytes], *, like: Path | None = None
) -> None:
    """Make ``files`` the folder's set, and remove the earlier one. Hold `locked` for it.

    Each file gets the permissions that its namesake, or else the index, has in the folder ``like``.
    By default that is the folder itself.
    """
    like = like or folder
    index = index | {"sha256": {name: digest(content) for name, content in files.items()}}
    index["checksum"] = checksum(index)
    old_names = _listed(folder).keys()
    _settle(folder)  # after a writer that was killed
    try:
        for name, content in files.items():
            staged = _staged(folder, name, index["sha256"][name])
            model = like / name if (like / name).exists() else like / INDEX
            with errors_naming(folder / name):
                write_to_disk(staged, content, like=model)
        with errors_naming(folder / INDEX):
            draft = folder / f"{_STAGED}{INDEX}"
            write_to_disk(draft, json.dumps(index).encode(), like=like / INDEX)
            _sync_names(folder)
            draft.replace(folder / INDEX)
            _sync_names(folder)
    finally:
        _settle(folder)
    for name in old_names - files.keys():
        (folder / name).unlink(missing_ok=True)


def remove(folder: Path) -> None:
    """Remove the folder's set, and the folder too if nothing else is in it."""
    _settle(folder)
    for name in [*_listed(folder), INDEX]:
        (folder / name).unlink(missing_ok=True)
    if not any(folder.iterdir()):
        folder.rmdir()


def _settle(folder: Path) -> None:
    """Give the staged files that the index lists their usual names, and remove the others."""
    for name, sha in _listed(folder).items():
        staged = _staged(folder, name, sha)
        if _content_if_sound(staged, sha) is not None:
            staged.replace(folder / name)
    for leftover in folder.glob(f"{_STAGED}*"):
        leftover.unlink()


def _listed(folder: Path) -> dict[str, str]:
    """Each file's hash by its name. Nothing, if the index is missing or damaged."""
    try:
        hashes = json.loads(raw_index(folder) or b"")["sha256"]
        return {name: sha for name, sha in hashes.items() if _staged(folder, name, sha)}
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}


def _staged(folder: Path, name: str, sha: str) -> Path:
    staged = f"{_STAGED}{sha[:16]}-{name}"
    if name in ("", ".", "..") or Path(staged).name != staged:
        raise InputError(f"The forecaster names a file outside its folder: {name!r}.")
    return folder / staged


def _content_if_sound(path: Path, sha: str) -> bytes | None:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    return content if digest(content) == sha else None


def _sync_names(folder: Path) -> None:
    """So that a power cut cannot keep a later change of names and lose an earlier one."""
    with _opened(folder) as descriptor, contextlib.suppress(OSError):  # not every system can
        os.fsync(descriptor)


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
