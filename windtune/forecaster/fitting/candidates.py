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
    """A trial.

    Attributes:
        model: A network's ``.keras`` file. Without it, the network is trained again.
        kind: ``"network"``, or the name of the trees or ridge that the trial tuned.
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
    out_of_fold, options, ranks = OutOfFold(dataset), task.forecaster, Counter[str]()
    chosen, forecasts = set[int](), dict[str, Forecast]()
    for place, trial in enumerate(trials):
        is_network, content = trial.kind == NETWORK, stored(trial)
        if content and (is_network or options.blend):
            forecasts[str(place)] = Forecast(out_of_fold.from_bytes(content))
        # Without its forecasts, a network can be judged by its score alone.
        if ranks[trial.kind] < (options.members if is_network and not content else 1):
            chosen.add(place)
        ranks[trial.kind] += 1
    kinds = {name: trials[int(name)].kind for name in forecasts}
    chooser = Chooser(dataset, task, out_of_fold.cases, forecasts, kinds)
    return sorted(chosen.union(map(int, chooser.weights(list(forecasts)))))


def named(candidates: Iterable[Candidate]) -> dict[str, Candidate]:
    """Each distinct one by a name: ``network_1``, ``network_2``, ``ridge``, ``ridge_2``, ..."""
    found, counts = dict[str, Candidate](), Counter[str]()
    for candidate in candidates:
        if candidate not in found.values():
            kind = candidate.kind
            counts[kind] += 1
            is_numbered = kind == NETWORK or counts[kind] > 1
            found[f"{kind}_{counts[kind]}" if is_numbered else kind] = candidate
    return found
