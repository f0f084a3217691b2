"""A set of files in a folder that changes as one, although only single files can be renamed.

An index holds each file's SHA-256. A writer stores the new files under hidden names, replaces the
index, and then gives the files their usual names. A reader accepts a file under either name if it
matches the index. So replacing the index is the one moment of change: before it a kill leaves the
old set, and after it the new one. The folder itself and all other files in it are never touched.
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
"""Its ``sha256`` maps each file's name to its hash."""


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def raw_index(folder: Path) -> bytes | None:
    """The index as it is now, to compare with it later. None if there is none."""
    try:
        return (folder / INDEX).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def read(folder: Path) -> tuple[Index, dict[str, bytes]]:
    """The index and the files of one version, whatever is being written meanwhile.

    Raises:
        ValueError: A file is missing, or does not match the index.
    """
    while True:
        text = (folder / INDEX).read_bytes()
        index = json.loads(text)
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


def replace(folder: Path, index: Index, files: Mapping[str, bytes]) -> None:
    """Make ``files`` the folder's set, and remove the earlier one. Hold `locked` for it."""
    old_names = _listed(folder).keys()
    _settle(folder)  # after a writer that was killed
    try:
        for name, content in files.items():
            with errors_naming(folder / name):
                write_to_disk(_staged(folder, name, digest(content)), content)
        with errors_naming(folder / INDEX):
            write_to_disk(draft := folder / f"{_STAGED}{INDEX}", json.dumps(index).encode())
            _sync_names(folder)
            draft.replace(folder / INDEX)
            _sync_names(folder)
    finally:
        _settle(folder)
    for name in old_names - files.keys():
        (folder / name).unlink(missing_ok=True)


def _settle(folder: Path) -> None:
    """Give the staged files that the index lists their usual names, and remove the others."""
    for name, sha in _listed(folder).items():
        if _content_if_sound(staged := _staged(folder, name, sha), sha) is not None:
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
