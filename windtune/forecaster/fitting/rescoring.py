"""BRIDGE: until benchmarks/live_study_tables.py has this function itself."""

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.candidates import Candidate
from windtune.forecaster.fitting.comparisons import Winner
from windtune.forecaster.fitting.evaluation import FreshScore
from windtune.forecaster.fitting.final_fit import FinalFit
from windtune.objectives.task import ForecastTask


def rescore(winner: Winner, dataset: Dataset, task: ForecastTask) -> FreshScore:
    """A study's pick on fresh seeds, from a final fit of it alone."""
    options = task.forecaster.model_copy(update={"tree_trials": 0, "members": 1})
    task = task.model_copy(update={"forecaster": options})
    fit = FinalFit(dataset, task, [Candidate(winner.params, winner.seed)], winners=[winner])
    return fit.run_alone()[1].winners[0]
