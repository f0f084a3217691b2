"""What a later submission may change in a stored experiment, and what it may not.

An experiment keeps the defaults that it began with. So a key counts only if the user sets it now,
or has set it for the stored experiment. A new default in windtune never bars an experiment's way.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from windtune.data.config import DataConfig
from windtune.data.dataset import Dataset
from windtune.errors import InputError
from windtune.objectives.ranges import RANGE_KEYS
from windtune.service.database.catalog import ExperimentRow
from windtune.service.experiments.definition import Experiment
from windtune.service.experiments.search_config import SearchConfig

# These keys and tables have no bearing on a trial's value, so the later submission sets them.
_REPLACED = (
    "forecaster",
    "ablations",
    "training.engine",
    "search.callbacks",
    "search.timeout",
    "search.time_limit",
    "search.target_value",
    "search.trial_timeout",
    "search.tries",
)
# These only grow, so that no trial that has run is left out.
_EXTENDED = (
    "search.samplers",
    "search.options",
    "search.reference",
    "search.trials",
    "search.repeats",
    "search.study_seconds",
)
_MAX_CHANGES_LISTED = 20


def given_keys(row: ExperimentRow | None, given: Experiment) -> list[str]:
    """The keys to record as set by the user, such as ``data.horizon``, once ``given`` is stored.

    To repeat a stored default, as ``report.toml`` does, does not make it a choice of the user's.
    """
    if row is None:
        return _keys_set(given)
    kept = [key for key in json.loads(row.given_keys) if not _is_within(key, _REPLACED)]
    return kept + [key for key in _keys_set(given) if _is_within(key, _REPLACED)]


def extended(row: ExperimentRow, given: Experiment, dataset: Dataset | None) -> Experiment:
    """The stored experiment, with the budgets, samplers, limits and forecaster of ``given``.

    Args:
        dataset: The stored experiment's data, if it has any.

    Raises:
        InputError: ``given`` differs in a setting that bears on the trials' values.
    """
    stored = Experiment.stored(row)
    counted = {*json.loads(row.given_keys), *_keys_set(given)}
    refuse_changes(row.name, list(_changes(stored, given, counted, dataset)))

    tables = stored.model_dump(exclude_unset=True, exclude_none=True)
    new_tables = given.model_dump(exclude_none=True)
    for key in counted:
        if _is_within(key, _REPLACED):
            _copy(key, new_tables, tables)
    tables["search"] |= _extended_search(stored.search, given.search)
    if given.data:
        _copy_paths(given.data, tables["data"])
    result = Experiment.parse(tables)
    if stored.metric == "pinball" and stored.forecaster.levels != result.forecaster.levels:
        key = "forecaster.quantiles, of the pinball loss"
        change = _change(key, stored.forecaster.quantiles, result.forecaster.quantiles)
        refuse_changes(row.name, [change])
    return result


def refuse_changes(name: str, changes: list[str]) -> None:
    """Raise an `InputError` that lists the changes, if there are any."""
    if changes:
        lines = "".join(f"  {change}\n" for change in changes[:_MAX_CHANGES_LISTED])
        raise InputError(
            f"The experiment {name!r} exists with other settings, so its trials cannot be "
            f"compared with new ones:\n{lines}Choose another --name."
        )


def _keys_set(given: Experiment) -> list[str]:
    return list(_flat(given.model_dump(exclude_unset=True, exclude_none=True)))


def _changes(
    stored: Experiment, given: Experiment, counted: set[str], dataset: Dataset | None
) -> Iterator[str]:
    """A line for each difference that bears on the trials' values."""
    before = _flat(stored.tables())
    after = _flat(given.tables())
    for key in dict.fromkeys([*before, *after]):
        is_path = key.startswith("data.") and key.endswith(".path")
        is_free = is_path or _is_within(key, (*_REPLACED, *_EXTENDED, "space"))
        # A table may count as a whole.
        is_counted = any(key == other or key.startswith(f"{other}.") for other in counted)
        if is_counted and not is_free and before.get(key) != after.get(key):
            yield _change(key, before.get(key), after.get(key))
    if stored.data and given.data:
        if list(stored.data.sources) != list(given.data.sources):
            yield _change("data.weather", list(stored.data.sources), list(given.data.sources))
        yield from _changes_of_space(stored, given, counted, dataset)
    for label in given.search.labels:
        if label in stored.search.labels:
            was = stored.search.name_of(label), stored.search.options.get(label, {})
            now = given.search.name_of(label), given.search.options.get(label, {})
            if _plain(was) != _plain(now):
                yield _change(f"search.options.{label}", was, now)


def _changes_of_space(
    stored: Experiment, given: Experiment, counted: set[str], dataset: Dataset | None
) -> Iterator[str]:
    """By the entry that each network gets, since a table may set it for one or for all."""
    before = stored.search_space(dataset)
    if "model.name" not in counted:
        given = given.model_copy(update={"model": stored.model})
    after = given.search_space(dataset)
    names = {key.rpartition(".")[2] for key in counted if key.startswith("space.")}
    for name in sorted(names):
        was = _plain(before.entries_of(name))
        now = _plain(after.entries_of(name))
        if was != now:
            yield _change(f"space.{name}", _sole(was), _sole(now))


def _extended_search(stored: SearchConfig, given: SearchConfig) -> dict[str, Any]:
    samplers = list(stored.samplers)
    for label, sampler in zip(given.labels, given.samplers, strict=True):
        if label not in stored.labels:
            samplers.append(sampler)
    return {
        "samplers": samplers,
        "options": stored.options | given.options,
        "reference": given.reference or stored.reference,
        "trials": max(stored.trials, given.trials),
        "repeats": max(stored.repeats, given.repeats),
        "study_seconds": max(stored.study_seconds or 0, given.study_seconds or 0) or None,
    }


def _copy(key: str, source: Mapping[str, Any], target: dict[str, Any]) -> None:
    """Give ``target`` what ``source`` has under this key of a table, or take it out."""
    table, _, name = key.partition(".")
    if name in source.get(table, {}):
        target.setdefault(table, {})[name] = source[table][name]
    else:
        target.get(table, {}).pop(name, None)


def _copy_paths(given: DataConfig, data: dict[str, Any]) -> None:
    """The files may have moved."""
    data["path"] = given.path
    weather = data.get("weather") or []
    for source in weather if isinstance(weather, list) else [weather]:
        source["path"] = given.sources[source.get("name") or ""].path


def _flat(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """By dotted key. A range of ``[space]`` and an ablation are one value each."""
    flat: dict[str, Any] = {}
    for name, value in tables.items():
        key = prefix + name
        if key == "data.weather" and isinstance(value, list):
            value = value[0] if "name" not in value[0] else {s["name"]: s for s in value}
        is_table = isinstance(value, Mapping) and prefix != "ablations."
        if is_table and not (key.startswith("space.") and value.keys() & RANGE_KEYS):
            flat |= _flat(value, f"{key}.")
        else:
            flat[key] = _plain(value)
    return flat


def _is_within(key: str, parents: tuple[str, ...]) -> bool:
    return any(f"{key}.".startswith(f"{parent}.") for parent in parents)


def _plain(value: Any) -> Any:
    """As it would come back from the database, where a tuple is a list."""
    return json.loads(json.dumps(value, default=str))


def _sole(entries: list[Any]) -> Any:
    """The entry itself, if there is only one network."""
    return entries[0] if len(entries) == 1 else entries


def _change(key: str, was: Any, now: Any) -> str:
    return f"{key}: was {json.dumps(was)}, now {json.dumps(now)}"
