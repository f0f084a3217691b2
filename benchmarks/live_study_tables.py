"""The live study's tables: each study's pick under both budgets, and the samplers against TPE."""

import numpy as np
import pandas as pd

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.candidates import Candidate
from windtune.forecaster.fitting.comparisons import Winner
from windtune.forecaster.fitting.evaluation import FreshScore
from windtune.forecaster.fitting.final_fit import FinalFit
from windtune.objectives.task import ForecastTask
from windtune.report import queries, statistics
from windtune.service.database.connection import Database
from windtune.service.database.equal_budgets import Axis

BUDGETS: tuple[Axis, ...] = ("trials", "seconds")
_REFERENCE = "tpe"


def picks(storage: str, name: str) -> pd.DataFrame:
    """A row for each study of an experiment and each kind of budget, with its best trial's errors.

    ``found`` is the RMSE that the search saw, and ``validation`` and ``test`` are those of the same
    settings on fresh seeds. The service has them for whole studies, and the picks at equal time
    are trained here. All three are missing if no trial of the study ended within the time.
    """
    with Database(storage) as db:
        results = db.read(lambda tx: queries.load_results(tx, name))
    search = results.search
    trials = results.trials
    winners = results.evaluation.winners if results.evaluation else []
    scores = {(winner.repeat, winner.found): winner for winner in winners}
    complete = trials[trials["state"] == "complete"]
    rows = []
    for by in BUDGETS:
        budget = search.budgets[by]
        for sampler, costs in budget.cost.items():
            for repeat, found in zip(budget.repeats, costs[:, -1], strict=True):
                row = {"by": by, "budget": budget.amount, "sampler": sampler, "repeat": repeat}
                own = trials[(trials["sampler"] == sampler) & (trials["repeat"] == repeat)]
                spent = own["seconds"].cumsum() if by == "seconds" else own["number"] + 1
                row["trials"] = int((spent <= budget.amount).sum())
                if np.isfinite(found):
                    if (repeat, found) not in scores:
                        best = complete.loc[own.index[own["value"] == found][0]]
                        winner = Winner(
                            sampler=sampler,
                            repeat=repeat,
                            seed=search.experiment.seed(repeat),
                            params=_params(best),
                            value=found,
                        )
                        scores[repeat, found] = _rescored(
                            winner, results.dataset, search.experiment
                        )
                    row |= scores[repeat, found].model_dump(include={"found", "validation", "test"})
                rows.append({"experiment": name, **row})
    return pd.DataFrame(rows)


def _rescored(winner: Winner, dataset: Dataset, task: ForecastTask) -> FreshScore:
    """A study's pick on fresh seeds, from a final fit of it alone."""
    options = task.forecaster.model_copy(update={"tree_trials": 0, "members": 1})
    task = task.model_copy(update={"forecaster": options})
    fit = FinalFit(dataset, task, [Candidate(winner.params, winner.seed)], winners=[winner])
    return fit.run_alone()[1].winners[0]


def _params(trial: pd.Series) -> dict[str, float]:
    """The table has them all as floats, and only whole-numbered parameters come out whole."""
    values = trial.filter(regex="^param_").dropna().rename(lambda name: name.removeprefix("param_"))
    return {name: int(v) if float(v).is_integer() else float(v) for name, v in values.items()}


def against_tpe(studies: pd.DataFrame) -> pd.DataFrame:
    """From the rows of `picks`, each sampler's RMSE on fresh seeds in percent above TPE's.

    Studies are paired by data set and repeat, so the tests speak of these data sets alone. The
    intervals of one budget and period hold together at 95%, and ``p`` has Holm's correction. A
    study without a result counts as its data set's worst.
    """
    rows = []
    for by in BUDGETS:
        own = studies[studies["by"] == by].set_index(["experiment", "repeat", "sampler"])
        for period in ("validation", "test"):
            worst = own[period].groupby("experiment").transform("max")
            logs = np.log(own[period].fillna(worst)).unstack()
            ranks, theirs = logs.rank(axis=1).mean().sort_values(), logs[_REFERENCE]
            rivals = logs.columns.drop(_REFERENCE)
            p = statistics.holm({name: statistics.paired_p(logs[name], theirs) for name in rivals})
            for name, rank in ranks.items():
                row = {"by": by, "period": period, "sampler": name, "rank": rank}
                if name != _REFERENCE:
                    found = statistics.paired_difference(logs[name], theirs, len(rivals))
                    row |= dict(zip(("percent", "low", "high"), 100 * np.expm1(found), strict=True))
                rows.append(row | {"p": p.get(name)})
    return pd.DataFrame(rows)
