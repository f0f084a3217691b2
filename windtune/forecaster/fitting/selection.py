"""What the forecaster is made of. It is all decided on validation blocks, before the test."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.deliverables import of_baselines
from windtune.forecaster.fitting.job_results import FIRST_TRIAL, SEED, Fitted, Model, Selection
from windtune.forecaster.fitting.weighting import NETWORK, Chooser, Weights
from windtune.forecaster.serving.blend import weighted_mean
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.learner import Hyperparameters
from windtune.models.learners import LEARNERS, TREES
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale
from windtune.objectives.out_of_fold import OutOfFold
from windtune.objectives.scoring import HeldOut
from windtune.objectives.task import ForecastTask
from windtune.runtime import deadline

# The factor on ridge's RMSE that a refit may cost. On sound files it lies between 0.95 and 1.05.
_TOLERATED_HARM = 1.05
_SECONDS_FOR_A_NETWORK = 4  # under a time limit, to refit and export one more
_SECONDS_FOR_A_REFIT = 5  # with less left, the models stay as they were validated
_FURTHER_SEED_STEP = (
    37  # more than there are candidates, and no divisor of the 1,000 between repeats
)


@dataclass(frozen=True, kw_only=True)
class Validated:
    """The results of the ``validate`` jobs.

    Attributes:
        fitted: Each model that has a result, by name.
        kinds: Each model's kind: ``"network"``, or its learner's name.
        usual: The models that have their learner's usual settings.
        most_networks: How many networks the forecaster may hold, counting each seed.
    """

    fitted: Mapping[str, Fitted]
    kinds: Mapping[str, str]
    usual: Collection[str]
    most_networks: int

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name in self.fitted if self.kinds[name] in kinds]


def select(dataset: Dataset, task: ForecastTask, validated: Validated) -> Selection:
    """Choose the members and their weights, and calibrate the intervals."""
    options, fitted = task.forecaster, validated.fitted
    held_out = HeldOut(dataset, dataset.split.validation, task)
    forecasts = {name: result.forecast for name, result in fitted.items()}
    pool = _pool(dataset, task, validated)
    cases, evidence = _evidence(dataset, fitted, pool, needs_quantiles=task.metric == "pinball")
    most_networks = int(
        np.clip(deadline.seconds_left() / _SECONDS_FOR_A_NETWORK, 1, validated.most_networks)
    )
    affordable = options.model_copy(update={"members": most_networks})
    chooser = Chooser(
        dataset,
        task.model_copy(update={"forecaster": affordable}),
        cases,
        evidence,
        validated.kinds,
    )
    weights, controls, notes = _blends(chooser, validated, pool, may_fall_back=options.blend)
    target = TargetScale.fit(dataset.panel, dataset.split.train)
    intervals = _calibrated(dataset, task, fitted, weights, target)

    baselines = [n for n in options.all_baselines if n == "average" or validated.of_kind(n)]
    roles = {
        kind: _best(dataset, task, fitted, names)
        for kind in (NETWORK, *baselines)
        if (names := validated.of_kind(kind))
    }
    for name in set(validated.of_kind(NETWORK)).intersection(validated.usual):
        roles[FIRST_TRIAL] = name
    by_role = {role: forecasts[name] for role, name in roles.items()}
    blended = target.held(weighted_mean(forecasts, weights), held_out.cases)
    shown = {"forecaster": blended, "network": by_role[NETWORK]} | of_baselines(baselines, by_role)
    lookback = max(fitted[name].history for name in weights)

    refit, why = _refit(dataset, task, fitted[roles["ridge"]].model.settings)
    networks, seeds = validated.of_kind(NETWORK), most_networks if refit else 1
    weights = _with_seeds(weights, networks, seeds)
    controls = {name: _with_seeds(own, networks, seeds) for name, own in controls.items() if own}
    needed = dict.fromkeys([*weights, *roles.values(), *(n for c in controls.values() for n in c)])
    return Selection(
        models={name: _model(validated, name) for name in needed},
        roles=roles,
        weights=weights,
        controls=controls,
        baselines=baselines,
        notes=[*_notes_on_evidence(dataset, task, validated, cases), *notes, *why],
        refit=refit,
        intervals=intervals,
        validation={name: held_out.score(forecast) for name, forecast in shown.items()},
        lookback=lookback,
        seconds=sum(result.seconds for result in fitted.values()),
    )


def _pool(dataset: Dataset, task: ForecastTask, validated: Validated) -> list[str]:
    """The models that may join the blend."""
    fitted, blend = validated.fitted, task.forecaster.blend
    pool = validated.of_kind(NETWORK, "rivals", *(("ridge", *TREES) if blend else ()))
    if fitted[validated.of_kind(NETWORK)[0]].earlier is not None:
        # A trial that was cut short must not cost the others their earlier blocks.
        pool = [n for n in pool if n in validated.usual or fitted[n].earlier is not None]
    if not (blend and dataset.panel.plan.config.past_target):
        return pool
    # Persistence is exact through an outage, which wins it a weight that it does not earn later.
    is_best = _best(dataset, task, fitted, [*pool, "persistence"]) == "persistence"
    return [*pool, "persistence"] if is_best else pool


def _evidence(
    dataset: Dataset, fitted: Mapping[str, Fitted], names: Collection[str], *, needs_quantiles: bool
) -> tuple[Cases, dict[str, Forecast]]:
    """All the validation blocks that each of these models has forecast, and those forecasts.

    The earlier blocks have point forecasts only.
    """
    earlier = {name: points for name in names if (points := fitted[name].earlier) is not None}
    if needs_quantiles or len(earlier) < len(names):
        return dataset.split.validation, {name: fitted[name].forecast for name in names}
    return OutOfFold(dataset).earlier.union(dataset.split.validation), {
        name: Forecast(np.concatenate([earlier[name], fitted[name].forecast.point]))
        for name in names
    }


def _best(
    dataset: Dataset, task: ForecastTask, fitted: Mapping[str, Fitted], names: list[str]
) -> str:
    if len(names) == 1:
        return names[0]
    cases, forecasts = _evidence(dataset, fitted, names, needs_quantiles=task.metric == "pinball")
    cost = HeldOut(dataset, cases, task).cost
    return min(names, key=lambda name: cost(forecasts[name]))


def _blends(
    chooser: Chooser, validated: Validated, pool: list[str], *, may_fall_back: bool
) -> tuple[Weights, dict[str, Weights], list[str]]:
    """The forecaster's weights, those of its controls, and what the report should say of them."""
    networks, weights = validated.of_kind(NETWORK), chooser.weights(pool)
    controls = {"without_networks": chooser.weights([n for n in pool if n not in networks])}
    usual = [name for name in pool if name in validated.usual]
    if not set(usual) & set(networks):
        return weights, controls, []
    controls["no_search"] = chooser.weights(usual)
    if usual == pool or not may_fall_back or deadline.seconds_left() < _SECONDS_FOR_A_REFIT:
        return weights, controls, []
    gains = chooser.unseen_costs(usual) - chooser.unseen_costs(pool)
    where = "the validation data, each held out from the weights"
    if gains.mean() > 0:
        won = f"{np.sum(gains > 0)} of {len(gains)}"
        note = f"The search's blend beat that of the usual settings in {won} parts of {where}."
        return weights, controls, [note]
    note = (
        f"The search did not pay: over {len(gains)} parts of {where}, its blend was no better "
        "than that of the usual settings. So the forecaster keeps those."
    )
    return controls["no_search"], controls, [note]


