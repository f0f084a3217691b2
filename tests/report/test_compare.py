"""`windtune compare`, against SciPy on the views' values."""

import csv
import itertools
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
from tests.support.stored_results import comparison_of, store_results
from windtune.cli import printing
from windtune.report import ranking
from windtune.report.queries import load_searches
from windtune.report.sampler_comparison import SamplerComparison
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
    for test in result["against_reference"]:
        d = (medians[test["sampler"]] - medians["tpe"]).to_numpy()
        walsh = np.sort([(a + b) / 2 for a, b in itertools.combinations_with_replacement(d, 2)])
        # Of 8 pairs, the rank sums 0 and 1 have a chance below 0.05 / 3 / 2 together.
        found = [test[key] for key in ("difference_low", "difference", "difference_high")]
        assert found == approx([walsh[1], np.median(walsh), walsh[-2]])
    assert "mpso is better than TPE and random is worse than TPE;" in result["answer"][-1]
    # Demšar's table 5 has q = 2.569 for four algorithms.
    assert result["critical_difference"] == approx(2.569 * (4 * 5 / (6 * 8)) ** 0.5, abs=1e-3)


def test_the_diagrams_bars_join_what_lies_within_the_critical_difference():
    costs = pd.DataFrame([[1, 2, 3, 4]] * 8, columns=list("abcd"))
    ranked = ranking.Ranking(block="experiment", costs=costs, reference="a")
    assert ranked.groups() == [["a", "b"], ["b", "c"], ["c", "d"]]  # the difference is 1.66


def test_the_latex_parses_and_prints_the_names_as_they_are(result):
    out = Path(result["out"])
    for name in ("ranks", "pairs", "means", "values"):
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
    assert [file.read_bytes()[:4] for file in out.glob("*.pdf")] == [b"%PDF"] * 5
    assert f"'{HOSTILE}" in [row[0] for row in csv.reader((out / "values.csv").open())]
    with browser_page() as (page, problems):
        page.set_viewport_size({"width": 390, "height": 800})
        page.goto((out / "compare.html").as_uri())
        assert page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == 5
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
    for test in result["against_reference"]:
        for key in ("p", "difference", "difference_low", "difference_high"):
            assert test[key] == rows[test["sampler"]][key] is not None
    best = [own.min(axis=1) for own in values.values()]
    assert result["friedman_p"] == approx(stats.friedmanchisquare(*best).pvalue)
    for name in ("ranks.tex", "pairs.csv", "means.tex", "convergence_by_trials.pdf"):
        assert Path(report["out"], name).read_bytes() == Path(result["out"], name).read_bytes()
    means = pd.read_csv(Path(report["out"], "means.csv"))
    assert means["mean"].tolist() == approx(np.mean(best, axis=1))
    assert means["sd"].tolist() == approx(np.std(best, axis=1, ddof=1))
    shown = rf"{means['mean'][0]:.2f} $\pm$ {means['sd'][0]:.2f}"
    assert shown in Path(report["out"], "means.tex").read_text()


def test_equal_time_favours_the_sampler_whose_trials_are_quick():
    values = {"sa": [[9, 8, 7, 2]], "tpe": [[6, 5, 4, 1]]}
    store_results("timed", values, seconds={"sa": 1.0, "tpe": 3.0}.get)
    result = windtune.compare("timed", by="seconds")
    assert result["ranks"] == {"sa": 1, "tpe": 2}
    assert pd.read_csv(Path(result["out"], "repeats.csv"))["value"].tolist() == [2, 6]
    assert "too few repeats" in result["answer"][-1]


def test_regret_runs_from_the_worst_start_to_the_best_result():
    times = iter([1, 1, 2, 2, 1, 1])
    values = {"sa": [[9, 5, 7]], "tpe": [[np.nan, 3, 1]]}
    store_results("timed", values, seconds=lambda _: next(times))
    shares = np.array([0.25, 0.5, 0.75, 1])
    curves = ranking.regret_curves(comparison_of("timed", by="seconds").budget, shares)
    assert curves["sa"].tolist() == [[1, 0.5, 0.5, 0.5]]
    assert curves["tpe"].tolist() == [[1, 1, 0.25, 0]]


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
    assert "same data or objective" in result["warnings"][0]


