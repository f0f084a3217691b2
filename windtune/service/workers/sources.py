"""Copies of the users' code, with which a results folder can repeat its experiment elsewhere.

The database carries them to whichever machine writes the report. They are only ever text to
windtune: it imports nothing that a database holds.
"""

import re
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path

from windtune.runtime import user_code
from windtune.service.database import catalog
from windtune.service.database.catalog import ExperimentRow
from windtune.service.database.transaction import Transaction
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.fingerprints import source_files
from windtune.service.workers.error_text import storable_code

Sources = Mapping[str, str]
"""The text of Python files, by their paths relative to the folder that they are imported from."""

_SCRIPT = "__main__.py"
_NO_SCRIPT = """raise SystemExit(
    "This experiment was given objects from a notebook or a prompt, which have no file. To repeat "
    "it, run that notebook again, or move them to a module."
)
"""
_PLAIN_PATH = re.compile(r"([\w-]+/)*[\w-]+\.py")  # which cannot lead out of its folder
_PREAMBLE = """#!/bin/sh
# Repeats this experiment from its start, in a new database in the working folder.
# It runs the Python files in code/, so read those first if they are not yours.
here=$(cd "$(dirname "$0")" && pwd)
export PYTHONPATH="$here/code:$PWD${PYTHONPATH:+:$PYTHONPATH}"
export WINDTUNE_STORAGE=sqlite:///repeat.db
"""
_ABOUT_FLAGS = """# Flags are passed on. If the data has moved: sh repeat.sh --set data.path=FILE
"""


def of_script() -> Sources:
    """This process's script, and the modules beside it that it imports. A notebook has none."""
    files = _of_module("__main__")
    if not files:
        return {_SCRIPT: _NO_SCRIPT}
    script = files.pop(next(iter(files)))
    return {_SCRIPT: script, **files}


def of_experiment(experiment: Experiment, script: Sources) -> Sources:
    """The modules that it names. If it was given objects that none holds, also the ``script``."""
    files: dict[str, str] = {}
    for reference in user_code.references_in(experiment.tables()):
        if not user_code.is_importable(reference, user_code.load(reference)):
            files |= script
            continue
        parts = user_code.module_of(reference).split(".")
        for depth in range(len(parts)):  # importing a module runs its packages too
            files |= _of_module(".".join(parts[: depth + 1]))
    return files


def _of_module(module: str) -> dict[str, str]:
    """Nothing for an installed library, since a part of it would hide the whole."""
    file = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    is_installed = any(folder.name.endswith("-packages") for folder in file.parents)
    if file.suffix != ".py" or is_installed or module.partition(".")[0] == "windtune":
        return {}
    return {
        path: storable_code(content.decode(errors="replace"))
        for path, content in source_files(module).items()
    }


def save(tx: Transaction, name: str, files: Sources) -> None:
    """Make these the experiment's files."""
    if catalog.find(tx, name, lock=True) and files != _stored(tx, name):
        tx.run("DELETE FROM wt_sources WHERE experiment = :name", name=name)
        rows = [{"experiment": name, "path": path, "content": files[path]} for path in files]
        tx.insert("wt_sources", rows)


def _stored(tx: Transaction, name: str) -> dict[str, str]:
    rows = tx.rows("SELECT path, content FROM wt_sources WHERE experiment = :name", name=name)
    return {row.path: row.content for row in rows}


def repeat_files(tx: Transaction, experiment: ExperimentRow) -> dict[str, bytes]:
    """``repeat.sh`` and the files of ``code/``, by their paths beside a report's report.toml."""
    stored = _stored(tx, experiment.name)
    files = {f"code/{path}": text for path, text in stored.items() if _PLAIN_PATH.fullmatch(path)}
    if _SCRIPT in stored:
        command = f'exec python "$here/code/{_SCRIPT}" "$@"\n'
    else:
        references = user_code.references_in(experiment.tables)
        flags = shlex.join([*user_code.flags_for(references, experiment.objective), "--out=repeat"])
        command = f'{_ABOUT_FLAGS}exec windtune run "$here/report.toml" {flags} "$@"\n'
    files["repeat.sh"] = _PREAMBLE + command
    return {path: text.encode() for path, text in files.items()}