def _calibrated(
    dataset: Dataset,
    task: ForecastTask,
    fitted: Mapping[str, Fitted],
    weights: Weights,
    target: TargetScale,
) -> Intervals:
    options = task.forecaster
    cases, forecasts = _evidence(dataset, fitted, weights, needs_quantiles=bool(options.levels))
    blended = target.held(weighted_mean(forecasts, weights), cases)
    intervals = Intervals.fit(
        blended, dataset.panel, cases, target, level=options.interval, levels=options.levels
    )
    asked = {
        "median": task.forecast_goal.median,
        "total": options.total,
        "drift": task.follows_drift,
    }
    return intervals.model_copy(update=asked)


def _with_seeds(weights: Weights, networks: Collection[str], count: int) -> Weights:
    """The same blend with ``count`` networks, of which the heaviest come with several seeds."""
    seeds = {name: 1 for name in weights if name in networks}
    while seeds and sum(seeds.values()) < count:
        # One more seed takes this much from the variance that training adds to the blend.
        seeds[max(seeds, key=lambda n: weights[n] ** 2 / (seeds[n] * (seeds[n] + 1)))] += 1
    return {
        f"{name}{SEED}{seed}" if seed > 1 else name: weight / seeds.get(name, 1)
        for name, weight in weights.items()
        for seed in range(1, seeds.get(name, 1) + 1)
    }


def _model(validated: Validated, name: str) -> Model:
    """The settings for a refit. No two networks share a seed, since a mean gains from variety."""
    original, _, seed = name.partition(SEED)
    model, networks = validated.fitted[original].model, validated.of_kind(NETWORK)
    if original not in networks:
        return model
    place = 0 if original in validated.usual else 1 + networks.index(original)
    offset = place + _FURTHER_SEED_STEP * (int(seed or 1) - 1)
    return Model(
        learner=model.learner, settings=model.settings | {"seed": model.settings["seed"] + offset}
    )


def _notes_on_evidence(
    dataset: Dataset, task: ForecastTask, validated: Validated, cases: Cases
) -> list[str]:
    notes, options = [], task.forecaster
    if len(cases) > len(dataset.split.validation):
        notes.append(f"The weights come from {len(dataset.folds)} validation blocks.")
    wanted = dict.fromkeys([*options.tuned_learners, *options.all_baselines])
    if missing := [kind for kind in wanted if kind != "average" and not validated.of_kind(kind)]:
        notes.append(f"The time limit left no time to fit {', '.join(missing)}.")
    return notes


def _refit(dataset: Dataset, task: ForecastTask, ridge: Hyperparameters) -> tuple[bool, list[str]]:
    """Whether to learn from the validation period too, and the note if that is not as asked."""
    options = task.forecaster
    if options.refit_every or not options.refit:
        return options.refit, []
    if deadline.seconds_left() < _SECONDS_FOR_A_REFIT:
        return False, [
            "The time limit left no time to refit, so the models never saw the validation period."
        ]
    if not refit_is_safe(dataset, ridge):
        return False, [
            "Nothing was refitted: adding validation data raised ridge's RMSE by over 5%."
        ]
    return True, []


def refit_is_safe(dataset: Dataset, ridge: Hyperparameters) -> bool:
    """Whether ridge forecasts the second half of validation as well after learning the first.

    The refit itself leaves nothing to validate on. This check catches a validation period whose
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
