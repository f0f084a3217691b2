"""Networks that are trained again on fresh seeds, so that they are not ranked by luck.

A study's best value is the luckiest of many trainings under one seed. So the samplers' winners, the
ablations, and with them the best network and the first trial, are all trained on the same fresh
seeds. They are validated, refitted and tested as any other model is, and steer nothing in the
forecaster.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.evaluation import Role
from windtune.forecaster.fitting.records import Member, ScoredModel, Selection
from windtune.forecaster.fitting.refitting import Model
from windtune.forecaster.fitting.selection import FIRST_TRIAL
from windtune.forecaster.fitting.validating import Validator, network_model
from windtune.forecaster.fitting.weighting import NETWORK
from windtune.models.learner import Hyperparameters
from windtune.objectives.task import ForecastTask

FRESH_SEEDS = (500, 501)
"""Added to the repeat's seed. Repeats are 1,000 apart, so no trial has had these."""


@dataclass(frozen=True, kw_only=True)
class Winner:
    """A study's best trial, with the ``seed`` of its repeat."""

    sampler: str
    repeat: int
    seed: int
    params: Hyperparameters
    value: float


@dataclass(frozen=True)
class _Variant:
    """A network's settings, the seed of its repeat, and the rest of its `ScoredModel`."""

    name: str
    role: Role
    settings: Hyperparameters
    seed: int
    winner: int | None = None


def with_comparisons(
    selection: Selection,
    dataset: Dataset,
    task: ForecastTask,
    validator: Validator,
    winners: Sequence[Winner],
) -> Selection:
    """The selection, and the networks on fresh seeds if samplers or ablations are compared."""
    if not winners and not task.ablations:
        return selection
    members = dict(selection.members)
    fresh: dict[str, Model] = {}
    compared = []
    for variant in _variants(selection, dataset, task, validator, winners):
        for offset in FRESH_SEEDS:
            seed = variant.seed + offset
            model = network_model(task, variant.settings, seed)
            # The best network is mostly some study's winner too, and is trained only once.
            same = (name for name, earlier in fresh.items() if earlier == model)
            member = next(same, f"fresh_{len(fresh) + 1}")
            fresh[member] = model
            members[member] = Member(source=member, seed=seed)
            compared.append(
                ScoredModel(
                    name=variant.name,
                    role=variant.role,
                    weights={member: 1.0},
                    seed=seed,
                    winner=variant.winner,
                )
            )
    return selection.model_copy(update={"members": members, "fresh": fresh, "compared": compared})


def _variants(
    selection: Selection,
    dataset: Dataset,
    task: ForecastTask,
    validator: Validator,
    winners: Sequence[Winner],
) -> list[_Variant]:
    settings = validator.settings(selection.best_network)
    seed = validator.candidates[selection.best_network].seed
    variants = [_Variant(NETWORK, "network", settings, seed)]
    for name in task.ablations:
        variants.append(_Variant(name, "ablation", task.ablated(settings, name), seed))
    if first := selection.first_trial:
        variants.append(_Variant(FIRST_TRIAL, "control", validator.settings(first), seed))
    space = task.search_space(dataset)
    for place, winner in enumerate(winners):
        name = f"network ({winner.sampler})"
        variants.append(_Variant(name, "winner", space.settings(winner.params), winner.seed, place))
    return variants
