"""LightGBM tuned by Optuna's TPE, on the features that the winners of GEFCom2012 and 2014 used.

It is one model for all series and leads, refitted on training plus validation. For quantiles, a
second layer of trees with the quantile loss reads the first layer's out-of-fold forecasts.
"""

import os
from typing import Any

import lightgbm
import numpy as np
import optuna
import pandas as pd

from benchmarks.rivals.job import HOUR, KNOTS, Job

_FIXED = {"verbose": -1, "num_threads": len(os.sched_getaffinity(0)), "learning_rate": 0.05}
_USUAL = {"num_leaves": 31, "min_data_in_leaf": 50, "feature_fraction": 0.4, "extra_trees": True}
_FOLDS = 4
_SHIFTS = (-4, -3, -2, -1, 1, 2, 3, 4)


def features(job: Job) -> pd.DataFrame:
    """A row for each series, time of issue and lead. The issue times are those of the cases."""
    wide = {name: job.rows.pivot(index="time", columns="series", values=name) for name in job.ahead}
    tables = []
    for number, (series, own) in enumerate(job.rows.set_index("time").groupby("series")):
        issued = own.index[own.index.hour.isin(job.cases["issued"].dt.hour)]
        level = own["y"].ffill()
        past = {"level": level, **own[job.past]}
        past |= {f"{name} change": own[name].diff() for name in job.past}
        past |= {f"change {n}": level.diff(n) for n in (1, 2, 3, 6)}
        past |= {f"mean {n}": level.rolling(n).mean() for n in (3, 6, 12, 24, 72)}
        past |= {f"deviation {n}": level.rolling(n).std() for n in (6, 24)}
        past |= {f"{name} then": own[name] for name in job.ahead if "speed" in name}
        for lead in range(1, job.horizon + 1):
            table = pd.DataFrame(past).loc[issued]
            ahead = {"y": own["y"].shift(-lead), **own[job.ahead].shift(-lead)}
            for name in (name for name in job.ahead if "speed" in name):
                near = {k: own[name].shift(-min(lead + k, job.horizon)) for k in _SHIFTS}
                ahead |= {f"{name} {k}": values for k, values in near.items()}
                ahead[f"{name} mean"] = sum(near.values()) / len(near)
                ahead |= dict(wide[name].shift(-lead).add_prefix(f"{name} at "))
            table = table.join(pd.DataFrame(ahead)).rename_axis("issued").reset_index()
            time = table["issued"] + lead * HOUR
            tables.append(
                table.assign(series=series, number=number, lead=lead, time=time, hour=time.dt.hour)
            )
    return pd.concat(tables).sort_values(["issued", "number", "lead"], ignore_index=True)


def inputs(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns=["y", "series", "issued", "time"]).astype("f4")


def dataset(table: pd.DataFrame) -> lightgbm.Dataset:
    options = {"feature_pre_filter": False, **_FIXED}
    return lightgbm.Dataset(
        inputs(table), table["y"], categorical_feature=["number"], params=options
    )


def tuned(job: Job, known: pd.DataFrame) -> tuple[dict[str, Any], int]:
    """The best settings on validation, and their number of rounds."""
    train = dataset(known[known["time"] < job.validation])
    validation = dataset(known[known["time"] >= job.validation]).set_reference(train)

    def objective(trial: optuna.Trial) -> float:
        trial.suggest_int("num_leaves", 7, 255, log=True)
        trial.suggest_int("min_data_in_leaf", 5, 500, log=True)
        trial.suggest_float("feature_fraction", 0.1, 1.0)
        trial.suggest_float("lambda_l2", 1e-3, 100, log=True)
        trial.suggest_categorical("extra_trees", [True, False])
        stop = lightgbm.early_stopping(40, verbose=False)
        booster = lightgbm.train(_FIXED | trial.params, train, 1500, [validation], callbacks=[stop])
        trial.set_user_attr("rounds", booster.best_iteration)
        return float(booster.best_score["valid_0"]["l2"])

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=job.seed))
    study.enqueue_trial(_USUAL)
    study.optimize(objective, timeout=job.seconds)
    return _FIXED | study.best_params, study.best_trial.user_attrs["rounds"]


def quantiles(
    known: pd.DataFrame, wanted: pd.DataFrame, settings: dict[str, Any], rounds: int
) -> np.ndarray:
    """(rows, knots). Weeks are dealt to the folds in turn, so that each has every season."""
    fold = known["issued"].dt.isocalendar().week.to_numpy() % _FOLDS
    unseen, points = np.zeros(len(known)), []
    for number in range(_FOLDS):
        booster = lightgbm.train(settings, dataset(known[fold != number]), rounds)
        unseen[fold == number] = booster.predict(inputs(known[fold == number]))
        points.append(booster.predict(inputs(wanted)))
    point = np.mean(points, axis=0)

    def second_layer(table: pd.DataFrame, forecast: np.ndarray) -> pd.DataFrame:
        x = table[["number", "lead"]].assign(forecast=forecast)
        by_case = x["forecast"].groupby([table["series"], table["issued"]])
        x = x.assign(**{f"step {k}": by_case.shift(k) - forecast for k in (-2, -1, 1, 2)})
        return x.assign(fleet=x["forecast"].groupby(table["time"]).transform("mean"))

    errors = lightgbm.Dataset(second_layer(known, unseen), known["y"] - unseen)
    options = _FIXED | {"objective": "quantile", "learning_rate": 0.1, "min_data_in_leaf": 300}
    x = second_layer(wanted, point)
    added = [lightgbm.train(options | {"alpha": level}, errors, 60).predict(x) for level in KNOTS]
    return point[:, None] + np.transpose(added)


def main() -> None:
    job = Job.given()
    table = features(job)
    known = table[(table["time"] < job.test) & table["y"].notna()]
    wanted = job.cases.merge(table)[table.columns]
    settings, rounds = tuned(job, known)
    if job.quantiles:
        job.deliver(quantiles(known, wanted, settings, rounds))
    else:
        job.deliver(lightgbm.train(settings, dataset(known), rounds).predict(inputs(wanted)))


if __name__ == "__main__":
    main()
