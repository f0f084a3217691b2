"""What the forecaster is made of. It is all decided on validation blocks, before the test."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.splits import Fold
from windtune.forecaster.fitting.evaluation import Role, ScoresByModel
from windtune.forecaster.fitting.records import Fitted, Member, ScoredModel, Selection
from windtune.forecaster.fitting.refitting import Model, calibrate
from windtune.forecaster.fitting.validating import earlier_cases, validation_cases
from windtune.forecaster.fitting.weighting import NETWORK, Chooser, Weights
from windtune.forecaster.serving.blend import equal_weights, weighted_mean
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.learner import Goal
from windtune.models.learners import TREES
from windtune.models.plain import Floats
from windtune.models.quantiles import Forecast
from windtune.models.scaling import TargetScale
from windtune.objectives.scoring import Scorer
from windtune.objectives.task import ForecastTask

FIRST_TRIAL = "first_trial"

# The factor on ridge's RMSE that a refit may cost. On sound files it lies between 0.95 and 1.05.
_TOLERATED_HARM = 1.05
# More than there are candidates, and no divisor of the 1,000 between the seeds of repeats.
_FURTHER_SEED_STEP = 37
_WITHOUT_INPUTS = ("persistence", "mean", "climatology")  # the baseline `average` leaves them out


@dataclass(frozen=True, kw_only=True)
class Validated:
    """The results of the ``validate`` and ``cross-validate`` jobs.

    Attributes:
        fitted: Each model that has a result, by name.
        earlier: The point forecasts of `earlier_cases`, for the models that have them.
        kinds: Each model's kind: ``"network"``, or its learner's name.
        defaults: The models that have their learner's default settings.
    """

    fitted: Mapping[str, Fitted]
    earlier: Mapping[str, Floats]
    kinds: Mapping[str, str]
    defaults: Collection[str]

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name in self.fitted if self.kinds[name] in kinds]


class Selector:
    """Chooses the members and their weights, and calibrates the intervals.

    Args:
        most_networks: How many networks the forecaster may hold, counting each seed.
        has_time_to_refit: Whether the time limit allows to fit the models again.
    """

    def __init__(
        self,
        dataset: Dataset,
        task: ForecastTask,
        validated: Validated,
        *,
        most_networks: int,
        has_time_to_refit: bool,
    ) -> None:
        self._dataset = dataset
        self._task = task
        self._validated = validated
        self._fitted = validated.fitted
        self._most_networks = most_networks
        self._has_time_to_refit = has_time_to_refit
        self._cases = validation_cases(dataset, task)
        self._networks = validated.of_kind(NETWORK)  # the best trial comes first
        self._first_trial = next((n for n in self._networks if n in validated.defaults), None)
        self._refit = False
        self._notes: list[str] = []
        self._members: dict[str, Member] = {}

    def select(self) -> Selection:
        blends = self._blends()
        singles = self._singles()
        self._refit = self._decide_refit()
        scored = [self._blend("forecaster", "forecaster", blends["forecaster"])]
        for name, weights in singles.items():
            scored.append(self._single(name, "network" if name == NETWORK else "baseline", weights))
        for name in ("without_networks", "no_search"):
            if blends.get(name):
                scored.append(self._blend(name, "control", blends[name]))
        if self._first_trial:
            scored.append(self._single(FIRST_TRIAL, "control", {self._first_trial: 1.0}))
        return Selection(
            members=self._members,
            best_network=self._networks[0],
            first_trial=self._first_trial,
            scored=scored,
            refit=self._refit,
            intervals=self._calibrated(blends["forecaster"]),
            lookback=max(self._fitted[name].history for name in blends["forecaster"]),
            validation=self._scores(blends["forecaster"], singles),
            notes=self._notes,
        )

    def _blends(self) -> dict[str, Weights]:
        """The weights of the forecaster, and of the blends that show where its gain came from."""
        validated = self._validated
        pool = self._pool()
        cases, forecasts = self._evidence(pool, with_quantiles=self._task.metric == "pinball")
        if len(cases) > len(self._cases):
            self._notes.append(
                f"The weights come from {len(self._dataset.folds)} validation blocks."
            )
        chooser = Chooser(
            self._dataset, self._task, cases, forecasts, validated.kinds, self._most_networks
        )
        networks = self._networks
        blends = {
            "forecaster": chooser.weights(pool),
            "without_networks": chooser.weights([name for name in pool if name not in networks]),
        }
        if blends["forecaster"].keys().isdisjoint(networks):
            self._notes.append("No network improved the blend on validation, so it holds none.")
        if self._first_trial:
            blends["no_search"] = chooser.weights([n for n in pool if n in validated.defaults])
        return blends

    def _pool(self) -> list[str]:
        """The models that may join the blend."""
        validated = self._validated
        blend = self._task.forecaster.blend
        others = ("ridge", *TREES) if blend else ()
        pool = validated.of_kind(NETWORK, "rivals", *others)
        may_persist = blend and self._dataset.panel.plan.config.past_target
        # Persistence is exact through an outage, which wins it a weight that it does not earn
        # later: up to 4% of the test RMSE.
        if may_persist and self._best([*pool, "persistence"]) == "persistence":
            pool.append("persistence")
        return pool

    def _evidence(
        self, names: Collection[str], *, with_quantiles: bool
    ) -> tuple[Cases, dict[str, Forecast]]:
        """All the validation blocks that each of these models has forecast, and those forecasts.

        The earlier blocks have point forecasts only.
        """
        latest = {name: self._fitted[name].forecast for name in names}
        earlier = self._validated.earlier
        if with_quantiles or not all(name in earlier for name in names):
            return self._cases, latest
        whole = {n: Forecast(np.concatenate([earlier[n], latest[n].point])) for n in names}
        return earlier_cases(self._dataset).union(self._cases), whole

    def _best(self, names: list[str]) -> str:
        if len(names) == 1:
            return names[0]
        cases, forecasts = self._evidence(names, with_quantiles=self._task.metric == "pinball")
        scorer = Scorer.of(self._dataset, cases, self._task)
        return min(names, key=lambda name: scorer.cost(forecasts[name]))

    def _singles(self) -> dict[str, Weights]:
        """The best trial's network and each baseline, as weights of the validated models."""
        options = self._task.forecaster
        wanted = dict.fromkeys([*options.tuned_learners, *options.all_baselines])
        by_kind = {kind: self._validated.of_kind(kind) for kind in wanted if kind != "average"}
        best = {k: self._best(by_kind[k]) for k in options.all_baselines if by_kind.get(k)}
        singles = {NETWORK: {self._networks[0]: 1.0}}
        singles |= {kind: {name: 1.0} for kind, name in best.items()}
        if "average" in options.all_baselines:
            learned = [name for kind, name in best.items() if kind not in _WITHOUT_INPUTS]
            singles["average"] = equal_weights(learned)
        missing = [kind for kind, names in by_kind.items() if not names]
        if missing:
            self._notes.append(f"The time limit left no time to fit {', '.join(missing)}.")
        return singles

    def _decide_refit(self) -> bool:
        """Whether to learn from the validation period too. A note says if that is not as asked."""
        options = self._task.forecaster
        if options.refit_every or not options.refit:
            return options.refit
        if not self._has_time_to_refit:
            self._notes.append(
                "The time limit left no time to refit, so the models never saw the validation "
                "period."
            )
            return False
        ridge = self._fitted[self._best(self._validated.of_kind("ridge"))].model
        if not refit_is_safe(self._dataset, ridge):
            self._notes.append(
                "Nothing was refitted: adding validation data raised ridge's RMSE by over 5%."
            )
            return False
        return True

    def _blend(self, name: str, role: Role, weights: Weights) -> ScoredModel:
        """A blend as a forecaster has it. With a refit, spare places go to further seeds."""
        networks = {n: weight for n, weight in weights.items() if n in self._networks}
        counts = _seed_counts(networks, self._most_networks if self._refit else 1)
        shares = {}
        for source, weight in weights.items():
            count = counts.get(source, 1)
            for further in range(count):
                shares[self._member(source, further)] = weight / count
        return ScoredModel(name=name, role=role, weights=shares, is_calibrated=True)

    def _single(self, name: str, role: Role, weights: Weights) -> ScoredModel:
        shares = {self._member(source): weight for source, weight in weights.items()}
        seed = self._members[next(iter(shares))].seed
        return ScoredModel(name=name, role=role, weights=shares, seed=seed)

    def _member(self, source: str, further: int = 0) -> str:
        """Adds the member with the settings of ``source`` and so many seeds before it; its name."""
        seed = None
        if source in self._networks:
            seed = self._fitted[source].model.settings["seed"] + _FURTHER_SEED_STEP * further
            if self._refit and source != self._first_trial:
                # A mean gains from variety, so no two networks share a seed.
                seed += 1 + self._networks.index(source)
        name = f"{source}_seed_{further + 1}" if further else source
        self._members[name] = Member(source=source, seed=seed)
        return name

    def _calibrated(self, weights: Weights) -> Intervals:
        options = self._task.forecaster
        asked = Intervals(
            level=options.interval,
            levels=options.levels,
            median=self._task.forecast_goal.median,
            total=options.total,
            drift=self._task.follows_drift,
        )
        cases, forecasts = self._evidence(weights, with_quantiles=bool(options.levels))
        fold = Fold(self._dataset.split.train, cases)
        return calibrate(asked, self._dataset.panel, fold, forecasts, weights)

    def _scores(self, blend: Weights, singles: Mapping[str, Weights]) -> ScoresByModel:
        """On the validation period."""
        scorer = Scorer.of(self._dataset, self._cases, self._task)
        forecasts = {name: fitted.forecast for name, fitted in self._fitted.items()}
        target = TargetScale.fit(self._dataset.panel, self._dataset.split.train)
        blended = target.held(weighted_mean(forecasts, blend), self._cases)
        scores = {"forecaster": scorer.scores(blended)}
        for name, weights in singles.items():
            scores[name] = scorer.scores(weighted_mean(forecasts, weights))
        return scores


