"""The table of models by lead, with their tests, and the forecasts that it is made from."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from windtune.data.panel import Panel
from windtune.forecaster import model_tests
from windtune.forecaster.fitting.evaluation import Evaluation, ModelForecast
from windtune.forecaster.serving.table import forecast_table
from windtune.report import statistics, wording
from windtune.report.style import thinned
from windtune.report.tables import Content, Table

_MAX_LEADS = 6  # columns of leads that fit on a page; the CSV file has them all
_LAST_COLUMNS = ("All leads", "p (Holm)", "MAE")
_CONTROLS = {
    "without_networks": "Without networks: the best blend of the other models.",
    "no_search": "No search: a blend of models with their default settings.",
    "first_trial": "First trial: the network that the search began with.",
}
_ALL_LEADS = 0  # stands for None while the rows are worked out, since pandas drops that key


@dataclass(frozen=True, kw_only=True)
class ModelTable:
    """Some models' forecasts of the same test cases.

    Attributes:
        panel, evaluation: They give the cases and what was measured.
        models: Each model's forecasts, one for each seed.
        labels: What each model is, as the tables for readers call it.
        against: The model that the others are tested against.
    """

    panel: Panel
    evaluation: Evaluation
    models: Mapping[str, list[ModelForecast]]
    labels: Mapping[str, str]
    against: str
    leaks: bool

    @classmethod
    def of_experiment(cls, panel: Panel, evaluation: Evaluation, *, leaks: bool) -> "ModelTable":
        """Every model that an experiment has scored, against its best network, which is first."""
        best = model_tests.BEST_NETWORK
        models = model_tests.by_model(evaluation.forecasts)
        models = {best: models[best], **models}
        labels = {name: model_label(evaluation, name) for name in models}
        return cls(
            panel=panel,
            evaluation=evaluation,
            models=models,
            labels=labels,
            against=best,
            leaks=leaks,
        )

    def files(self) -> dict[str, Content]:
        return {"models.parquet": self._forecasts(), **self.table.files("models", leaks=self.leaks)}

    def cases(self) -> pd.DataFrame:
        """The rows that every model has, with the forecaster's ``forecast``."""
        evaluation = self.evaluation
        cases = evaluation.cases(self.panel.plan.leads)
        rows = forecast_table(
            self.panel, cases, evaluation.result, [], {"actual": evaluation.truth}
        )
        return rows.drop(columns=["lower", "upper"])

    def _forecasts(self) -> Iterator[pd.DataFrame]:
        """The rows of ``models.parquet``, one model and seed at a time."""
        cases = self.cases()
        delivered = self.panel.delivered(self.evaluation.origins)
        for name, seeds in self.models.items():
            for own in seeds:
                rows = cases.assign(forecast=own.point[delivered].astype(float))
                rows.insert(0, "model", name)
                rows.insert(1, "seed", pd.Series(own.seed, rows.index, "Int64"))
                yield rows

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each model and lead, after one for all leads, whose ``lead`` is missing."""
        scores = pd.concat(self._scores_of(name) for name in self.models)
        found = model_tests.model_tests(self.evaluation, self.models, self.against)
        tests = pd.DataFrame(found, columns=list(model_tests.ModelTest._fields))
        tests = tests.astype({"lead": float, "p": float}).fillna({"lead": _ALL_LEADS})
        is_overall = tests["lead"] == _ALL_LEADS
        p = tests["p"].mask(tests["difference"] == 0)  # a copy of the reference is no further test
        corrected = statistics.holm(p[is_overall].dropna().to_dict())
        corrected |= statistics.holm(p[~is_overall].dropna().to_dict())
        tests["p_holm"] = pd.Series(corrected, dtype=float)
        table = scores.merge(tests.astype({"lead": int}), how="left", on=["model", "lead"])
        return table.assign(lead=table["lead"].astype("Int64").replace(_ALL_LEADS, pd.NA))

    def _scores_of(self, name: str) -> pd.DataFrame:
        """The mean and the standard deviation over the seeds."""
        leads = self.evaluation.first_lead + np.arange(self.evaluation.truth.shape[1])
        by_seed = []
        for own in self.models[name]:
            errors = pd.DataFrame(own.point.astype(float) - self.evaluation.truth, columns=leads)
            sums = pd.DataFrame(
                {"n": errors.count(), "squared": (errors**2).sum(), "absolute": errors.abs().sum()}
            )
            sums.loc[_ALL_LEADS] = sums.sum()
            sums = sums[sums["n"] > 0]
            rmse = np.sqrt(sums["squared"] / sums["n"])
            by_seed.append(sums.assign(rmse=rmse, mae=sums["absolute"] / sums["n"]))
        at_lead = pd.concat(by_seed).groupby(level=0)
        scores = pd.DataFrame(
            {
                "seeds": len(by_seed),
                "values": at_lead["n"].min().astype(int),
                "rmse": at_lead["rmse"].mean(),
                "rmse_sd": at_lead["rmse"].std(),
                "mae": at_lead["mae"].mean(),
                "mae_sd": at_lead["mae"].std(),
            }
        )
        scores = scores.rename_axis("lead").reset_index()
        scores.insert(0, "model", name)
        scores.insert(1, "label", self.labels[name])
        return scores

    @functools.cached_property
    def table(self) -> Table:
        """A row for each model, with its RMSE at some leads and at all. The lowest are bold."""
        scores = self.scores.fillna({"lead": _ALL_LEADS})
        has_gaps = scores["values"] < scores.groupby("lead")["values"].transform("max")
        scores["lowest"] = scores["rmse"].mask(has_gaps).groupby(scores["lead"]).transform("min")
        with_gaps = set(scores.loc[has_gaps, "model"])
        leads = np.setdiff1d(scores["lead"].to_numpy(int), [_ALL_LEADS])
        shown = leads[thinned(len(leads), _MAX_LEADS)].tolist() if len(leads) > 1 else []
        cells = scores.set_index(["model", "lead"]).to_dict("index")
        rows: list[list[str]] = []
        bold = set()
        for name, label in self.labels.items():
            row = [f"{label}†" if name in with_gaps else label, str(len(self.models[name]))]
            for lead in [*shown, _ALL_LEADS]:
                cell = cells.get((name, lead))
                if cell and cell["rmse"] == cell["lowest"]:
                    bold.add((len(rows), len(row)))
                row.append(_cell_text(cell) if cell else "–")
            overall = cells[name, _ALL_LEADS]
            row.append(wording.p_value(overall["p_holm"]))
            row.append(wording.mean_and_deviation(overall["mae"], overall["mae_sd"]))
            rows.append(row)
        metric = wording.metric_label("rmse", self.panel.plan.target.unit)
        notes = [
            "Mean ± SD over the seeds.",
            "* Differs from the first row: p < 0.05 by Diebold–Mariano, with Holm's correction.",
        ]
        notes += [note for name, note in _CONTROLS.items() if name in self.models]
        if with_gaps:
            notes.append("† It has gaps, and is scored and tested on only its own values.")
        return Table(
            values=self.scores,
            header=[metric, "Seeds", *(f"Lead {lead}" for lead in shown), *_LAST_COLUMNS],
            rows=rows,
            bold=bold,
            notes=notes,
        )


def _cell_text(cell: Mapping[Any, Any]) -> str:
    star = "*" if cell["p_holm"] < statistics.LEVEL else ""
    return wording.mean_and_deviation(cell["rmse"], cell["rmse_sd"]) + star


def model_label(evaluation: Evaluation, model: str) -> str:
    """What a reader is told that a model is. Names that the user chose stay as they are."""
    if model == model_tests.BEST_NETWORK and evaluation.network_label != model:
        return evaluation.network_label
    if evaluation.forecast_of(model).role in ("rival", "beside rival", "winner", "ablation"):
        return model
    return wording.model_name(model)
