"""Writes the page, the CSV and JSON beside it, and the figures that the dashboard shows."""

import json
from pathlib import Path
from typing import Any

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from windtune.data.dataset import Dataset
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.forecaster.serving.folder import unpack
from windtune.io.durations import duration
from windtune.objectives.metrics import MAPE_FLOOR, METRICS
from windtune.report import (
    data_figures,
    findings,
    forecast_figures,
    forecast_findings,
    pareto,
    search_figures,
    wording,
)
from windtune.report.queries import Results
from windtune.report.style import bars, line_of
from windtune.report.templating import template
from windtune.runtime.files import write_atomically
from windtune.runtime.spreadsheets import spreadsheet_safe
from windtune.service.database.connection import Database
from windtune.service.studies.dashboard_figures import publish_figures


class Report:
    def __init__(self, results: Results) -> None:
        self._results = results
        self._label = wording.metric_label(results.summary["metric"], results.unit)
        self.comparison = results.search.comparison()
        self.answer: list[str] = []
        if results.dataset and results.evaluation:
            self.answer.append(forecast_findings.answer(results.dataset.panel, results.evaluation))
        if self.comparison and self.comparison.verdict:
            self.answer.append(self.comparison.verdict)
        if self.comparison:
            self.answer += self.comparison.warnings
        self.front = None
        if results.objectives is not None:
            self.front = pareto.front_rows(results.trials, results.objectives, results.sign)

    def summary(self) -> dict[str, Any]:
        rows = self.comparison.rows if self.comparison else []
        data, evaluation = self._results.dataset, self._results.evaluation
        parts = {"controls", "test_by_series", "test_by_month", "rivals", "without_source"}
        parts |= {"fitted_until", "unseen_steps"}
        return {
            **self._results.summary,
            "answer": self.answer,
            **({} if self.front is None else {"pareto_front": self.front}),
            "samplers": rows,
            "warnings": [
                *(data.warnings if data else []),
                *(self.comparison.warnings if self.comparison else []),
            ],
            "reference": self.comparison and self.comparison.reference,
            **(evaluation.model_dump(include=parts) if evaluation else {}),
        }

    def figures(self) -> dict[str, Any]:
        results, data, evaluation = self._results, self._results.dataset, self._results.evaluation
        figures = {}
        if self.comparison:
            for name, by_time in (("by_trials", False), ("by_time", True)):
                figures[name] = search_figures.best_so_far(
                    self.comparison, results.samplers, self._label, by_time=by_time
                )
            panels = search_figures.parameters(results).values()
            figures |= {f"parameter_{place}": panel for place, panel in enumerate(panels)}
            figures["generations"] = search_figures.generations(results, self._label)
            figures["pareto_front"] = search_figures.pareto_front(results, self._label)
            if shares := findings.importances(results):
                figures["importance"] = bars(shares, "Share of the variation explained")
        if data and evaluation:
            figures |= _forecast_figures(data, evaluation)
        if data:
            figures["histogram"] = data_figures.histogram(data.panel)
            figures["boxes"] = data_figures.boxes(data)
            figures["correlations"] = data_figures.correlations(data.panel)
            figures["power_curve"] = data_figures.power_curve(data.panel)
        return {name: figure for name, figure in figures.items() if figure is not None}

    def html(self) -> str:
        results = self._results
        page = template(
            "report.html",
            metric=lambda name: wording.metric_label(name, results.unit),
            duration=duration,
            setting=wording.setting,
            percentages=wording.percentages,
        )
        fans = {}
        if results.dataset and results.evaluation:
            fans = forecast_figures.fans(results.dataset, results.evaluation)
        return page.render(
            fans=[(name, json.loads(fan.to_json())["data"]) for name, fan in fans.items()],
            parameters=search_figures.shown_parameters(results),
            line_of=lambda sampler: line_of(sampler, results.samplers),
            results=results,
            summary=results.summary,
            data=results.dataset,
            evaluation=results.evaluation,
            comparison=self.comparison,
            answer=self.answer,
            front=self.front,
            label=self._label,
            findings=findings,
            plan=results.dataset and results.dataset.panel.plan,
            forecast_findings=forecast_findings,
            forecast_figures=forecast_figures,
            data_figures=data_figures,
            metrics=list(METRICS),
            mape_floor=MAPE_FLOOR,
            figures={name: json.loads(figure.to_json()) for name, figure in self.figures().items()},
            plotly=get_plotlyjs(),
        )

    def write(self, out: Path) -> None:
        write_atomically(out / "report.html", self.html().encode(errors="replace"))
        write_atomically(
            out / "trials.csv", spreadsheet_safe(self._results.trials).to_csv(index=False).encode()
        )
        write_atomically(out / "report.json", json.dumps(self.summary(), indent=1).encode())
        write_atomically(out / "report.toml", self._results.experiment.to_toml().encode())
        if self._results.dataset and self._results.evaluation:
            table = self._results.evaluation.table(self._results.dataset.panel)
            write_atomically(out / "forecasts.parquet", table.to_parquet(index=False))
        if self._results.forecaster:
            unpack(self._results.forecaster, out / "forecaster")

    def publish(self, db: Database) -> None:
        """Put the comparison and the forecast in the dashboard, on each sampler's first study."""
        results, figures = self._results, {}
        if self.comparison:
            figures["Samplers"] = search_figures.best_so_far(
                self.comparison, results.samplers, self._label, by_time=False
            )
        if results.dataset and results.evaluation:
            series = forecast_figures.shown_series(results.dataset, results.evaluation)
            shown = results.dataset.panel, results.evaluation, series
            figures["Forecast"] = forecast_figures.steps(*shown) or forecast_figures.fan(*shown)
        leaks = " (shuffled split: leaks)" if results.summary["leaks"] else ""
        for title, figure in figures.items():
            figure.update_layout(
                title={"text": title + leaks, "x": 0.02}, margin={"t": 90}, height=450
            )
        studies = [row["name"] for row in results.summary["studies"] if row["repeat"] == 0]
        publish_figures(db, studies, figures)


def _forecast_figures(data: Dataset, evaluation: Evaluation) -> dict[str, go.Figure | None]:
    panel, series = data.panel, forecast_figures.shown_series(data, evaluation)
    names = ("input_attention", "time_attention")
    return {
        "steps": forecast_figures.steps(panel, evaluation, series),
        "fan": forecast_figures.fan(panel, evaluation, series),
        "by_lead": forecast_figures.by_lead(panel, evaluation),
        "by_series": forecast_figures.by_series(data, evaluation),
        "by_month": forecast_figures.by_month(panel, evaluation),
        "reliability": forecast_figures.reliability(panel, evaluation),
        "against_actual": forecast_figures.against_actual(panel, evaluation),
        "input_importance": forecast_figures.input_importance(evaluation),
        "losses": forecast_figures.losses(evaluation),
        **dict(zip(names, forecast_figures.attention(panel, evaluation), strict=False)),
    }
