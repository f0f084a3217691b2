"""What the forecaster is made of. It is all decided on the validation period."""

from collections.abc import Mapping

import numpy as np

from windtune import _deadline
from windtune._plugins import is_reference
from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.deliverables import of_baselines
from windtune.forecaster.fitting.job_results import FIRST_TRIAL, USUAL, Fitted, Selection
from windtune.forecaster.fitting.weighting import TREES, Chooser, Weights
from windtune.forecaster.serving.blend import weighted_mean
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.learner import Hyperparameters
from windtune.models.learners import LEARNERS
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale
from windtune.objectives.scoring import HeldOut
from windtune.objectives.task import ForecastTask

_TOLERATED_HARM = 1.01  # the factor on ridge's RMSE that a refit may cost
_SECONDS_FOR_A_NETWORK = 6  # under a time limit, to refit and export one more
_SECONDS_FOR_A_REFIT = 5  # with less left, the models stay as they were validated


def select(
    dataset: Dataset, task: ForecastTask, validated: Mapping[str, Fitted], networks: list[str]
) -> Selection:
    """Choose the members and their weights, and calibrate the intervals.

    Args:
        validated: The result of each ``validate`` job that has one, by its model's name.
        networks: The names of the candidate networks among those.
    """
    panel, options = dataset.panel, task.forecaster
    held_out, fitted = HeldOut(dataset, dataset.split.validation, task), dict(validated)
    costs = {name: held_out.cost(result.forecast) for name, result in fitted.items()}
    untuned = [
        name
        for name in TREES
        if USUAL + name in fitted and costs[USUAL + name] <= costs.get(name, np.inf)
    ]
    fitted |= {name: fitted[USUAL + name] for name in untuned}
    forecasts = {name: result.forecast for name, result in fitted.items()}
    best = min(networks, key=costs.__getitem__)
    affordable = max(_deadline.seconds_left() / _SECONDS_FOR_A_NETWORK, 1)
    if affordable < len(networks):
        networks = sorted(networks, key=costs.__getitem__)[: int(affordable)]
    chooser = Chooser(dataset, task, forecasts)
    weights = chooser.weights(networks)
    controls = {
        "without_networks": chooser.weights([]),
        "no_search": _untuned(dataset, task, forecasts),
    }
    baselines = [name for name in options.all_baselines if name in (*fitted, "average")]
    needed = {*weights, best, FIRST_TRIAL, *baselines, *untuned}.union(*controls.values())

    target = TargetScale.fit(panel, dataset.split.train)
    blended = target.held(weighted_mean(forecasts, weights), held_out.cases)
    intervals = Intervals.fit(
        blended, panel, held_out.cases, target, level=options.interval, levels=options.levels
    )
    # The correction minimises a squared or an absolute error, which a user's metric may not reward.
    drift = options.follow_drift and not is_reference(task.metric)
    asked = {
        "median": task.forecast_goal.median,
        "total": options.total,
        "drift": drift,
    }
    intervals = intervals.model_copy(update=asked)
    shown = {"forecaster": blended, "network": forecasts[best]} | of_baselines(baselines, forecasts)
    refit, why = _refit(dataset, task, fitted["ridge"].model.settings)
    slowest_first = sorted(
        needed & fitted.keys(),
        key=lambda n: (n not in (*networks, FIRST_TRIAL), n.removeprefix(USUAL) not in TREES, n),
    )
    return Selection(
        models={name: fitted[name].model for name in slowest_first},
        best=best,
        weights=weights,
        controls={name: own for name, own in controls.items() if own},
        untuned=untuned,
        baselines=baselines,
        notes=[*_notes_on_trees(task, validated), *why],
        refit=refit,
        intervals=intervals,
        validation={name: held_out.score(forecast) for name, forecast in shown.items()},
        lookback=max(fitted[name].history for name in weights),
        seconds=sum(result.seconds for result in validated.values()),
    )


def _untuned(dataset: Dataset, task: ForecastTask, forecasts: Mapping[str, Forecast]) -> Weights:
    """The weights of the blend that the usual settings of every learner would have given."""
    if FIRST_TRIAL not in forecasts:
        return {}
    usual = {name: forecasts[USUAL + name] for name in TREES if USUAL + name in forecasts}
    others = {name: forecast for name, forecast in forecasts.items() if name not in TREES}
    weights = Chooser(dataset, task, others | usual).weights([FIRST_TRIAL])
    return {USUAL + name if name in TREES else name: weight for name, weight in weights.items()}


def _notes_on_trees(task: ForecastTask, validated: Mapping[str, Fitted]) -> list[str]:
    options, notes = task.forecaster, []
    trees = [name for name in TREES if options.blend or name in options.baselines]
    if trees:
        counts = [validated[name].trials if name in validated else 1 for name in trees]
        each = " and ".join(map(str, dict.fromkeys(counts)))
        notes.append(f"Trials that tuned each kind of trees: {each}.")
    wanted = dict.fromkeys([*trees, *options.all_baselines])
    fitted = {"average", *(name.removeprefix(USUAL) for name in validated)}
    if missing := [name for name in wanted if name not in fitted]:
        notes.append(f"The time limit left no time to fit {', '.join(missing)}.")
    return notes


def _refit(dataset: Dataset, task: ForecastTask, ridge: Hyperparameters) -> tuple[bool, list[str]]:
    """Whether to learn from the validation period too, and the note if that is not as asked."""
    options = task.forecaster
    if options.refit_every or not options.refit:
        return options.refit, []
    if _deadline.seconds_left() < _SECONDS_FOR_A_REFIT:
        return False, [
            "The time limit left no time to refit, so the models never saw the validation period."
        ]
    if not refit_is_safe(dataset, ridge):
        return False, [
            "Nothing was refitted: adding validation data raised ridge's RMSE by over 1%."
        ]
    return True, []


def refit_is_safe(dataset: Dataset, ridge: Hyperparameters) -> bool:
    """Rehearse with ridge: does the first half of validation help to forecast the second?

    The refit itself leaves nothing to validate on. The rehearsal catches a validation period whose
    data would do harm, such as one with a faulty sensor.
    """
    if dataset.leaks:  # shuffled periods are alike
        return True
    panel, split = dataset.panel, dataset.split
    second = split.validation[len(split.validation) // 2 :]
    before, after = (
        np.nanmean(
            (
                LEARNERS["ridge"].fit(panel, cases, ridge).predict(panel, second).point
                - panel.truth(second)
            )
            ** 2
        )
        for cases in (split.train, split.known.within(0, second.origins[0] + 1))
    )
    return bool(after <= _TOLERATED_HARM**2 * before)
