"""Asks a trained network which inputs it relies on."""

import contextlib
import dataclasses

import numpy as np

from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.forecaster.fitting.evaluation import Attention, Explanation
from windtune.forecaster.fitting.records import OutOfTime, in_time
from windtune.models.learner import Predictor
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.objectives.scoring import Scorer

_MAX_CASES = 1500
_MAX_INPUTS = 24  # each takes a pass over the data, so beyond this they are judged in groups


def explain(network: NetworkPredictor, dataset: Dataset) -> Explanation:
    """From the validation period, which the network was not fitted to."""
    attention = None
    if weights := network.attention(dataset.panel, dataset.split.validation):
        on_inputs, on_steps = weights
        inputs = dict(zip(network.features.names, on_inputs.tolist(), strict=False))
        attention = Attention(inputs=inputs, steps=on_steps.tolist())
    shares = {}
    with contextlib.suppress(OutOfTime):
        shares = in_time(lambda: importance(network, dataset))
    return Explanation(loss_curve=network.losses, attention=attention, importance=shares)


def importance(predictor: Predictor, dataset: Dataset) -> dict[str, float]:
    """The share by which the validation RMSE rises when an input comes from another time.

    That is permutation importance with the order of the steps kept. Of two inputs that say the
    same, each can look unimportant.
    """
    panel = dataset.panel
    cases = dataset.split.validation.thinned(_MAX_CASES)
    scorer = Scorer.on(panel, cases, dataset.capacity)

    def rmse(seen: Panel) -> float:
        return scorer.score(predictor.predict(seen, cases), "rmse")

    with_all = rmse(panel) or 1.0
    return {
        name: rmse(_displaced(panel, places, cases)) / with_all - 1
        for name, places in _inputs(panel).items()
    }


def _inputs(panel: Panel) -> dict[str, list[int]]:
    """The places of each input's columns. A pair of wind components is one input."""
    plan = panel.plan
    rivals = plan.places("rival")
    place_of = {column.name: place for place, column in enumerate(plan.columns)}
    inputs = {f"{u}, {v}": [place_of.pop(u, 0), place_of.pop(v, 0)] for u, v in plan.components}
    inputs |= {name: [place] for name, place in place_of.items() if place and place not in rivals}
    if len(inputs) > _MAX_INPUTS:
        groups = {"measured columns": plan.places("past"), "known ahead": plan.places("ahead")}
        inputs = {name: places for name, places in groups.items() if places}
    return {f"past {plan.target.name}": [0]} | inputs if plan.config.past_target else inputs


def _displaced(panel: Panel, places: list[int], cases: Cases) -> Panel:
    """A panel in which these columns' rows, up to the cases' last, are turned by half."""
    rows = np.arange(len(panel.time))
    end = cases.last_row + 1
    rows[:end] = np.roll(rows[:end], end // 2)
    values = panel.values.copy(order="K")
    runs = panel.runs
    values[:, :, places] = values[:, :, places][:, rows]
    if runs and (columns := [panel.run_places.index(p) for p in places if p in panel.run_places]):
        vintages = runs.values.copy()
        vintages[..., columns] = vintages[..., columns][:, rows]
        runs = dataclasses.replace(runs, values=vintages)
    target = panel.target[:, rows] if 0 in places else panel.target
    return dataclasses.replace(panel, target=target, values=values, runs=runs)
