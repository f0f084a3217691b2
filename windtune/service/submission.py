"""Stores an experiment, or extends one that is there."""

import hashlib
import json
import re
import warnings
from collections.abc import Iterator, Mapping
from importlib import metadata
from typing import Any

from windtune.data.dataset import Dataset
from windtune.errors import InputError, unknown_name
from windtune.service import blobs, optuna_rows
from windtune.service.database import Database, Transaction
from windtune.service.experiment import Experiment
from windtune.service.scheduler import last_failures

_LIBRARIES = ("windtune", "optuna", "tensorflow", "keras", "numpy", "pandas", "scikit-learn")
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


def store(db: Database, experiment: Experiment, dataset: Dataset | None) -> Experiment:
    """Returns it as stored: an existing experiment keeps its larger budget and its studies."""
    content = dataset.to_bytes() if dataset else None
    with db.exclusive():
        row = db.read(
            lambda tx: tx.one("SELECT * FROM wt_experiments WHERE name = :n", n=experiment.name)
        )
        if row is not None:
            experiment = _extended(row, experiment, dataset)
        _create_studies(db, experiment)
        db.write(lambda tx: _write(tx, experiment, dataset, content))
    return experiment


def _flat(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if isinstance(value, Mapping) and prefix != "space.":
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _extended(row: Any, new: Experiment, dataset: Dataset | None) -> Experiment:
    old = Experiment.parse(json.loads(row.definition))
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


def _create_studies(db: Database, experiment: Experiment) -> None:
    import optuna
    from optuna_dashboard import save_note

    storage = db.optuna_storage()
    existing = set(optuna.get_all_study_names(storage))
    text = experiment.to_toml()
    fence = "`" * (3 + max(map(len, re.findall("`+", text)), default=0))  # so that it stays text
    leaks = "**The split is shuffled: these scores leak.**\n\n" * bool(
        experiment.data and experiment.data.shuffle
    )
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    for name, sampler, repeat in experiment.studies():
        if name in existing:
            study = optuna.load_study(study_name=name, storage=storage)
            if study.user_attrs.get("experiment") == experiment.name:
                continue
            if study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.COMPLETE]):
                raise InputError(
                    f"Another program's study is called {name!r}. Choose another --name."
                )
            optuna.delete_study(study_name=name, storage=storage)  # left by an interrupted submit
        study = optuna.create_study(study_name=name, storage=storage, direction=experiment.goal)
        if experiment.data and experiment.search.warm_start and sampler != "grid":
            study.enqueue_trial(experiment.first_trial())
        with warnings.catch_warnings(action="ignore"):
            study.set_metric_names([_metric(experiment)])
        about = f"The sampler **{sampler}**, repeat {repeat}, of this windtune experiment:"
        save_note(study, f"{leaks}{about}\n\n{fence}toml\n{text}{fence}\n")
        for key, value in {
            "sampler": sampler,
            "repeat": repeat,
            "experiment": experiment.name,
        }.items():
            study.set_user_attr(key, value)
    optuna.logging.set_verbosity(verbosity)


def _metric(experiment: Experiment) -> str:
    return experiment.metric if experiment.data else "value"


def _write(
    tx: Transaction, experiment: Experiment, dataset: Dataset | None, content: bytes | None
) -> None:
    name, tables = experiment.name, experiment.tables()
    old = tx.one("SELECT * FROM wt_experiments WHERE name = :name {lock}", name=name)
    if old is None:
        tx.run(
            """INSERT INTO wt_experiments (name, definition, revision, objective, metric, direction,
            leaks, data_hash, data, versions, state, created) VALUES (:name, '', 0, :objective,
            :metric, :direction, :leaks, :data_hash, :data, :versions, 'open', {now})""",
            name=name,
            objective=experiment.objective,
            metric=_metric(experiment),
            direction=experiment.goal,
            leaks=int(bool(dataset and dataset.leaks)),
            data_hash=dataset and dataset.digest,
            data=content and blobs.put(tx, hashlib.sha256(content).hexdigest(), content),
            versions=json.dumps({library: _version(library) for library in _LIBRARIES}),
        )
    elif json.loads(old.definition).get("forecaster") != tables.get("forecaster"):
        tx.run("UPDATE wt_experiments SET fitted_results = NULL WHERE name = :name", name=name)
    if old is not None and old.state == "failed":  # the cause may have been mended
        for trial_id in last_failures(tx, name):
            optuna_rows.requeue_trial(tx, trial_id, state="FAIL")
    tx.run(
        """UPDATE wt_experiments SET definition = :definition, revision = revision + 1,
        started = NULL, state = 'open', reason = NULL,
        final_tries = 0 WHERE name = :name""",
        name=name,
        definition=json.dumps(tables),
    )
    tx.run(
        """INSERT INTO wt_studies (name, experiment, place, sampler, repeat, budget)
        VALUES (:study, :name, :place, :sampler, :repeat, :budget)
        ON CONFLICT (name) DO UPDATE SET budget = excluded.budget, place = excluded.place""",
        [
            {"study": study, "name": name, "place": place, "sampler": sampler, "repeat": repeat}
            | {"budget": experiment.budget(sampler)}
            for place, (study, sampler, repeat) in enumerate(experiment.studies())
        ],
    )


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"
