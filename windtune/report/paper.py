"""The samplers' tables and figures for a paper, of one experiment or of several."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from windtune.arrays import Array
from windtune.report import paper_figures, ranking, tables, wording
from windtune.report.budgets import EqualBudget, costs_at, quartiles
from windtune.report.comparison import Comparison
from windtune.report.queries import Search
from windtune.report.tables import Table
from windtune.service.database.equal_budgets import Axis

_MAX_POINTS = 200  # on a curve; more would not show in print
_AXES: dict[Axis, str] = {"trials": "Trials", "seconds": "Training time (s)"}
_HEADINGS = {
    "sampler": "Sampler",
    "rank": "Mean rank",
    "against": "Against",
    "wins": "Wins",
    "ties": "Ties",
    "losses": "Losses",
    "difference": "Difference",
    "p_uncorrected": "p",
    "p": "p (Holm)",
}
_FORMATS: dict[str, Callable[[Any], str]] = {
    "rank": "{:.2f}".format,
    "p": wording.p_value,
    "p_uncorrected": wording.p_value,
}


class Paper:
    """What `windtune compare` shows, and what a report of several studies has beside it.

    Args:
        comparisons: For each of the ``searches`` by its name. All have the same samplers.
        reference: The sampler that the others are tested against.
    """

    def __init__(
        self, searches: Sequence[Search], comparisons: Mapping[str, Comparison], reference: str
    ) -> None:
        self._searches = {search.row.name: search for search in searches}
        self._comparisons = comparisons
        self._labels = searches[0].samplers
        seeds = {
            name: [self._searches[name].experiment.seed(repeat) for repeat in own.budget.repeats]
            for name, own in comparisons.items()
        }
        self.ranking = ranking.rank(comparisons, seeds, reference)
        self.leaks = any(search.row.leaks for search in searches)
        self._samplers: list[str] = self.ranking.costs.columns.tolist()

    def files(self) -> dict[str, bytes]:
        """Every table as CSV and LaTeX, and every figure as SVG and PDF."""
        files = {"repeats.csv": tables.csv(self._marked(self._repeats()))}
        for name, table in self.tables().items():
            files |= table.files(name, leaks=self.leaks)
        for name, figure in self._figures():
            files |= paper_figures.files(name, figure, leaks=self.leaks)
        return files

    def tables(self) -> dict[str, Table]:
        budgets = {name: own.budget for name, own in self._comparisons.items()}
        found = {
            "values": self._medians({name: own.final for name, own in budgets.items()}),
            "means": self._means(),
        }
        if tested := {name: own.test for name, own in budgets.items() if own.test}:
            found["test_values"] = self._medians(tested)
        if len(self._samplers) > 1:
            ranks = self.ranking.mean_ranks.rename("rank").rename_axis("sampler").reset_index()
            tests = pd.DataFrame(self.ranking.against_reference)
            found["ranks"] = self._tests(ranks.merge(tests, how="left"))
            found["pairs"] = self._tests(pd.DataFrame(self.ranking.all_pairs))
        return found

    def _shown(self, sampler: str) -> str:
        return f"{sampler}†" if sampler in self.ranking.untested else sampler

    def _notes(self) -> list[str]:
        return [wording.UNTESTED_NOTE] if self.ranking.untested else []

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """If some experiments leak, a last column says which."""
        if not self.leaks:
            return table
        return table.assign(leaks=[int(self._searches[n].row.leaks) for n in table["experiment"]])

    def _title(self, experiment: str) -> str:
        return f"{experiment} (leaks)" if self._searches[experiment].row.leaks else experiment

    def _tests(self, tests: pd.DataFrame) -> Table:
        """Significant p-values are bold. The reference's own row has no test."""
        tests = tests.astype(dict.fromkeys(["wins", "ties", "losses"], "Int64"))
        formats = _FORMATS | {"sampler": self._shown, "against": self._shown}

        def cell(column: str, test: Mapping[Any, Any]) -> str:
            if column == "difference":
                return wording.difference(test)
            return "–" if pd.isna(test[column]) else formats.get(column, str)(test[column])

        columns = [column for column in _HEADINGS if column in tests]
        unit = "in the metric's units"
        if len(self._searches) > 1:
            unit = "as a share of each experiment's range, and negative is better"
        significant = np.flatnonzero(tests["significant"].eq(True))
        return Table(
            values=tests,
            header=[_HEADINGS[column] for column in columns],
            rows=[[cell(c, test) for c in columns] for test in tests.to_dict("records")],
            bold={(int(row), columns.index("p")) for row in significant},
            notes=[f"The difference is {unit}.", *self._notes()],
        )

    def _medians(self, costs: Mapping[str, Mapping[str, Array]]) -> Table:
        """A row for each experiment, with each sampler's median value and the best in bold."""
        values = []
        rows = []
        bold = set()
        for place, (name, own) in enumerate(costs.items()):
            experiment = self._searches[name].row
            medians = pd.Series([quartiles(own[sampler])[1] for sampler in self._samplers])
            signed = (experiment.sign * medians).tolist()
            values.append([name, experiment.metric, *signed])
            numbers = [wording.number(value, 5) for value in signed]
            rows.append([self._title(name), experiment.metric, *numbers])
            tested = medians[[sampler not in self.ranking.untested for sampler in self._samplers]]
            if len(tested) > 1:
                bold |= {(place, 2 + column) for column in tested.index[tested == tested.min()]}
        frame = pd.DataFrame(values, columns=["experiment", "metric", *self._samplers])
        return Table(
            values=self._marked(frame),
            header=["Experiment", "Metric", *map(self._shown, self._samplers)],
            rows=rows,
            bold=bold,
            notes=self._notes(),
        )

    def _means(self) -> Table:
        """A row for each experiment and sampler. There is no mean unless all repeats have one."""
        studies = self._repeats().groupby(["experiment", "sampler"], sort=False)
        means = pd.DataFrame(
            {
                "repeats": studies.size(),
                "mean": studies["value"].mean(skipna=False),
                "sd": studies["value"].std(skipna=False),
                "test_mean": studies["test"].mean(skipna=False),
                "test_sd": studies["test"].std(skipna=False),
            }
        ).reset_index()
        has_test = means["test_mean"].notna().any()
        header = ["Experiment", "Sampler", "Repeats", "Mean ± SD"]
        if has_test:
            header[-1:] = ["Validation, mean ± SD", "Test, mean ± SD"]
        rows = []
        for own in means.to_dict("records"):
            row = [self._title(own["experiment"]), self._shown(own["sampler"]), str(own["repeats"])]
            row.append(wording.mean_and_deviation(own["mean"], own["sd"]))
            if has_test:
                row.append(wording.mean_and_deviation(own["test_mean"], own["test_sd"]))
            rows.append(row)
        return Table(values=self._marked(means), header=header, rows=rows, notes=self._notes())

    def _repeats(self) -> pd.DataFrame:
        """Every value that went into the tables."""
        return pd.concat(
            pd.DataFrame(
                {
                    "experiment": name,
                    "sampler": sampler,
                    "repeat": own.budget.repeats,
                    "value": own.sign * costs,
                    "test": own.sign * own.budget.test.get(sampler, np.nan),
                    "seconds": own.budget.seconds[sampler][:, -1],
                }
            )
            for name, own in self._comparisons.items()
            for sampler, costs in own.budget.final.items()
        )

    def _figures(self) -> Iterator[tuple[str, Figure]]:
        if len(self._samplers) > 1:
            diagram = paper_figures.critical_difference(self.ranking, self._labels)
            yield "critical_difference", diagram
        for by in _AXES:
            found = {name: search.budgets[by] for name, search in self._searches.items()}
            budgets = {name: budget for name, budget in found.items() if budget}
            yield f"convergence_by_{by}", self._convergence(budgets, by)
            if len(self._samplers) > 1:
                yield f"regret_by_{by}", self._regret(list(budgets.values()), by)

    def _convergence(self, budgets: Mapping[str, EqualBudget], by: Axis) -> Figure:
        panels = []
        for name, budget in budgets.items():
            search = self._searches[name]
            x = budget.amount * _shares(budget.amount if by == "trials" else _MAX_POINTS)
            curves = {
                sampler: search.row.sign * quartiles(costs_at(budget, sampler, x, by))
                for sampler in budget.cost
            }
            panel = paper_figures.Convergence(
                title=self._title(name) if len(budgets) > 1 else "",
                label=search.label,
                sign=search.row.sign,
                x=x,
                quartiles=curves,
            )
            panels.append(panel)
        return paper_figures.convergence(panels, self._labels, _AXES[by])

    def _regret(self, budgets: list[EqualBudget], by: Axis) -> Figure:
        """The axis has the budget's own unit if all experiments have the same, and else shares."""
        amount, *others = {budget.amount for budget in budgets}
        label = _AXES[by]
        shares = _shares(_MAX_POINTS)
        if others or not amount:
            label = f"Share of each experiment's {by} (%)"
            amount = 100
        elif by == "trials":
            shares = _shares(amount)
        curves = [ranking.regret_curves(budget, shares) for budget in budgets]
        blocks = curves[0]
        if len(curves) > 1:
            blocks = {
                sampler: np.array([own[sampler].mean(axis=0) for own in curves])
                for sampler in self._samplers
            }
        return paper_figures.regret(amount * shares, blocks, self._labels, label)


def _shares(points: float) -> Array:
    """So many even steps up to 1, or as many as print can show."""
    count = min(int(points), _MAX_POINTS)
    return np.arange(1, count + 1) / count
