"""Stores an experiment, or extends one that is there."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from windtune.data.dataset import Dataset
from windtune.errors import InputError, unknown_name
from windtune.service import catalog
from windtune.service.catalog import ExperimentRow
from windtune.service.database import Database
from windtune.service.experiment import Experiment
from windtune.service.transaction import Transaction

_MAY_CHANGE = re.compile(
    r"data\.(weather\.)?path|forecaster\..*"
    r"|search\.(samplers|trials|repeats|timeout|target_value|trial_timeout|tries)"
)


def checked_dataset(experiment: Experiment, frame: Any = None) -> Dataset | None:
    """Refuse whatever can be refused before any training, and prepare the data."""
    search = experiment.search
    for name in search.samplers:
        experiment.sampler(name, 0)
    for name in search.options:
        if name not in search.samplers:
            raise unknown_name("sampler in [search.options]", name, search.samplers)
    if experiment.data is None:
        return None
    from windtune.data.fitting import prepare

    dataset = prepare(experiment.data, frame)
    experiment.check(dataset)
    return dataset


def stored_experiment(row: ExperimentRow) -> Experiment:
    """The definition that a row of the database holds."""
    return Experiment.parse(json.loads(row.definition))


def store(db: Database, experiment: Experiment, dataset: Dataset | None) -> Experiment:
    """Returns it as stored: an existing experiment keeps its larger budget and its studies."""
    from windtune.service.saving import PreparedData, save

    data = None
    if dataset is not None:
        data = PreparedData(
            content=dataset.to_bytes(),
            digest=dataset.digest,
            leaks=dataset.leaks,
            first_trial=experiment.first_trial() if experiment.search.warm_start is True else None,
        )

    def write(tx: Transaction) -> Experiment:
        row = catalog.find(tx, experiment.name)
        new = _extended(row, experiment, dataset) if row else experiment
        refit = row is not None and stored_experiment(row).forecaster != new.forecaster
        save(tx, new, data, refit=refit)
        return new

    return db.write_alone(write)


def _flat(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if isinstance(value, Mapping) and prefix != "space.":
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _extended(row: ExperimentRow, new: Experiment, dataset: Dataset | None) -> Experiment:
    old = stored_experiment(row)
    before, after = (dict(_flat(json.loads(json.dumps(e.tables())))) for e in (old, new))
    shared = set(old.search.samplers) & set(new.search.samplers)
    changes = [
        f"  {key}: was {json.dumps(before.get(key))}, now {json.dumps(after.get(key))}"
        for key in dict.fromkeys([*before, *after])
        if before.get(key) != after.get(key)
        and not _MAY_CHANGE.fullmatch(key)
        and (not key.startswith("search.options.") or key.split(".")[2] in shared)
    ]
    if dataset and row.data_hash and dataset.digest != row.data_hash:
        changes.append(f"  the data's hash: was {row.data_hash[:12]}, now {dataset.digest[:12]}")
    if changes:
        raise InputError(
            f"The experiment {new.name!r} exists with other settings, so its trials cannot be "
            "compared with new ones:\n" + "\n".join(changes[:20]) + "\nChoose another --name."
        )
    update = {
        "samplers": list(dict.fromkeys([*old.search.samplers, *new.search.samplers])),
        "trials": max(old.search.trials, new.search.trials),
        "repeats": max(old.search.repeats, new.search.repeats),
        "options": old.search.options | new.search.options,
    }
    return new.model_copy(update={"search": new.search.model_copy(update=update)})
