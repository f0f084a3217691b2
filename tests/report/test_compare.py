"""`windtune compare`, against SciPy on the views' values."""

import csv
import dataclasses
import functools
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pylatexenc.latex2text import LatexNodes2Text
from pylatexenc.latexwalker import LatexWalker
from pytest import approx
from scipy import stats
from statsmodels.stats.multitest import multipletests

import windtune
from tests.support.browser import browser_page
from tests.support.processes import cli
from tests.support.stored_results import store_results
from windtune.report import comparability, comparison, ranking
from windtune.report.queries import load_search
from windtune.report.style import line_of
from windtune.service.database.connection import Database

pytestmark = pytest.mark.xdist_group("compare")
HOSTILE = r"=[a]_$x^2$ & 5% \input{no} ~#<script>window.hacked=1</script>"
NAMES = [HOSTILE, *"bcdefgh"]
HANDICAPS = {"mpso": 0, "sa": 0.9, "tpe": 1, "random": 2}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """Eight experiments in units of their own. Every second one is maximised."""
    url, rng = f"sqlite:///{tmp_path_factory.mktemp('compare')}/all.db", np.random.default_rng(0)
    for place, name in enumerate(NAMES):
        unit, direction = (-10.0) ** place, ["minimize", "maximize"][place % 2]
        values = {s: unit * (h + rng.exponential(2, (5, 6))) for s, h in HANDICAPS.items()}
        store_results(name, values, storage=url, direction=direction)
    return url


@pytest.fixture(scope="module")
def result(url, tmp_path_factory):
    out = tmp_path_factory.mktemp("page")
    return json.loads(cli("compare", *NAMES, "--out", out, "--storage", url, "--json").stdout)


def test_ranks_and_tests_match_scipy_on_the_view(url, result):
    view = windtune.query("repeats", storage=url)
    view["cost"] = view["value"].abs()
    costs = view.groupby("experiment")["cost"]
    view["scaled"] = view["cost"] / (costs.transform("max") - costs.transform("min"))
    medians = view.pivot_table("scaled", "experiment", "sampler", aggfunc="median")
    ranks = stats.rankdata(medians, axis=1).mean(axis=0)
    assert result["ranks"] == approx(dict(zip(medians, ranks, strict=True)))
    assert result["friedman_p"] == approx(stats.friedmanchisquare(*medians.T.to_numpy()).pvalue)
    for key, count in (("pairs", 6), ("against_reference", 3)):
        raw = [stats.wilcoxon(medians[t["sampler"]], medians[t["against"]])[1] for t in result[key]]
        assert len(raw) == count
        assert [test["p"] for test in result[key]] == approx(multipletests(raw, method="holm")[1])
    assert "mpso is better than TPE and random is worse than TPE;" in result["answer"][-1]
    # Demšar's table 5 has q = 2.569 for four algorithms.
    assert result["critical_difference"] == approx(2.569 * (4 * 5 / (6 * 8)) ** 0.5, abs=1e-3)


def test_the_diagrams_bars_join_what_lies_within_the_critical_difference():
    costs = pd.DataFrame([[1, 2, 3, 4]] * 8, columns=list("abcd"))
    ranked = ranking.Ranking(block="experiment", costs=costs, reference="a")
    assert ranked.groups() == [["a", "b"], ["b", "c"], ["c", "d"]]  # the difference is 1.66


def test_the_latex_parses_and_prints_the_names_as_they_are(result):
    out = Path(result["out"])
    for name in ("ranks", "pairs", "values"):
        text = (out / f"{name}.tex").read_text()
        nodes = LatexWalker(text, tolerant_parsing=False).get_latex_nodes()[0]
        (table,) = [node for node in nodes if hasattr(node, "environmentname")]
        separators = [n for n in table.nodelist if getattr(n, "specials_chars", "") == "&"]
        rows = len(pd.read_csv(out / f"{name}.csv")) + 1
        assert len(separators) == rows * (len(table.nodeargd.argnlist[0].nodelist[0].chars) - 1)
    cell = text.splitlines()[5].split(" & ")[0]
    assert LatexNodes2Text().latex_to_text(cell).replace("ˆ", "^").replace("˜", "~") == HOSTILE
    if shutil.which("pdflatex"):
        inputs = "\n\n".join(file.read_text() for file in out.glob("*.tex"))
        start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        Path("paper.tex").write_text(f"{start}\n{inputs}\\end{{document}}")
        subprocess.run(["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"], check=True)


