"""Asks a trained network which inputs it relies on."""

import dataclasses

import numpy as np

from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.forecaster.fitting.evaluation import Attention, Explanation
from windtune.models.learner import Predictor
from windtune.models.learners.network_predictor import NetworkPredictor
from windtune.runtime import deadline

_MAX_CASES = 1500
_MAX_INPUTS = 24  # each takes a pass over the data, so beyond this they are judged in groups


def explain(network: NetworkPredictor, panel: Panel, cases: Cases) -> Explanation:
    """From ``cases``, which the network was not fitted to."""
    attention, sample = None, cases.thinned(_MAX_CASES)
    if weights := network.attention(panel, cases):
        inputs = dict(zip(network.features.names, weights[0].tolist(), strict=False))
        attention = Attention(inputs=inputs, steps=weights[1].tolist())
    return Explanation(
        loss_curve=network.losses,
        attention=attention,
        importance={} if deadline.has_passed() else importance(network, panel, sample),
    )


def importance(predictor: Predictor, panel: Panel, cases: Cases) -> dict[str, float]:
    """The share by which the RMSE rises when an input comes from another time.

    That is permutation importance with the order of the steps kept. Of two inputs that say the
    same, each can look unimportant.
    """
    truth = panel.truth(cases)

    def rmse(seen: Panel) -> float:
        return float(np.sqrt(np.nanmean((predictor.predict(seen, cases).point - truth) ** 2)))

    usual = rmse(panel) or 1.0
    return {
        name: rmse(_displaced(panel, places, cases)) / usual - 1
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
    rows, end = np.arange(len(panel.time)), cases.last_row + 1
    rows[:end] = np.roll(rows[:end], end // 2)
    values, runs = panel.values.copy(order="K"), panel.runs
    values[:, :, places] = values[:, :, places][:, rows]
    if runs and (columns := [panel.run_places.index(p) for p in places if p in panel.run_places]):
        vintages = runs.values.copy()
        vintages[..., columns] = vintages[..., columns][:, rows]
        runs = dataclasses.replace(runs, values=vintages)
    target = panel.target[:, rows] if 0 in places else panel.target
    return dataclasses.replace(panel, target=target, values=values, runs=runs)