def summary_of(*names):
    """What `compare` returns, without the time that its figures take."""
    with Database(None) as db:
        searches = db.read(lambda tx: load_searches(tx, list(names), None))
    return SamplerComparison(searches, samplers=None, reference=None, by=None).summary()


@pytest.mark.parametrize(
    ("seeds", "wins"),
    [
        ([0, 1, 2, 3, 4, 5], 6),
        ([0, 0, 1000, 3, 4, 5], 4),  # the second repeat of seed 0 has the seed 1000
        ([0, 0, 0, 0, 0, 0], 2),  # which leaves the two repeats
    ],
)
def test_experiments_that_share_a_seed_count_as_one(seeds, wins):
    for name, seed in zip("abcdef", seeds, strict=True):
        store_results(name, {"sa": [[1], [2]], "tpe": [[3], [5]]}, seed=seed)
    result = summary_of(*"abcdef")
    (pair,) = result["pairs"]
    assert (pair["wins"], pair["p"]) == (wins, approx(2 / 2**wins))
    assert ("share a seed" in result["answer"][0]) == (wins < 6)


def test_a_sampler_that_had_not_begun_in_one_experiment_enters_no_test():
    values = {"sa": [[1]], "ga": [[2]], "tpe": [[3]]}
    store_results("long", values)
    store_results("short", values, roles={"sa": "initial"})
    result = summary_of("long", "short")
    assert [(t["sampler"], t["against"]) for t in result["pairs"] if t["p"]] == [("ga", "tpe")]
    assert result["friedman_p"] is None
    assert result["answer"][0].startswith("In short, sa had not begun")


def test_a_leak_is_marked_in_every_table_and_figure(capsys):
    for name in ("sound", "leaky"):
        store_results(name, {"sa": [[1]], "tpe": [[2]]})
    with Database(None) as db:
        db.write(lambda tx: tx.run("UPDATE wt_catalog SET leaks = 1 WHERE name = 'leaky'"))
    result = windtune.compare("sound", "leaky")
    assert result["answer"][0].endswith("That holds for leaky.")
    assert [own["leaks"] for own in result["experiments"]] == [False, True]
    out = Path(result["out"])
    for file in [*out.glob("*.tex"), *out.glob("*.svg"), out / "compare.html"]:
        assert "These scores leak" in file.read_text(), file
    assert all(pd.read_csv(file)["leaks"].any() for file in out.glob("*.csv"))
    assert pd.read_csv(out / "values.csv")["leaks"].tolist() == [0, 1]
    printing.results(windtune.status("leaky"), None, json=False)
    printing.trial(windtune.trial("leaky/sa/0", 0))
    assert capsys.readouterr().out.count("These scores leak") == 2


def test_no_file_of_the_users_or_of_another_experiment_is_replaced():
    store_results("north", {"sa": [[1]]})
    store_results("west", {"sa": [[1]]})
    store_results("south", {"sa": [[1]], "tpe": [[2]]})
    Path("paper").mkdir()
    Path("paper/values.csv").write_text("mine")
    north = windtune.write_report("north")["out"]
    before = {
        file: file.read_bytes() for file in [*Path("paper").iterdir(), *Path(north).iterdir()]
    }
    with pytest.raises(windtune.InputError, match=r"values\.csv"):
        windtune.compare("south", out="paper")
    with pytest.raises(windtune.InputError, match="north"):
        windtune.write_report("west", out=north)
    after = {file: file.read_bytes() for file in [*Path("paper").iterdir(), *Path(north).iterdir()]}
    assert after == before


def test_every_sampler_has_a_colour_of_its_own():
    samplers = ["tpe", "mpso", "guided-mpso", "cmaes", *(f"mine:Wolf{n}" for n in range(30))]
    assert len({line_of(name, samplers)["color"] for name in samplers}) == len(samplers)