def test_the_page_shows_its_figures_and_keeps_names_as_text(result):
    out = Path(result["out"])
    assert [file.read_bytes()[:4] for file in out.glob("*.pdf")] == [b"%PDF"] * 3
    assert f"'{HOSTILE}" in [row[0] for row in csv.reader((out / "values.csv").open())]
    with browser_page() as (page, problems):
        page.set_viewport_size({"width": 390, "height": 800})
        page.goto((out / "compare.html").as_uri())
        assert page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == 3
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert page.evaluate("window.hacked") is None
        links = page.evaluate("[...document.links].map(a => a.getAttribute('href'))")
    assert all((out / link).exists() for link in links)
    assert not problems


def test_one_experiment_is_tested_over_its_repeats_as_in_its_report():
    rng = np.random.default_rng(1)
    values = {sampler: h + rng.random((8, 3)) for sampler, h in HANDICAPS.items()}
    store_results("one", values, reference="sa")
    result, report = windtune.compare("one"), windtune.write_report("one")
    rows = {row["sampler"]: row for row in report["samplers"]}
    assert result["repeat_ranks"] == {sampler: row["rank"] for sampler, row in rows.items()}
    assert all(test["p"] == rows[test["sampler"]]["p"] for test in result["against_reference"])
    best = [own.min(axis=1) for own in values.values()]
    assert result["friedman_p"] == approx(stats.friedmanchisquare(*best).pvalue)


def test_equal_time_favours_the_sampler_whose_trials_are_quick():
    values = {"sa": [[9, 8, 7, 2]], "tpe": [[6, 5, 4, 1]]}
    store_results("timed", values, seconds={"sa": 1.0, "tpe": 3.0}.get)
    result = windtune.compare("timed", by="seconds")
    assert result["ranks"] == {"sa": 1, "tpe": 2}
    assert pd.read_csv(Path(result["out"], "repeats.csv"))["value"].tolist() == [2, 6]
    assert "too few repeats" in result["answer"][-1]


def test_regret_runs_from_the_worst_start_to_the_best_result():
    trials = pd.DataFrame({"sampler": [*"aaabbb"], "value": [9, 5, 7, np.nan, 3, 1]}).assign(
        repeat=0, state="complete", feasible=1, seconds=[1, 1, 2, 2, 1, 1]
    )
    shares = np.array([0.25, 0.5, 0.75, 1])
    curves = ranking.regret_curves(comparison.compare(trials, [*"ab"], 1, by="seconds"), shares)
    assert curves["a"].tolist() == [[1, 0.5, 0.5, 0.5]]
    assert curves["b"].tolist() == [[1, 1, 0.25, 0]]


def test_what_cannot_be_compared_is_refused_with_the_reason():
    both = {"sa": [[1, 2, 3]], "tpe": [[4, 5, 6]]}
    store_results("plain", both)
    store_results("more", both | {"ga": [[1, 1, 1]]})
    store_results("timed", both, study_seconds=2)
    store_results("lagging", both | {"tpe": [[4]]})
    store_results("failing", {"sa": [[np.nan]], "tpe": [[np.nan]]})
    for names, options, message in [
        (["plain", "more"], {}, "plain lacks ga.*--sampler sa,tpe"),
        (["plain", "timed"], {}, "Choose --by"),
        (["plain", "lagging"], {}, "too few trials of tpe"),
        (["plain", "failing"], {}, "failing has no complete trial"),
        (["plain", "plain"], {}, "only once"),
        (["plian"], {}, "Did you mean 'plain'"),
        (["plain"], {"samplers": "sa"}, "needs two samplers"),
        (["plain"], {"reference": "ga"}, "Choose from: sa, tpe"),
        (["plain"], {"by": "time"}, "Choose from: trials, seconds"),
    ]:
        with pytest.raises(windtune.InputError, match=message):
            windtune.compare(names, **options)
    assert not Path("results").exists()
    result = windtune.compare("plain", "more", samplers="sa,tpe")
    assert "too few experiments" in result["answer"][-1]
    assert "take them as independent" in result["warnings"][0]


def test_experiments_that_share_their_first_draws_get_a_warning(url):
    with Database(url) as db:
        stored = [db.read(functools.partial(load_search, name=name)) for name in "bcd"]
    searches = []
    for search, seed in zip(stored, (0, 0, 1), strict=True):
        options = search.experiment.search.model_copy(update={"seed": seed})
        changes = {"search": options, "space": {"lookback": {"low": 1, "high": 9}}}
        experiment = search.experiment.model_copy(update=changes)
        searches.append(dataclasses.replace(search, experiment=experiment))
    found = comparability.warnings(searches, {s.row.name: s.comparison() for s in searches})
    assert [text[:12] for text in found if "same space and seed" in text] == ["b and c have"]


def test_every_sampler_has_a_colour_of_its_own():
    samplers = ["tpe", "mpso", "guided-mpso", "cmaes", *(f"mine:Wolf{n}" for n in range(30))]
    assert len({line_of(name, samplers)["color"] for name in samplers}) == len(samplers)
