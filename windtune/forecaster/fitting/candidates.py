"""Which of all the trials go on to the final fit: the best, and those that add to a blend."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.weighting import NETWORK, Chooser
from windtune.models.learner import Hyperparameters
from windtune.models.quantiles import Forecast
from windtune.objectives.out_of_fold import OutOfFold
from windtune.objectives.task import ForecastTask


@dataclass(frozen=True)
class Candidate:
    """A trial, or a learner with its default settings.

    Attributes:
        model: A network's ``.keras`` file. Without it, the network is trained again.
        kind: ``"network"``, or the name of any other learner.
    """

    params: Hyperparameters
    seed: int
    model: bytes | None = field(default=None, compare=False)
    kind: str = NETWORK


StoredForecasts = Callable[[Candidate], bytes | None]
"""Gives a trial's out-of-fold forecasts, or None if it has none, as one that was cut short."""


def shortlist(
    dataset: Dataset, task: ForecastTask, trials: Sequence[Candidate], stored: StoredForecasts
) -> list[int]:
    """The places of the ``trials`` that are worth a full fit. Within a kind, the best come first.

    They are the best of each kind, and the members of the best blend of all the trials. A trial
    with a poor score of its own often belongs to that blend, because it errs differently.
    """
    out_of_fold = OutOfFold(dataset)
    ranks: Counter[str] = Counter()
    chosen: set[int] = set()
    forecasts: dict[str, Forecast] = {}
    for place, trial in enumerate(trials):
        is_network = trial.kind == NETWORK
        content = stored(trial)
        if content and (is_network or task.forecaster.blend):
            forecasts[str(place)] = Forecast(out_of_fold.from_bytes(content))
        # Without its forecasts, a network can be judged by its score alone.
        taken_by_score = task.forecaster.members if is_network and not content else 1
        if ranks[trial.kind] < taken_by_score:
            chosen.add(place)
        ranks[trial.kind] += 1
    kinds = {str(place): trial.kind for place, trial in enumerate(trials)}
    chooser = Chooser(dataset, task, out_of_fold.cases, forecasts, kinds, task.forecaster.members)
    blended = chooser.weights(list(forecasts))
    return [place for place in range(len(trials)) if place in chosen or str(place) in blended]


def named(candidates: Iterable[Candidate]) -> dict[str, Candidate]:
    """Each distinct one by a name: ``network_1``, ``network_2``, ``ridge``, ``ridge_2``, ..."""
    found: dict[str, Candidate] = {}
    counts: Counter[str] = Counter()
    for candidate in candidates:
        if candidate not in found.values():
            kind = candidate.kind
            counts[kind] += 1
            is_numbered = kind == NETWORK or counts[kind] > 1
            found[f"{kind}_{counts[kind]}" if is_numbered else kind] = candidate
    return found
