"""Where results are written, and the guard that keeps them from replacing anybody else's files.

A hidden file in the folder lists what windtune has written there, and for whom. A command calls
`checked_folder` before any training, and `claim` just before it writes.
"""

import hashlib
import itertools
import json
import logging
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple, Self

from windtune.errors import InputError
from windtune.runtime.files import StrPath, write_atomically
from windtune.service.database.catalog import ExperimentRow
from windtune.upgrade.results_folder import written_files

log = logging.getLogger("windtune")

_LIST_OF_FILES = ".windtune-results.json"
_MAX_CHARACTERS = 60  # of up to four bytes each, within the 255 that a file's name may have


class Owner(NamedTuple):
    """Whose results some files are."""

    name: str
    """An experiment's name, a study's name, or ``comparison``."""
    instance: str = ""
    """Tells it from an earlier owner of the same name, such as an experiment that was deleted.
    It is empty where that is not known."""

    @classmethod
    def of(cls, experiment: ExperimentRow) -> Self:
        return cls(experiment.name, f"{experiment.created:.3f}")


def checked_folder(out: StrPath | None, owner: str, names: Collection[str]) -> Path:
    """``out``, or else ``results/OWNER``, which gets a suffix if others' files are in the way.

    Args:
        names: All the files and folders that may be written in it.

    Raises:
        InputError: It cannot be written to, or one of the names is taken by another's file.
    """
    folder = _default_folder(owner, names) if out is None else Path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"Cannot write results to {folder}: {nearest} is no writable folder. Change --out."
        )
    if obstacle := _obstacle(folder, owner, names):
        raise InputError(f"{obstacle} It is left as it is. Choose another folder with --out.")
    return folder


def claim(out: StrPath | None, owner: Owner, names: Collection[str]) -> Path:
    """Make the `checked_folder` ready for exactly these files and folders, and return it.

    The results of an earlier owner of the same name move to a folder ``earlier-N`` within it. The
    owner's own files that are no longer wanted are removed, as they would pass for new ones.
    """
    folder = checked_folder(out, owner.name, names)
    owners = _owners(folder)
    own = [name for name, other in owners.items() if other.name == owner.name]
    earlier = []
    for name in own:
        path = folder / name
        instance = owners.pop(name).instance
        if instance == owner.instance:
            if name not in names and path.is_file():
                path.unlink()
            elif path.is_dir():
                owners[name] = owner
        elif instance or name not in names:
            earlier.append(name)
    if earlier:
        _move_aside(folder, earlier)
    owners |= dict.fromkeys(names, owner)
    write_atomically(folder / _LIST_OF_FILES, json.dumps(owners, indent=1).encode())
    return folder


def _default_folder(owner: str, names: Collection[str]) -> Path:
    """Names may differ only in punctuation, in case, or past the length that a folder keeps."""
    plain = Path("results", re.sub(r"[^\w.-]+|^\.+", "_", owner)[:_MAX_CHARACTERS])
    suffix = hashlib.sha256(owner.encode()).hexdigest()[:8]
    with_suffix = plain.with_name(f"{plain.name}-{suffix}")
    if with_suffix.exists() or _obstacle(plain, owner, names):
        return with_suffix
    return plain


def _obstacle(folder: Path, owner: str, names: Collection[str]) -> str | None:
    """A sentence about the first file of these names that is not the owner's, if there is one."""
    owners = _owners(folder)
    for name in names:
        path = folder / name
        if name in owners and owners[name].name != owner:
            return f"{path} belongs to the results of {owners[name].name!r}."
        if name not in owners and os.path.lexists(path):
            return f"The results would replace {path}, which is not from earlier results."
    return None


def _owners(folder: Path) -> dict[str, Owner]:
    """The owner of each file and folder that windtune has written there, and that still exists."""
    try:
        listed = json.loads((folder / _LIST_OF_FILES).read_bytes())
        owners = {name: Owner(*owner) for name, owner in listed.items()}
    except (OSError, ValueError, TypeError, AttributeError):  # there is no list, or it is damaged
        owners = {name: Owner(owner) for name, owner in written_files(folder).items()}
    present = {path.name for path in folder.glob("*")}
    return {name: owner for name, owner in owners.items() if name in present}


def _move_aside(folder: Path, names: list[str]) -> None:
    candidates = (folder / f"earlier-{number}" for number in itertools.count(1))
    aside = next(path for path in candidates if not path.exists())
    aside.mkdir()
    for name in names:
        (folder / name).rename(aside / name)
    log.warning("%s held earlier results under the same name. They are now in %s.", folder, aside)
