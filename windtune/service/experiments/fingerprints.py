"""Tells one version of a user's function or class from another.

A fingerprint covers the code that it can reach in its own module, and all of the user's modules
that this code imports. Comments, docstrings, layout and unrelated definitions are left out, so that
editing those does not end an experiment. Data files and installed libraries are not covered.
"""

import ast
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from windtune.runtime import user_code
from windtune.service.experiments.definition import Experiment

# Code that uses one of these may reach any name of its module.
_DYNAMIC_LOOKUPS = {"globals", "eval", "exec"}
_NOT_CODE = {"__doc__", "__firstlineno__"}  # of a class's attributes


def of_experiment(experiment: Experiment) -> dict[str, str]:
    """By reference, the fingerprint of the code that the trials depend on, which is no callback."""
    found = {}
    for reference in user_code.references_in(experiment.tables(), callbacks=False):
        value = user_code.load(reference)
        module, _, name = reference.partition(":")
        if user_code.is_importable(reference, value):
            found[reference] = of_definition(module, name.partition(".")[0])
        else:  # it is from a script or a notebook's cell, and has no file of its own
            found[reference] = _hash(_compiled_parts(value, module, set()))
    return found


def of_definition(module: str, name: str) -> str:
    """The fingerprint of what a loaded module defines under this name."""
    sources = source_files(module)
    if not sources:
        return _hash([])
    own = next(iter(sources))
    if not own.endswith(".py"):
        return _hash([sources[own]])
    statements = _reachable(_parsed(sources[own]), name)
    parts = [ast.unparse(statement).encode() for statement in statements]
    waiting = _imported_paths(own, statements)
    seen = {own}
    while waiting:
        path = waiting.pop()
        if path in sources and path not in seen:
            seen.add(path)
            imported = _parsed(sources[path])
            parts += [ast.unparse(statement).encode() for statement in imported]
            waiting += _imported_paths(path, imported)
    return _hash(parts)


@functools.cache
def source_files(module: str) -> dict[str, bytes]:
    """A loaded module's file, and then those beside it that it imports, by their relative paths.

    They are read once, so call this when the module is imported: the files may change later.
    """
    file = Path(getattr(sys.modules[module], "__file__", None) or "")
    if not file.is_file():
        return {}
    root = file.absolute().parents[module.count(".") + (file.stem == "__init__")]
    # Beside an installed package lie all the others, which are not the user's.
    within = root / module.partition(".")[0] if root.name.endswith("-packages") else root
    sources: dict[str, bytes] = {}
    waiting = [file.absolute().relative_to(root).as_posix()]
    while waiting:
        path = waiting.pop()
        sources[path] = (root / path).read_bytes()
        for imported in _imported_paths(path, _parsed(sources[path])):
            is_users = (root / imported).is_relative_to(within) and (root / imported).is_file()
            if is_users and imported not in sources and not imported.startswith("windtune/"):
                waiting.append(imported)
    return sources


def _hash(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()


def _parsed(source: bytes) -> list[ast.stmt]:
    """A file's statements, without docstrings and without what runs only in a script."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # it is compiled, or imported on a branch that is not taken
        return []
    tree = _WithoutDocstrings().visit(tree)
    return [statement for statement in tree.body if not _is_main_block(statement)]


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


def _is_main_block(statement: ast.stmt) -> bool:
    is_plain_if = isinstance(statement, ast.If) and not statement.orelse
    return is_plain_if and ast.unparse(statement).startswith("if __name__ == '__main__':")


def _reachable(statements: list[ast.stmt], name: str) -> list[ast.stmt]:
    """The statements that ``name`` may depend on: all but the definitions that nothing uses."""
    wanted = {name}
    while True:
        kept = [s for s in statements if not _defined(s) or _defined(s) & wanted]
        used = {node.id for s in kept for node in ast.walk(s) if isinstance(node, ast.Name)}
        if used & _DYNAMIC_LOOKUPS:
            return statements
        if used <= wanted:
            return kept
        wanted |= used


def _defined(statement: ast.stmt) -> set[str]:
    """The names that a statement binds, if that is all it does. Otherwise it always counts."""
    match statement:
        case ast.FunctionDef() | ast.ClassDef() if not statement.decorator_list:
            return {statement.name}
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return {name}
        case ast.Import() | ast.ImportFrom() if statement.names[0].name != "*":
            return {alias.asname or alias.name.partition(".")[0] for alias in statement.names}
    return set()


def _imported_paths(path: str, statements: list[ast.stmt]) -> list[str]:
    """The relative paths of all files that the imports in these statements of a file may mean."""
    modules: list[Path] = []
    for node in (node for statement in statements for node in ast.walk(statement)):
        if isinstance(node, ast.Import):
            modules += [Path(*alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = Path(*Path(path).parts[: -node.level]) if node.level else Path()
            package = start.joinpath(*(node.module or "").split("."))
            modules += [package / alias.name for alias in node.names]
    paths = []
    for module in modules:
        for part in (module, *module.parents):  # importing a module runs its packages too
            paths += [f"{part.as_posix()}.py", (part / "__init__.py").as_posix()]
    return paths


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
    elif isinstance(value, types.MethodType):
        used = [value.__func__, value.__self__]
    elif isinstance(value, types.FunctionType) and value.__module__ == module:
        around = inspect.getclosurevars(value)
        used = [value.__code__, value.__defaults__]
        used += [*around.nonlocals.values(), *around.globals.values()]
    elif isinstance(value, type) and value.__module__ == module:
        used = [member for name, member in sorted(vars(value).items()) if name not in _NOT_CODE]
    elif type(value).__module__ == module:
        used = [type(value), *getattr(value, "__dict__", {}).values()]
    for part in used:
        yield from _compiled_parts(part, module, seen)
