"""An experiment's report: the page, the files beside it, and the figures of the dashboard."""

import functools
import html
import json
from collections.abc import Collection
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
    fan_figures,
    findings,
    forecast_figures,
    forecast_findings,
    search_figures,
    tables,
    wording,
)
from windtune.report.model_table import ModelTable, model_label
from windtune.report.queries import Results
from windtune.report.style import bars, line_of
from windtune.runtime.files import StrPath
from windtune.runtime.user_code import is_reference
from windtune.service.database.connection import Database
from windtune.service.experiments.results_folder import Owner, claim
from windtune.service.studies.dashboard_figures import publish_figures

_FORECASTER_FOLDER = "forecaster"
_FRAME_HEIGHT = 900  # pixels: the answer and the first figure, and the rest by scrolling
_EVALUATION_IN_JSON = {
    "network_label",
    "controls",
    "ablations",
    "test_by_series",
    "test_by_month",
    "test_on_normal_rows",
    "normal_share",
    "without_source",
    "fitted_until",
    "unseen_steps",
}


class Result(dict[str, Any]):
    """The plain dictionary that ``run`` and ``write_report`` return, which Jupyter can draw."""

    def _repr_html_(self) -> str | None:
        """The report in a frame of its own, whose styles and scripts stay inside it."""
        try:
            page = Path(self["out"], "report.html").read_text(encoding="utf-8")
        except OSError:
            return None  # Jupyter then shows the dictionary
        summary = f"{self['name']} is {self['state']}: {self['done']}/{self['budget']} trials."
        sentences = "".join(f"<p>{html.escape(text)}</p>" for text in [summary, *self["answer"]])
        return (
            f'{sentences}<iframe sandbox="allow-scripts" title="The report" width="100%" '
            f'height="{_FRAME_HEIGHT}" style="border: 0" srcdoc="{html.escape(page)}"></iframe>'
        )


