"""What the report says in words about the forecaster's test."""

from collections.abc import Iterable

import numpy as np

from windtune.arrays import Array
from windtune.data.panel import Panel
from windtune.forecaster import model_tests
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.objectives.metrics import METRICS, metric_named
from windtune.report import statistics
from windtune.report.forecast_figures import headline_metric
from windtune.report.model_table import model_label
from windtune.report.wording import listed, metric_label, number

_FORECASTER = "forecaster"
_NETWORK = model_tests.BEST_NETWORK
_LEFT_OUT = {"standstills": "the standstills", "curtailment": "standstills and curtailed rows"}


def _error(evaluation: Evaluation, model: str) -> float:
    scores = (evaluation.test | evaluation.controls)[model]
    error = scores[headline_metric(evaluation)]
    return np.nan if error is None else error


def _with_role(evaluation: Evaluation, role: str) -> list[str]:
    return [name for name in evaluation.test if evaluation.forecast_of(name).role == role]


def _losses(evaluation: Evaluation, model: str) -> Array:
    """A row for each case: its squared errors, or its pinball loss if there are quantiles."""
    seeds = [own for own in evaluation.forecasts if own.model == model]
    if evaluation.levels:
        return np.mean([np.asarray(own.pinball) for own in seeds], axis=0)[:, None]
    return model_tests.squared_errors(seeds, evaluation.truth)


def _p_values(evaluation: Evaluation, pairs: Iterable[tuple[str, str]]) -> dict[str, float]:
    """Diebold and Mariano's test of each pair, by its second model, with Holm's correction."""
    last_lead = evaluation.first_lead + evaluation.truth.shape[1] - 1
    raw = {}
    for ours, theirs in pairs:
        differences = _losses(evaluation, ours) - _losses(evaluation, theirs)
        _, p = model_tests.diebold_mariano(differences, evaluation.origins, last_lead)
        raw[theirs] = 1.0 if p is None else p
    return statistics.holm(raw)


def p_values(evaluation: Evaluation) -> dict[str, float]:
    """Of the forecaster against each baseline, and against each rival on the rival's own values."""
    pairs = [(_FORECASTER, name) for name in _with_role(evaluation, "baseline")]
    pairs += [(ours, rival) for rival, ours in evaluation.rivals.items()]
    return _p_values(evaluation, pairs)


def _compared(ours: float, theirs: float) -> str:
    if ours == theirs:
        return "level with"
    direction = "below" if ours < theirs else "above"
    if not theirs:
        return direction
    size = f"{abs(ours / theirs - 1):.1%}"
    return "level with" if size == "0.0%" else f"{size} {direction}"


def _against(
    evaluation: Evaluation, ours: str, theirs: str, p: float | None, name: str = ""
) -> str:
    """Such as ``3.1% below that of ridge (251.3; not statistically significant)``."""
    their_error = _error(evaluation, theirs)
    compared = _compared(_error(evaluation, ours), their_error)
    doubt = ""
    if p is None:
        doubt = "; not tested"
    elif p >= statistics.LEVEL:
        doubt = "; not statistically significant"
    name = name or model_label(evaluation, theirs)
    return f"{compared} that of {name} ({number(their_error)}{doubt})"


def _against_baselines(panel: Panel, evaluation: Evaluation, ours: str, p: dict[str, float]) -> str:
    """Against persistence, and against the best baseline that sees no more than we do."""
    baselines = _with_role(evaluation, "baseline")
    if not panel.plan.config.past_target:
        baselines.remove("persistence")
    best = min(baselines, key=lambda name: _error(evaluation, name))
    persistence = _against(evaluation, ours, "persistence", p["persistence"])
    if best == "persistence":
        return f"{persistence}, the best baseline"
    title = f"the best baseline, {model_label(evaluation, best)}"
    return f"{persistence}, and {_against(evaluation, ours, best, p[best], title)}"


def _value(panel: Panel, evaluation: Evaluation, model: str) -> str:
    return f"{number(_error(evaluation, model))} {panel.plan.target.unit}".strip()


def network_answer(panel: Panel, evaluation: Evaluation) -> str:
    """The error of the best network alone, beside those of persistence and the best baseline."""
    pairs = [(_NETWORK, name) for name in _with_role(evaluation, "baseline")]
    baselines = _against_baselines(panel, evaluation, _NETWORK, _p_values(evaluation, pairs))
    return (
        f"On the test period the {_metric_name(evaluation)} of {evaluation.network_label} is "
        f"{_value(panel, evaluation, _NETWORK)}. That is {baselines}."
    )