def _seed_counts(weights: Weights, total: int) -> dict[str, int]:
    """On how many seeds to train each of the networks with these weights, ``total`` in all."""
    counts = dict.fromkeys(weights, 1)

    def gain(name: str) -> float:
        """What one more seed takes from the variance that training adds to the blend."""
        return weights[name] ** 2 / (counts[name] * (counts[name] + 1))

    while counts and sum(counts.values()) < total:
        counts[max(counts, key=gain)] += 1
    return counts


def refit_is_safe(dataset: Dataset, ridge: Model) -> bool:
    """Whether ridge forecasts the second half of validation as well after learning the first.

    The refit itself leaves nothing to validate on. This check catches a validation period whose
    data would do harm, such as one with a faulty sensor.
    """
    panel, split = dataset.panel, dataset.split
    if panel.plan.config.shuffle:  # shuffled periods are alike
        return True
    second_half = split.validation[len(split.validation) // 2 :]
    scorer = Scorer.on(panel, second_half, dataset.capacity)

    def rmse_after(train: Cases) -> float:
        return scorer.cost(ridge.held_out_forecast(panel, Fold(train, second_half), Goal()))

    with_first_half = split.known.within(0, second_half.origins[0] + 1)
    return rmse_after(with_first_half) <= _TOLERATED_HARM * rmse_after(split.train)
