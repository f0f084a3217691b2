"""Where an experiment's results are written."""

import hashlib
import json
import os
import re
from pathlib import Path

from windtune.errors import InputError

_MAX_CHARACTERS = 60  # of up to four bytes each, within the 255 that a file's name may have


def results_folder(out: str | os.PathLike[str] | None, name: str) -> Path:
    """``out``, or else ``results/NAME``, which gets a suffix if another experiment has it.

    Raises:
        InputError: The folder cannot be written to.
    """
    folder = _default_folder(name) if out is None else Path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"Cannot write results to {folder}: {nearest} is no writable folder. Change --out."
        )
    return folder


def _default_folder(name: str) -> Path:
    """Names may differ only in punctuation, in case, or past the length that a folder keeps."""
    plain = Path("results", re.sub(r"[^\w.-]+|^\.+", "_", name)[:_MAX_CHARACTERS])
    own = plain.with_name(f"{plain.name}-{hashlib.sha256(name.encode()).hexdigest()[:8]}")
    try:
        owner = json.loads((plain / "report.json").read_bytes())["name"]
    except (OSError, ValueError, LookupError, TypeError):
        owner = name
    return own if owner != name or own.exists() else plain