def answer(panel: Panel, evaluation: Evaluation, *, name_members: bool = False) -> str:
    """The forecaster's error, beside those of persistence, the best baseline and the best rival."""
    p = p_values(evaluation)
    value = _value(panel, evaluation, _FORECASTER)
    sentences = [f"On the test period the forecaster's {_metric_name(evaluation)} is {value}."]
    if name_members:
        members = ", ".join(dict.fromkeys(member.label for member in evaluation.members))
        sentences = [
            f"The forecaster is a blend of these: {members}.",
            f"Its {_metric_name(evaluation)} is {value}.",
        ]
    sentences.append(f"That is {_against_baselines(panel, evaluation, _FORECASTER, p)}.")
    if not panel.plan.config.past_target:
        sentences.append("Persistence sees past values, which this forecaster may not.")
    if evaluation.rivals:
        sentences.append(_against_the_closest_rival(evaluation, p))
    return " ".join(sentences)


def _against_the_closest_rival(evaluation: Evaluation, p: dict[str, float]) -> str:
    def relative_error(rival: str) -> float:
        return _error(evaluation, rival) / (_error(evaluation, evaluation.rivals[rival]) or 1.0)

    rival = min(evaluation.rivals, key=relative_error)
    ours = evaluation.rivals[rival]
    against = _against(evaluation, ours, rival, p[rival])
    if ours == _FORECASTER:
        return f"It is {against}."
    return f"On the values that {rival} has, it is {number(_error(evaluation, ours))}, {against}."


def tuned_metric(panel: Panel, evaluation: Evaluation, metric: str) -> list[str]:
    """The search's metric, if `answer` has another, beside the best baseline's and each rival's."""
    if metric == headline_metric(evaluation):
        return []
    kind = metric_named(metric)
    values = {model: scores.get(metric) for model, scores in evaluation.test.items()}

    def cost(model: str) -> float:
        value = values[model]
        if value is None:
            return np.inf
        return kind.value_of(abs(value) if kind.signed else value)

    best_baseline = min(_with_role(evaluation, "baseline"), key=cost)
    others = []
    lost_to = []
    for theirs, ours in {best_baseline: _FORECASTER, **evaluation.rivals}.items():
        name = model_label(evaluation, theirs)
        where = "" if ours == _FORECASTER else f" (ours is {number(values[ours])} on its values)"
        others.append(f"{number(values[theirs])} for {name}{where}")
        if cost(theirs) < cost(ours):
            lost_to.append(name)
    sentence = (
        f"The search tuned the {metric_label(metric, panel.plan.target.unit)}. The forecaster's is "
        f"{number(values[_FORECASTER])}, against {listed(others)}."
    )
    return [f"{sentence} By that metric it lost to {listed(lost_to)}." if lost_to else sentence]


def left_out(evaluation: Evaluation) -> str:
    """Which suspect rows the forecaster's members did not learn from. Empty if they had all."""
    sentences = []
    for choice, rows in _LEFT_OUT.items():
        if weight := sum(own.weight for own in evaluation.members if own.clean == choice):
            sentences.append(
                f"Models with {weight:.0%} of the forecaster's weight were trained without {rows}."
            )
    return " ".join(sentences)


def holds_networks(evaluation: Evaluation) -> bool:
    """Whether the forecaster's blend has any."""
    return any(member.name.startswith(_NETWORK) for member in evaluation.members)


def _metric_name(evaluation: Evaluation) -> str:
    label = METRICS[headline_metric(evaluation)].label
    return label if label.isupper() else label.lower()


def gains(evaluation: Evaluation) -> list[str]:
    """What the search gained for the forecaster and its best network, and what networks added."""
    metric = _metric_name(evaluation)
    comparisons = {
        "no_search": (
            _FORECASTER,
            f"With the search, the forecaster's test {metric} is",
            "one built from every learner's default settings",
        ),
        "first_trial": (
            _NETWORK,
            f"The search's best network has a test {metric}",
            "its first trial",
        ),
        "without_networks": (
            _FORECASTER,
            f"The forecaster's {metric} is",
            "the best blend without networks",
        ),
    }
    if not holds_networks(evaluation):  # two blends without any differ only by chance
        del comparisons["without_networks"]
    with_forecasts = {own.model for own in evaluation.forecasts} & comparisons.keys()
    p = _p_values(evaluation, [(comparisons[name][0], name) for name in sorted(with_forecasts)])
    return [
        f"{start} {_against(evaluation, ours, control, p.get(control), name)}."
        for control, (ours, start, name) in comparisons.items()
        if control in evaluation.controls
    ]
