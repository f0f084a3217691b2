"""What `windtune compare` writes: one page, its tables as CSV and LaTeX, and its figures."""

import base64
import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from windtune.report import comparability, latex, paper_figures, ranking, wording
from windtune.report.budgets import Array, Axis
from windtune.report.queries import Search
from windtune.report.templating import template
from windtune.runtime.files import write_atomically
from windtune.runtime.spreadsheets import spreadsheet_safe

_MAX_POINTS = 200  # on a curve; more would not show in print
_HEADINGS = {
    "sampler": "Sampler",
    "against": "Against",
    "rank": "Mean rank",
    "wins": "Wins",
    "ties": "Ties",
    "losses": "Losses",
    "p_uncorrected": "p",
    "p": "p (Holm)",
}
_FORMATS: dict[str, Callable[[Any], str]] = {
    "rank": "{:.2f}".format,
    "p": wording.p_value,
    "p_uncorrected": wording.p_value,
}


@dataclass(frozen=True, kw_only=True)
class Table:
    """One table: its exact values for the CSV file, and its texts for the page and for LaTeX."""

    values: pd.DataFrame
    cells: pd.DataFrame
    bold: Collection[tuple[int, str]]


class ComparisonPage:
    """The comparison of the samplers of some experiments. The arguments are `windtune.compare`'s.

    Raises:
        InputError: The experiments cannot be compared.
    """

    def __init__(
        self,
        searches: Sequence[Search],
        *,
        samplers: Sequence[str] | None,
        reference: str | None,
        by: str | None,
    ) -> None:
        self._searches = {search.row.name: search for search in searches}
        self._samplers = comparability.common_samplers(searches, samplers)
        self._by = comparability.common_axis(searches, by)
        reference = comparability.common_reference(searches, self._samplers, reference)
        self._comparisons = {
            name: comparability.complete_comparison(search, self._samplers, self._by)
            for name, search in self._searches.items()
        }
        self._ranking = ranking.rank(self._comparisons, reference)

    def summary(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        ranked = self._ranking
        medians = pd.DataFrame(
            ranking.scaled_medians(pd.DataFrame(own.final)) for own in self._comparisons.values()
        )
        ranks = medians[ranked.costs.columns].rank(axis=1).mean().sort_values(kind="stable")
        return {
            "answer": ranked.answer(),
            "warnings": comparability.warnings(list(self._searches.values()), self._comparisons),
            "by": self._by,
            "reference": ranked.reference,
            "experiments": [
                {
                    "name": name,
                    "metric": self._searches[name].row.metric,
                    "direction": self._searches[name].row.direction,
                    "budget": own.budget.amount,
                    "repeats": len(own.budget.repeats),
                    "fresh_seeds": bool(own.test),
                }
                for name, own in self._comparisons.items()
            ],
            "ranks": ranks.to_dict(),
            **({"repeat_ranks": ranked.mean_ranks.to_dict()} if ranked.block == "repeat" else {}),
            "friedman_p": ranked.friedman_p,
            "critical_difference": ranked.critical_difference,
            "against_reference": ranked.against_reference(),
            "pairs": ranked.all_pairs(),
        }

    def tables(self) -> dict[str, Table]:
        ranked, comparisons = self._ranking, self._comparisons
        ranks = ranked.mean_ranks.rename("rank").rename_axis("sampler").reset_index()
        tables = {
            "ranks": _tests_table(ranks.merge(pd.DataFrame(ranked.against_reference()), "left")),
            "pairs": _tests_table(pd.DataFrame(ranked.all_pairs())),
            "values": self._medians({name: own.final for name, own in comparisons.items()}),
        }
        if tested := {name: own.test for name, own in comparisons.items() if own.test}:
            tables["test_values"] = self._medians(tested)
        return tables

    def _medians(self, costs: Mapping[str, Mapping[str, Array]]) -> Table:
        """A row for each experiment, with each sampler's median value and the best in bold."""
        medians = pd.DataFrame(
            {name: pd.DataFrame(own).fillna(np.inf).median() for name, own in costs.items()}
        ).T[self._ranking.costs.columns]
        best = (medians.eq(medians.min(axis=1), axis=0) & np.isfinite(medians)).to_numpy()
        rows = [self._searches[name].row for name in costs]
        values = medians.replace(np.inf, np.nan).mul([row.sign for row in rows], axis=0)
        about = pd.DataFrame(
            {"experiment": list(costs), "metric": [row.metric for row in rows]}, index=values.index
        )
        cells = about.rename(columns=str.capitalize).join(values.map(wording.number, digits=5))
        bold = {(int(row), medians.columns[column]) for row, column in np.argwhere(best)}
        return Table(values=about.join(values), cells=cells, bold=bold)

    def repeats(self) -> pd.DataFrame:
        """Every value that went into the tables."""
        return pd.concat(
            pd.DataFrame(
                {
                    "experiment": name,
                    "sampler": sampler,
                    "repeat": own.budget.repeats,
                    "value": own.sign * costs,
                    "test": own.sign * own.test.get(sampler, np.nan),
                    "seconds": own.budget.seconds[sampler][:, -1],
                }
            )
            for name, own in self._comparisons.items()
            for sampler, costs in own.final.items()
        )

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield (
            "critical_difference",
            paper_figures.critical_difference(self._ranking, self._samplers),
        )
        axes: tuple[Axis, ...] = ("trials", "seconds")
        for by in axes:
            yield f"regret_by_{by}", self._regret_figure(by)

    def _regret_figure(self, by: Axis) -> Figure:
        """The axis has the budget's own unit if all experiments have the same, and else shares."""
        found = (search.comparison(by, self._samplers) for search in self._searches.values())
        comparisons = [own for own in found if own is not None]
        amount, *others = {own.budget.amount for own in comparisons}
        label, points = {"trials": "Trials", "seconds": "Training time (s)"}[by], _MAX_POINTS
        if others or not amount:
            label, amount = f"Share of each experiment's {by} (%)", 100
        elif by == "trials":
            points = min(int(amount), points)
        shares = np.arange(1, points + 1) / points
        curves = [ranking.regret_curves(own, shares) for own in comparisons]
        blocks = {
            sampler: np.array([own[sampler].mean(axis=0) for own in curves])
            if len(curves) > 1
            else curves[0][sampler]
            for sampler in self._ranking.costs
        }
        return paper_figures.regret(amount * shares, blocks, self._samplers, label)

    def write(self, out: Path) -> dict[str, Any]:
        """Write all the files, and return the summary."""
        summary, tables, files = self.summary(), self.tables(), {}
        for name, table in tables.items():
            files[f"{name}.csv"] = _csv(table.values)
            files[f"{name}.tex"] = latex.tabular(table.cells, table.bold).encode()
        for name, figure in self.figures():
            for extension in ("svg", "pdf"):
                files[f"{name}.{extension}"] = paper_figures.saved(figure, extension)
        page = template("comparison.html").render(
            summary=summary,
            tables=tables,
            block=self._ranking.block,
            budgets={name: own.budget for name, own in self._comparisons.items()},
            embedded=lambda name: base64.b64encode(files[f"{name}.svg"]).decode(),
        )
        files["repeats.csv"] = _csv(self.repeats())
        files["compare.json"] = json.dumps(summary, indent=1).encode()
        files["compare.html"] = page.encode()
        for name, content in files.items():
            write_atomically(out / name, content)
        for name in {"test_values.csv", "test_values.tex"} - files.keys():
            (out / name).unlink(
                missing_ok=True
            )  # an earlier comparison's would pass for this one's
        return summary


def _tests_table(tests: pd.DataFrame) -> Table:
    """Significant p-values are bold. The reference's own row has no test."""
    tests = tests.astype(dict.fromkeys(["wins", "ties", "losses"], "Int64"))
    cells = pd.DataFrame(
        {
            heading: ["–" if pd.isna(v) else _FORMATS.get(column, str)(v) for v in tests[column]]
            for column in tests
            if (heading := _HEADINGS.get(column))
        }
    )
    bold = {(int(row), _HEADINGS["p"]) for row in np.flatnonzero(tests["significant"].eq(True))}
    return Table(values=tests, cells=cells, bold=bold)


def _csv(table: pd.DataFrame) -> bytes:
    return spreadsheet_safe(table.reset_index(drop=True)).to_csv(index=False).encode()
