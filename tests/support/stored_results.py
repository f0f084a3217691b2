"""Experiments with given results, stored without running a worker."""

import math
import zlib

import windtune
from windtune.report.queries import load_search
from windtune.service.database import catalog
from windtune.service.database.connection import Database
from windtune.service.studies import optuna_rows, optuna_studies


def store_results(
    name, values, *, storage=None, seconds=None, direction="minimize", roles=None, **search
):
    """``values`` maps each sampler to a list of values for each repeat. NaN is a failed trial.

    ``seconds`` gives a trial's time from its sampler's name, and is 1 by default. ``roles`` has the
    role of all the trials of some samplers. Each name has a seed of its own, unless one is given.
    """
    runs = next(iter(values.values()))
    defaults = {"samplers": list(values), "repeats": len(runs), "trials": len(runs[0])}
    search = defaults | {"seed": zlib.crc32(name.encode()) // 4} | search
    windtune.submit(
        objective="sphere", name=name, direction=direction, search=search, storage=storage
    )

    def write(tx):
        for study in optuna_studies.of_experiment(tx, name):
            for number, value in enumerate(values[study.sampler][study.repeat]):
                tx.insert(
                    "trials", [{"number": number, "study_id": study.study_id, "state": "RUNNING"}]
                )
                trial = tx.value("SELECT MAX(trial_id) FROM trials")
                attributes = {"host": "here", "seconds": seconds(study.sampler) if seconds else 1.0}
                if study.sampler in (roles or {}):
                    attributes["role"] = roles[study.sampler]
                optuna_rows.set_attributes(tx, trial, "user", attributes)
                ending = ("FAIL", None) if math.isnan(value) else ("COMPLETE", float(value))
                optuna_rows.finish_trial(tx, trial, *ending)
        catalog.close(tx, name, "finished", None)

    with Database(storage) as db:
        db.write(write)


def comparison_of(name, storage=None, by=None):
    """The comparison of a stored experiment's samplers, without the time that its report takes."""
    with Database(storage) as db:
        return db.read(lambda tx: load_search(tx, name)).comparison(by)
