"""Users' own code, named as ``module:name``: what may be imported, and loading it.

An experiment file or a database may name code, but only a command line or a caller's arguments can
allow it. Such a permission is a `Plugins`, and `load` honours those that are active.
"""

import contextlib
import contextvars
import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, Self

from windtune.errors import InputError, unknown_name

_ALWAYS_ALLOWED = ("optuna.samplers", "optuna.pruners")
_DOTTED_NAME = r"[^\W\d][\w-]*(\.[^\W\d][\w-]*)*"
_CODE_KEYS = {
    "model": ("name", "transform"),
    "training": ("metric",),
    "search": ("samplers", "reference", "pruner", "callbacks"),
}
"""By table, the keys of an experiment that can name code, beside ``objective``."""


def is_reference(name: object) -> bool:
    """Whether ``name`` is meant as ``module:name``, and not as something built in."""
    return isinstance(name, str) and ":" in name


def is_own_code(name: object) -> bool:
    """Whether ``name`` is a reference that needs a permission, which Optuna's classes do not."""
    return is_reference(name) and module_of(str(name)) not in _ALWAYS_ALLOWED


def checked_reference(reference: str) -> str:
    """``reference``, or an `InputError` if it has another form than ``module:name``."""
    if not re.fullmatch(f"{_DOTTED_NAME}:{_DOTTED_NAME}", reference):
        raise InputError(
            f"{reference!r} is not of the form module:name. For the function network in mine.py, "
            "write mine:network."
        )
    return reference


def module_of(reference: str) -> str:
    return reference.partition(":")[0]


def _package_of(name: str) -> str:
    """The top-level module of a reference or of a module."""
    return module_of(name).partition(".")[0]


