"""Experiments with given results, stored without running a worker."""

import math

import windtune
from windtune.service.database import catalog
from windtune.service.database.connection import Database
from windtune.service.studies import optuna_rows


def store_results(name, values, *, storage=None, seconds=None, direction="minimize", **search):
    """``values`` maps each sampler to a list of values for each repeat. NaN is a failed trial.

    ``seconds`` gives a trial's time from its sampler's name, and is 1 by default.
    """
    runs = next(iter(values.values()))
    search = {"samplers": list(values), "repeats": len(runs), "trials": len(runs[0])} | search
    windtune.submit(
        objective="sphere", name=name, direction=direction, search=search, storage=storage
    )

    def write(tx):
        for study in catalog.studies(tx, name):
            for number, value in enumerate(values[study.sampler][study.repeat]):
                tx.insert(
                    "trials", [{"number": number, "study_id": study.study_id, "state": "RUNNING"}]
                )
                trial = tx.value("SELECT MAX(trial_id) FROM trials")
                taken = seconds(study.sampler) if seconds else 1.0
                optuna_rows.set_attributes(tx, trial, "user", {"host": "here", "seconds": taken})
                ending = ("FAIL", None) if math.isnan(value) else ("COMPLETE", float(value))
                optuna_rows.finish_trial(tx, trial, *ending)
        catalog.close(tx, name, "finished", None)

    with Database(storage) as db:
        db.write(write)
