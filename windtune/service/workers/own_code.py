"""What a worker finds out about the users' code: if it can be used, and which version it is."""

import ast
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from windtune.errors import InputError
from windtune.runtime import user_code
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.pruners import create_pruner

_DIGEST_CHARACTERS = 12  # as in a short commit id


def check(experiment: Experiment, shapes: Mapping[str, Mapping[str, int]]) -> None:
    """Raise `InputError` for a mistake in the code that shows without any training.

    Args:
        shapes: For each of the users' networks, the fields of a `NetworkShape` to build it for.
    """
    search = experiment.search
    for name in filter(user_code.is_reference, search.samplers):
        experiment.sampler(name, 0)
    create_pruner(search.pruner)
    if user_code.is_reference(experiment.objective):
        _require_function(str(experiment.objective), "trial")
    for name in search.callbacks or ():
        _require_function(name, "study", "trial")
    if user_code.is_reference(experiment.metric):
        _require_function(experiment.metric, "actual", "forecast")
    for name, shape in shapes.items():
        from windtune.objectives.own_network import NetworkShape, require_usable

        _require_function(name, "trial", "shape")
        require_usable(name, NetworkShape(**shape))


def _require_function(reference: str, *arguments: str) -> None:
    found = user_code.load(reference)
    try:
        inspect.signature(found).bind(*arguments)
    except TypeError:
        raise InputError(
            f"{user_code.defined_at(reference)} is not a function of ({', '.join(arguments)})."
        ) from None
    except ValueError:  # compiled code has no signature
        pass


def digests(experiment: Experiment) -> dict[str, str]:
    """A checksum for each module that the trials' values depend on. Callbacks do not count.

    An object that no other process could import has a checksum of its own, by its reference.
    """
    found = {}
    for reference in user_code.references_in(experiment.tables(), callbacks=False):
        value, module = user_code.load(reference), user_code.module_of(reference)
        if user_code.is_importable(reference, value):
            found[module] = module_digest(module)
        else:
            found[reference] = _digest(_compiled_parts(value, module, set()))
    return found


def _digest(parts: Iterator[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:_DIGEST_CHARACTERS]


@functools.cache  # the files may change later, but what was imported stays
def module_digest(name: str) -> str:
    """Of a loaded module's source, and of the sources beside it that it imports."""
    file = Path(getattr(sys.modules[name], "__file__", None) or "")
    if not file.is_file():
        return _digest(iter([]))
    root = file.parents[name.count(".") + (file.stem == "__init__")]
    # Beside an installed package lie all the others, which are not the user's.
    within = root / name.partition(".")[0] if root.name.endswith("-packages") else root
    files, waiting = set(), [file]
    while waiting:
        files.add(current := waiting.pop())
        imported = _imported_files(current, root) if current.suffix == ".py" else ()
        waiting += [path for path in imported if path.is_relative_to(within) and path not in files]
    return _digest(path.read_bytes().replace(b"\r\n", b"\n") for path in sorted(files))


def _imported_files(file: Path, root: Path) -> Iterator[Path]:
    """The files under ``root`` that this one's import statements name."""
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except SyntaxError:  # it is imported only on a branch that was not taken
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            paths = [root.joinpath(*alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = file.parents[node.level - 1] if node.level else root
            package = start.joinpath(*(node.module or "").split("."))
            paths = [package, *(package / alias.name for alias in node.names)]
        else:
            continue
        for path in (path for path in paths if path != root / "windtune"):
            options = path.with_name(f"{path.name}.py"), path / "__init__.py"
            yield from (option for option in options if option.is_file())


def _compiled_parts(value: Any, module: str, seen: set[int]) -> Iterator[bytes]:
    """The bytecode and the constants of an object, and of what it uses from its own module."""
    if isinstance(value, bool | int | float | str | np.number):
        yield repr(value).encode()
        return
    if id(value) in seen:
        return
    seen.add(id(value))
    used: list[Any] = []
    if isinstance(value, types.CodeType):
        yield value.co_code + repr(value.co_names).encode()
        used = list(value.co_consts)
    elif isinstance(value, tuple):
        used = list(value)
    elif isinstance(value, functools.partial):
        used = [value.func, value.args, *value.keywords.values()]
    elif isinstance(value, types.FunctionType) and value.__module__ == module:
        around = inspect.getclosurevars(value)
        used = [value.__code__, value.__defaults__]
        used += [*around.nonlocals.values(), *around.globals.values()]
    elif isinstance(value, type) and value.__module__ == module:
        used = [member for name, member in sorted(vars(value).items()) if name != "__doc__"]
    elif type(value).__module__ == module:
        used = [type(value)]
    for part in used:
        yield from _compiled_parts(part, module, seen)