def listed(value: object) -> list[Any]:
    """The items of a list, the parts of a text with commas, or else the value alone."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return list(value) if isinstance(value, list | tuple) else [value]


def references_in(tables: Mapping[str, Any], *, callbacks: bool = True) -> list[str]:
    """All of the users' code that an experiment's tables name."""
    ignored = ["reference"]  # which only picks one of the samplers, by its label
    if not callbacks:
        ignored.append("callbacks")
    names = [tables.get("objective")]
    for table, keys in _CODE_KEYS.items():
        if isinstance(values := tables.get(table), Mapping):
            wanted = [key for key in keys if key not in ignored]
            names += [name for key in wanted for name in listed(values.get(key))]
    # A sampler with a label or with options is a table.
    names = [name.get("name") if isinstance(name, Mapping) else name for name in names]
    return list(dict.fromkeys(str(name) for name in names if is_own_code(name)))


@dataclass(frozen=True, kw_only=True)
class Plugins:
    """The code that one command or call has allowed.

    Attributes:
        modules: Those of ``--plugin``. Anything in them or in their submodules may be used.
        named: The references that other flags gave. Each allows its module too, except for use
            as an objective.
        objects: The functions, classes and instances that a caller passed, by their references.
    """

    modules: tuple[str, ...] = ()
    named: tuple[str, ...] = ()
    objects: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def given(cls, plugins: object, tables: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """What a caller's arguments allow, and its tables with a reference for each object.

        Args:
            plugins: None, or one or more modules, their names, or objects.
            tables: An experiment's tables, as far as the caller gave them and not a file.
        """
        objects: dict[str, object] = {}

        def name_of(value: object) -> object:
            if isinstance(value, Mapping) and "name" in value:
                return {**value, "name": name_of(value["name"])}
            if value is None or isinstance(value, str | int | float | Mapping):
                return value
            if isinstance(value, list | tuple):
                return [name_of(item) for item in value]
            return _register(value, objects)

        tables = dict(tables)
        if isinstance(tables.get("model"), str | list | tuple) or callable(tables.get("model")):
            tables["model"] = {"name": tables["model"]}
        if "objective" in tables:
            tables["objective"] = name_of(tables["objective"])
        for table, keys in _CODE_KEYS.items():
            if isinstance(values := tables.get(table), Mapping):
                tables[table] = {k: name_of(v) if k in keys else v for k, v in values.items()}
        modules = []
        for plugin in [] if plugins is None else listed(plugins):
            if inspect.ismodule(plugin):
                modules.append(plugin.__name__)
            elif isinstance(plugin, str):
                modules += [module_of(name).removesuffix(".py") for name in listed(plugin)]
            else:
                _register(plugin, objects)
        named = [name for name in references_in(tables) if name not in objects]
        return cls(modules=tuple(modules), named=tuple(named), objects=objects), tables

    def allows(self, reference: str, *, as_objective: bool = False) -> bool:
        module = module_of(reference)
        if reference in self.objects or reference in self.named:
            return True
        if not as_objective and module in (*_ALWAYS_ALLOWED, *map(module_of, self.named)):
            return True
        return any(f"{module}.".startswith(f"{allowed}.") for allowed in self.modules)

    def missing(self, tables: Mapping[str, Any]) -> list[str]:
        """The references in an experiment's tables that are not allowed."""
        objective = tables.get("objective")
        return [
            reference
            for reference in references_in(tables)
            if not self.allows(reference, as_objective=reference == objective)
        ]

    def imported_from(self) -> dict[str, str]:
        """The folder of each top-level module of this code that this process has imported.

        Another process could find another copy, if ``sys.path`` has changed since.
        """
        importable = [name for name, value in self.objects.items() if is_importable(name, value)]
        folders = {}
        for name in map(_package_of, (*self.modules, *self.named, *importable)):
            file = getattr(sys.modules.get(name), "__file__", None)
            if file and name != "__main__":
                path = Path(file).absolute()
                folders[name] = str(path.parents[1] if path.stem == "__init__" else path.parent)
        return folders

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Within this block `load` gives this code, beside what was allowed around it."""
        token = _active.set((self, *_active.get()))
        try:
            yield
        finally:
            _active.reset(token)


_active = contextvars.ContextVar[tuple[Plugins, ...]]("plugins", default=(Plugins(),))
_being_imported = contextvars.ContextVar[str | None]("being_imported", default=None)


def _register(value: object, objects: dict[str, object]) -> str:
    """Add ``value`` to ``objects``, and return its reference. An instance goes by its class."""
    named = value if hasattr(value, "__name__") else getattr(value, "func", type(value))
    module = getattr(named, "__module__", None) or "__main__"
    if isinstance(value, type):  # by the name that Optuna documents, which needs no permission
        module = next((home for home in _ALWAYS_ALLOWED if module.startswith(home)), module)
    plain = reference = f"{module}:{getattr(named, '__name__', 'object').strip('<>')}"
    number = 1
    while objects.setdefault(reference, value) is not value:
        number += 1
        reference = f"{plain}_{number}"
    return reference


def is_importable(reference: str, value: object) -> bool:
    """Whether another process would get the object ``value`` by importing ``reference``."""
    module, _, name = reference.partition(":")
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return module != "__main__" and (found is value or (inspect.ismethod(found) and found == value))


def flags_for(references: Iterable[str], objective: str | None = None) -> list[str]:
    """The words of a command line that allow these references."""
    flags = [
        ("--objective", reference) if reference == objective else ("--plugin", module_of(reference))
        for reference in references
    ]
    return [word for flag in dict.fromkeys(flags) for word in flag]


def check_allowed(reference: str) -> None:
    """Raise an `InputError` unless an active `Plugins` allows ``reference``."""
    if not any(plugins.allows(reference) for plugins in _active.get()):
        raise InputError(
            f"A file or a database cannot make windtune import code. To allow {reference}, add "
            f"--plugin {module_of(reference)}"
        )


def load(reference: str) -> Any:
    """The object that ``reference`` names.

    Raises:
        InputError: No active `Plugins` allows it, or it cannot be imported.
    """
    for plugins in _active.get():
        if reference in plugins.objects:
            return plugins.objects[reference]
    check_allowed(reference)
    module, _, path = checked_reference(reference).partition(":")
    found: object = import_module(module)
    for name in path.split("."):
        if not hasattr(found, name):
            public = [key for key in dir(found) if key[0] != "_" and callable(getattr(found, key))]
            place = getattr(found, "__file__", module)
            hint = unknown_name("name", name, public)
            raise InputError(f"Cannot load {reference}: {place} has no attribute {name!r}. {hint}")
        found = getattr(found, name)
        _refuse_detour(reference, found)
    return found


def _refuse_detour(reference: str, found: object) -> None:
    """Allowing ``mine`` must allow neither ``mine:os.system`` nor an imported ``mine:system``."""
    if any(reference in plugins.named for plugins in _active.get()):
        return
    home = (getattr(found, "__module__", None) or "").partition(".")[0]
    is_standard = home in sys.stdlib_module_names and hasattr(found, "__name__")
    if inspect.ismodule(found) or is_standard or re.search(r"[:.]__", reference):
        raise InputError(f"{reference} leads out of the module {module_of(reference)}.")


def import_module(module: str, folder: str | None = None) -> object:
    """Import a module that is allowed: from ``folder``, or else from the working folder."""
    if module in sys.modules:
        return importlib.import_module(module)
    home = folder or str(Path.cwd())
    if home not in sys.path:
        sys.path.insert(0, home)  # and it stays, for the modules that this one imports later
    token = _being_imported.set(module)
    try:
        if folder and (spec := PathFinder.find_spec(module, [folder])) and spec.loader:
            sys.modules[module] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[module])
        return importlib.import_module(module)
    except (Exception, SystemExit) as error:
        hint = ""
        if isinstance(error, ModuleNotFoundError) and module.startswith(str(error.name)):
            hint = f" Put it in {Path.cwd()} or on PYTHONPATH."
        raise InputError(f"Cannot load the module {module}: {described(error)}{hint}") from None
    finally:
        _being_imported.reset(token)


def refuse_search_during_import() -> None:
    """Each worker of such a search would import the module, and so start the search again."""
    if module := _being_imported.get():
        raise InputError(
            f"Importing {module} starts a search. Move that call under "
            '`if __name__ == "__main__":`.'
        )


def place_in_own_code(error: BaseException) -> str | None:
    """The file and the line of the users' code that the error last came through, if any."""
    own = {
        _package_of(name)
        for plugins in _active.get()
        for name in (*plugins.modules, *plugins.named, *plugins.objects)
    }
    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if _package_of(str(frame.f_globals.get("__name__"))) in own - {"optuna"}
    ]
    return places[-1] if places else None


def described(error: BaseException) -> str:
    """The error's type and message, after its `place_in_own_code`."""
    text = f"{type(error).__name__}: {error}"
    place = place_in_own_code(error)
    return f"{place}: {text}" if place else text


def defined_at(reference: str) -> str:
    """``reference``, with its file and line if those are known."""
    code = getattr(inspect.unwrap(load(reference)), "__code__", None)
    return f"{reference} ({code.co_filename}, line {code.co_firstlineno})" if code else reference
