"""What the report says in words about the forecaster's test."""

import math

import numpy as np

from windtune.data.panel import Panel
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.objectives.metrics import METRICS
from windtune.report import statistics
from windtune.report.forecast_figures import headline_metric
from windtune.report.wording import model_name, number

_OURS = ("forecaster", "network")


def _errors(evaluation: Evaluation) -> dict[str, float]:
    metric, scores = headline_metric(evaluation), evaluation.test | evaluation.controls
    return {name: row[metric] or 0.0 for name, row in scores.items()}


def p_values(panel: Panel, evaluation: Evaluation) -> dict[str, float]:
    """Of the forecaster against each baseline, by Diebold and Mariano's test.

    The losses are squared errors, or pinball losses if there are quantiles. A fleet's are averaged
    at each time of issue, since neighbours err together.
    """
    arrays = evaluation.arrays
    origins, place, counts = np.unique(arrays["origins"], return_inverse=True, return_counts=True)

    def loss(name: str) -> np.ndarray:
        if evaluation.levels:
            return np.bincount(place, arrays[f"pinball {name}"]) / counts
        return (
            np.bincount(place, np.nanmean((arrays[name] - arrays["truth"]) ** 2, axis=1)) / counts
        )

    overlap = math.ceil(panel.horizon / np.median(np.diff(origins))) if len(origins) > 1 else 1
    others = [name for name in evaluation.test if name not in _OURS]
    return statistics.holm(
        {n: statistics.diebold_mariano(loss("forecaster"), loss(n), overlap)[1] for n in others}
    )


def _compared(ours: float, theirs: float) -> str:
    change = ours / theirs - 1 if theirs else 0.0
    size = f"{abs(change):.1%}"
    return "level with" if size == "0.0%" else f"{size} {'below' if change < 0 else 'above'}"


def answer(panel: Panel, evaluation: Evaluation) -> str:
    """The forecaster's error, beside those of the best rival, persistence and the best baseline."""
    errors, doubts = _errors(evaluation), p_values(panel, evaluation)

    def against(name: str, title: str = "") -> str:
        doubt = "" if doubts[name] < statistics.LEVEL else "; not statistically significant"
        return (
            f"{_compared(errors['forecaster'], errors[name])} that of {title}{model_name(name)} "
            f"({number(errors[name])}{doubt})"
        )

    is_blind = not panel.plan.config.past_target
    baselines = [name for name in doubts if name not in evaluation.rivals]
    best = min((n for n in baselines if n != "persistence" or not is_blind), key=errors.__getitem__)
    value = f"{number(errors['forecaster'])} {panel.plan.target.unit}".strip()
    sentences = [f"On the test period the forecaster's {_metric_name(evaluation)} is {value}."]
    if evaluation.rivals:
        sentences.append(f"That is {against(min(evaluation.rivals, key=errors.__getitem__))}.")
    subject = "It is" if evaluation.rivals else "That is"
    if best == "persistence":
        sentences.append(f"{subject} {against(best)}, the best baseline.")
    else:
        sentences.append(
            f"{subject} {against('persistence')}, and {against(best, 'the best baseline, ')}."
        )
    if is_blind:
        sentences.append("Persistence sees past values, which this forecaster may not.")
    return " ".join(sentences)


def _metric_name(evaluation: Evaluation) -> str:
    label = METRICS[headline_metric(evaluation)].label
    return label if label.isupper() else label.lower()


def gains(evaluation: Evaluation) -> list[str]:
    """What the search gained for the forecaster and its best network, and what networks added."""
    errors, metric, sentences = _errors(evaluation), _metric_name(evaluation), []
    if "no_search" in errors:
        sentences.append(
            f"With the search, the forecaster's test {metric} is "
            f"{_compared(errors['forecaster'], errors['no_search'])} that of one built from every "
            f"learner's usual settings ({number(errors['no_search'])})."
        )
    if "first_trial" in errors:
        sentences.append(
            f"The search's best network has a test {metric} "
            f"{_compared(errors['network'], errors['first_trial'])} that of its first trial "
            f"({number(errors['network'])} against {number(errors['first_trial'])})."
        )
    if "without_networks" in errors:
        sentences.append(
            f"The forecaster's {metric} is "
            f"{_compared(errors['forecaster'], errors['without_networks'])} that of the best blend "
            f"without networks ({number(errors['without_networks'])})."
        )
    return sentences