class Report:
    """What one experiment has found, in words, figures and files."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._label = results.search.label
        self._leaks: bool = results.summary["leaks"]
        self._comparison = results.search.comparison()
        self._front = None if results.objectives is None else findings.front_rows(results)
        self._answer = self._findings()

    def _findings(self) -> list[str]:
        results = self._results
        sentences = []
        if results.dataset and results.evaluation:
            tested = results.dataset.panel, results.evaluation
            is_own = any(map(is_reference, results.experiment.model.networks))
            if is_own:
                sentences.append(forecast_findings.network_answer(*tested))
            sentences.append(forecast_findings.answer(*tested, name_members=is_own))
            sentences += forecast_findings.tuned_metric(*tested, results.search.row.metric)
        if self._comparison:
            sentences += filter(None, [self._comparison.verdict, *self._comparison.warnings])
        return sentences + findings.why_trials_failed(results)

    def summary(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        results = self._results
        comparison = self._comparison
        summary = {
            **results.summary,
            "answer": self._answer,
            "samplers": comparison.rows if comparison else [],
            "warnings": [],
            "reference": comparison.reference if comparison else None,
        }
        if self._leaks and results.dataset:
            leak = " ".join([wording.LEAK_MARK, *results.dataset.panel.plan.leaks])
            summary["answer"] = [leak, *self._answer]
        if results.dataset:
            summary["warnings"] += results.dataset.warnings
        if comparison:
            summary["warnings"] += comparison.warnings
        if self._front is not None:
            summary["pareto_front"] = self._front
        if results.evaluation:
            summary |= results.evaluation.model_dump(include=_EVALUATION_IN_JSON)
            summary["rivals"] = list(results.evaluation.rivals)
        return summary

    def _figures(self) -> dict[str, go.Figure]:
        results = self._results
        data = results.dataset
        figures: dict[str, go.Figure | None] = {}
        if self._comparison:
            for name, by_time in (("by_trials", False), ("by_time", True)):
                figures[name] = search_figures.best_so_far(
                    self._comparison, results.samplers, self._label, by_time=by_time
                )
            panels = search_figures.parameters(results).values()
            figures |= {f"parameter_{place}": panel for place, panel in enumerate(panels)}
            figures["generations"] = search_figures.generations(results, self._label)
            figures["pareto_front"] = search_figures.pareto_front(results, self._label)
            if shares := findings.importances(results):
                figures["importance"] = bars(shares, "Share of the variation explained")
        if data and results.evaluation:
            figures |= _forecast_figures(data, results.evaluation)
        if data:
            figures["histogram"] = data_figures.histogram(data.panel)
            figures["boxes"] = data_figures.boxes(data)
            figures["correlations"] = data_figures.correlations(data.panel)
            figures["power_curve"] = data_figures.power_curve(data.panel)
        return {name: figure for name, figure in figures.items() if figure is not None}

    @functools.cached_property
    def _models(self) -> ModelTable | None:
        results = self._results
        if results.dataset is None or results.evaluation is None:
            return None
        panel = results.dataset.panel
        return ModelTable.of_experiment(panel, results.evaluation, leaks=self._leaks)

    def html(self, files: Collection[str] = ()) -> str:
        """The page. It links to the ``files`` beside it, if there are any."""
        results = self._results
        evaluation = results.evaluation
        page = wording.template(
            "report.html",
            metric=lambda name: wording.metric_label(name, results.search.unit),
            label=lambda name: evaluation and model_label(evaluation, name),
            duration=duration,
            setting=wording.setting,
            percentages=wording.percentages,
            interval=wording.interval_name,
        )
        fans = {}
        if results.dataset and evaluation:
            fans = fan_figures.fans(results.dataset, evaluation)
        figures = self._figures()
        return page.render(
            fans=[(name, json.loads(fan.to_json())["data"]) for name, fan in fans.items()],
            parameters=search_figures.shown_parameters(results),
            line_of=lambda sampler: line_of(sampler, results.samplers),
            results=results,
            models=self._models and self._models.table,
            files=files,
            comparison=self._comparison,
            answer=self._answer,
            front=self._front,
            findings=findings,
            forecast_findings=forecast_findings,
            data_figures=data_figures,
            metrics=list(METRICS),
            mape_floor=MAPE_FLOOR,
            figures={name: json.loads(figure.to_json()) for name, figure in figures.items()},
            plotly=get_plotlyjs(),
        )

    def _paper_files(self) -> dict[str, bytes]:
        """What `compare` writes, if there are several studies to compare or to average."""
        comparison = self._comparison
        if comparison is None or not comparison.budget.has_results:
            return {}
        samplers = list(comparison.budget.cost)
        if len(samplers) * len(comparison.budget.repeats) == 1:
            return {}
        from windtune.report.paper import Paper  # Matplotlib is slow to import

        search = self._results.search
        reference = comparison.reference if comparison.reference in samplers else samplers[0]
        return Paper([search], {search.row.name: comparison}, reference).files()

    def write(self, out: StrPath | None) -> Result:
        """Write all the files to ``out``, or else to the experiment's own folder.

        Raises:
            InputError: That would replace a file which is not from this experiment's results.
        """
        results = self._results
        files: dict[str, tables.Content] = {
            "trials.csv": tables.csv(results.trials),
            "report.toml": results.experiment.to_toml().encode(),
            **results.repeat_files,
            **self._paper_files(),
        }
        if self._models:
            files["forecasts.parquet"] = self._models.evaluation.tables(self._models.panel)
            files |= self._models.files()
        summary = self.summary()
        files["report.html"] = self.html(list(files)).encode(errors="replace")
        files["report.json"] = json.dumps(summary, indent=1).encode()
        names = {Path(name).parts[0] for name in files}
        if results.forecaster:
            names.add(_FORECASTER_FOLDER)
        folder = claim(out, Owner.of(results.search.row), sorted(names))
        if results.forecaster:
            unpack(results.forecaster, folder / _FORECASTER_FOLDER)
        tables.write_files(folder, files)
        return Result(summary, out=str(folder))

    def publish(self, db: Database) -> None:
        """Put the comparison and the forecast in the dashboard, on each sampler's first study."""
        results = self._results
        figures = {}
        if self._comparison:
            figures["Samplers"] = search_figures.best_so_far(
                self._comparison, results.samplers, self._label, by_time=False
            )
        if results.dataset and results.evaluation:
            series, *_ = fan_figures.offered_series(results.dataset, results.evaluation)
            shown = results.dataset.panel, results.evaluation, series
            figures["Forecast"] = fan_figures.steps(*shown) or fan_figures.fan(*shown)
        leaks = " (leaks)" if self._leaks else ""
        for title, figure in figures.items():
            figure.update_layout(
                title={"text": title + leaks, "x": 0.02}, margin={"t": 90}, height=450
            )
        studies = [row["name"] for row in results.summary["studies"] if row["repeat"] == 0]
        publish_figures(db, studies, figures)


def _forecast_figures(data: Dataset, evaluation: Evaluation) -> dict[str, go.Figure | None]:
    panel = data.panel
    series, *_ = fan_figures.offered_series(data, evaluation)
    names = ("input_attention", "time_attention")
    return {
        "steps": fan_figures.steps(panel, evaluation, series),
        "fan": fan_figures.fan(panel, evaluation, series),
        "by_lead": forecast_figures.by_lead(panel, evaluation),
        "by_series": forecast_figures.by_series(data, evaluation),
        "by_month": forecast_figures.by_month(panel, evaluation),
        "reliability": forecast_figures.reliability(panel, evaluation),
        "against_actual": forecast_figures.against_actual(panel, evaluation),
        "input_importance": forecast_figures.input_importance(evaluation),
        "losses": forecast_figures.losses(evaluation),
        **dict(zip(names, forecast_figures.attention(panel, evaluation), strict=False)),
    }
