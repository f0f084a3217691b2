"""The live study's tables: each study's pick under each budget, and the samplers against TPE."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from windtune.forecaster.fitting.comparisons import FRESH_SEEDS
from windtune.forecaster.fitting.validating import network_model
from windtune.objectives.scoring import Scorer
from windtune.report import queries, statistics
from windtune.service.database.connection import Database

TRIALS = (1, 15, 50, 100)
EQUAL_TIME = "equal time"
PERIODS = ("validation", "test")
_FIRST = "1 trials"
_REFERENCE = "tpe"


def within_budgets(trials: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """An experiment's trials within each budget. Equal time is what its cheapest study took."""
    spent = trials.groupby("study")["seconds"].cumsum()
    cheapest = spent.groupby(trials["study"]).max().min()
    by_trials = {f"{count} trials": trials[trials["number"] < count] for count in TRIALS}
    return by_trials | {EQUAL_TIME: trials[spent <= cheapest]}


def picks(storage: str, name: str) -> pd.DataFrame:
    """A row for each study of an experiment and each budget, with the errors of its best trial.

    ``found`` is the RMSE that the search saw. ``validation`` and ``test`` are those of the same
    settings, as a mean over two fresh seeds.
    """
    with Database(storage) as db:
        results = db.read(lambda tx: queries.load_results(tx, name))
    dataset = results.dataset
    task = results.experiment
    space = task.search_space(dataset)
    periods = {"validation": dataset.split.validation, "test": dataset.split.test}
    scorers = {period: Scorer.of(dataset, cases, task) for period, cases in periods.items()}

    @functools.cache
    def errors(params: tuple[tuple[str, Any], ...], seed: int) -> pd.Series:
        model = network_model(task, space.settings(dict(params)), seed)
        validation = scorers["validation"].validation(periods["validation"])
        network = model.fit(dataset.panel, dataset.split.train, task.trial_goal, validation)
        forecasts = {period: network.predict(dataset.panel, c) for period, c in periods.items()}
        return pd.Series({period: scorers[period].cost(forecasts[period]) for period in periods})

    rows = []
    for budget, trials in within_budgets(results.trials).items():
        for (sampler, repeat), own in trials.groupby(["sampler", "repeat"]):
            best = own.loc[own["value"].idxmin()]
            seeds = [task.seed(repeat) + offset for offset in FRESH_SEEDS]
            fresh = sum(errors(_params(best), seed) for seed in seeds) / len(seeds)
            row = {"experiment": name, "budget": budget, "sampler": sampler, "repeat": repeat}
            cost = {"trials": len(own), "seconds": own["seconds"].sum()}
            rows.append(row | cost | {"found": best["value"], **fresh})
    return pd.DataFrame(rows)


def _params(trial: pd.Series) -> tuple[tuple[str, Any], ...]:
    """The table has them all as floats, and only whole-numbered parameters come out whole."""
    values = trial.filter(regex="^param_").dropna().rename(lambda name: name.removeprefix("param_"))
    return tuple(
        (name, int(v) if float(v).is_integer() else float(v)) for name, v in values.items()
    )


def gains(studies: pd.DataFrame) -> pd.DataFrame:
    """From the rows of `picks`, each sampler's change in RMSE from the first trial, in percent.

    Every first trial is a random draw. So all samplers have one base on a data set, the geometric
    mean of its studies' first trials, and none gains by a poor start.
    """
    logs = np.log(studies.set_index(["experiment", "budget", "sampler"])[["found", *PERIODS]])
    base = logs.xs(_FIRST, level="budget").groupby("experiment").mean()
    changes = logs.drop(_FIRST, level="budget").sub(base, level="experiment")
    means = changes.groupby(["budget", "sampler"], sort=False).mean()
    return (100 * np.expm1(means)).reset_index()


def against_tpe(studies: pd.DataFrame) -> pd.DataFrame:
    """From the rows of `picks`, each sampler's RMSE on fresh seeds in percent above TPE's.

    Studies are paired by data set and repeat, so the tests speak of these data sets alone. The
    intervals of one budget and period hold together at 95%, and ``p`` has Holm's correction.
    """
    rows = []
    for budget, own in studies[studies["budget"] != _FIRST].groupby("budget", sort=False):
        for period in PERIODS:
            logs = np.log(
                own.pivot(index=["experiment", "repeat"], columns="sampler", values=period)
            )
            theirs = logs[_REFERENCE]
            rivals = logs.columns.drop(_REFERENCE)
            p = statistics.holm({name: statistics.paired_p(logs[name], theirs) for name in rivals})
            for name, rank in logs.rank(axis=1).mean().sort_values().items():
                row = {"budget": budget, "period": period, "sampler": name, "rank": rank}
                if name != _REFERENCE:
                    found = statistics.paired_difference(logs[name], theirs, len(rivals))
                    row |= dict(zip(("percent", "low", "high"), 100 * np.expm1(found), strict=True))
                rows.append(row | {"p": p.get(name)})
    return pd.DataFrame(rows)
