"""The report's order, its figures of a fleet and its fit on small screens, on stored results."""

import re
import shutil
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import windtune
from tests.support.browser import browser_page
from tests.support.inline_worker import InlineWorker
from tests.support.series import prepared, turbine
from tests.support.stored_results import comparison_of, store_results
from windtune.cli import printing
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.models.quantiles import Forecast
from windtune.report import data_figures, fan_figures, findings, search_figures
from windtune.report.page import Report
from windtune.report.queries import load_results
from windtune.service.database.connection import Database

pytestmark = pytest.mark.xdist_group("layout")
FIXTURES = Path(__file__).parents[1] / "fixtures"
LONG_NAME = "encoder.attention_block.feed_forward.hidden_units_multiplier_before_pooling"
BOXES = "all => all.map(one => one.getBoundingClientRect().toJSON())"


def report_of(fixture, folder):
    database = shutil.copy(FIXTURES / fixture / "windtune.db", folder)
    return windtune.write_report("old", storage=f"sqlite:///{database}", out=folder)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """The results of a fleet with quantiles, for two samplers and one repeat."""
    return report_of("v2", tmp_path_factory.mktemp("fleet"))


@pytest.fixture(scope="module")
def browser():
    with browser_page() as (page, problems):
        yield page
        assert problems == []


def opened(browser, result, width):
    """Drawing a report takes seconds, so one that is open already stays."""
    url = Path(result["out"], "report.html").absolute().as_uri()
    if (browser.url, browser.viewport_size["width"]) != (url, width):
        browser.set_viewport_size({"width": width, "height": 800})
        browser.goto(url)
    return browser


def headings(result):
    return re.findall(r"<h2>(\w+)", Path(result["out"], "report.html").read_text())


def test_the_forecast_comes_first_unless_samplers_are_compared(fleet, tmp_path):
    assert headings(report_of("v1-weather", tmp_path))[:3] == ["Forecast", "Models", "Progress"]
    assert headings(fleet)[:3] == ["Samplers", "Forecast", "Models"]


def test_errors_by_series_are_relative_to_capacity(fleet, browser):
    drawn = opened(browser, fleet, 390).evaluate(
        "document.getElementById('by_series')._fullData.filter(t => t.name == 'forecaster')"
        ".map(t => [Array.from(t.x), Array.from(t.y)])[0]"
    )
    power = pd.read_csv(FIXTURES / "v2/scada.csv").groupby("farm")["power"]
    capacity = power.apply(lambda own: own[: int(0.6 * len(own))].max())
    errors = pd.Series({s: m["forecaster"]["pinball"] for s, m in fleet["test_by_series"].items()})
    expected = (errors / capacity).sort_values()
    assert drawn == [expected.index.tolist(), pytest.approx(expected.tolist())]


def test_the_reader_picks_any_series_fan_chart_whose_bands_differ(fleet, browser):
    page, traces = opened(browser, fleet, 390), "document.getElementById('fan')._fullData"
    tested = pd.read_parquet(Path(fleet["out"], "forecasts.parquet"))
    titles = page.locator("#series option").all_text_contents()
    assert [title.partition(" (")[2] for title in titles] == [
        f"ranks {rank} of 2 by error)" for rank in (2, 1)
    ]
    for title in titles:
        page.select_option("#series", label=title)
        own = tested[tested["series"] == title.partition(" (")[0]]
        first = page.evaluate(f"{traces}.find(t => t.name == 'measured').y[0]")
        assert first == pytest.approx(own["actual"].iloc[0])
    colours = page.evaluate(f"{traces}.filter(t => t.fill == 'toself').map(t => t.fillcolor)")
    assert len(set(colours)) == len(colours) > 1


def test_on_a_phone_a_swipe_scrolls_and_rows_keep_their_names(fleet, browser):
    page = opened(browser, fleet, 390)
    assert page.locator(".modebar-btn").count() == 0
    touches = page.context.new_cdp_session(page)
    touches.send("Emulation.setTouchEmulationEnabled", {"enabled": True})
    page.locator("#by_lead").scroll_into_view_if_needed()
    box, start = page.locator("#by_lead").bounding_box(), page.evaluate("scrollY")
    axis = "document.getElementById('by_lead')._fullLayout.yaxis.range"
    before = page.evaluate(axis)
    for kind, rise in [("touchStart", 0), ("touchMove", 50), ("touchMove", 100), ("touchEnd", 0)]:
        points = [] if kind == "touchEnd" else [{"x": 200, "y": box["y"] + 220 - rise}]
        touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    page.wait_for_function(f"scrollY > {start}")
    assert page.evaluate(axis) == before
    touches.send("Emulation.setTouchEmulationEnabled", {"enabled": False})
    name = page.locator("table.scores td").first
    left = name.bounding_box()["x"]
    name.evaluate("cell => cell.closest('.scroll').scrollBy(99, 0)")
    assert name.evaluate("cell => cell.closest('.scroll').scrollLeft") == 99
    assert name.bounding_box()["x"] == pytest.approx(left, abs=1)


def test_the_scores_on_normal_rows_are_beside_those_on_all(fleet):
    with Database(f"sqlite:///{fleet['out']}/windtune.db") as db:
        results = db.read(lambda tx: load_results(tx, "old"))
    evaluation = results.evaluation
    evaluation.test_on_normal_rows = {"forecaster": {"rmse": 12.5, "pinball": 3.5}}
    evaluation.normal_share = 0.875
    evaluation.members[0].clean = "standstills"
    page = Report(results).html()
    assert " on normal rows</td><td>12.5</td><td>–</td>" in page
    assert "Normal rows are the 87.5% of those values" in page
    assert f"Models with {evaluation.members[0].weight:.0%} of the forecaster" in page
    assert 'href="models.csv"' not in page  # which is not beside a page that is served


def test_estimated_capacities_are_called_so(fleet, browser):
    assert "estimated capacity" in opened(browser, fleet, 390).inner_text("body")


def test_a_day_ahead_fan_chart_shows_every_hour_of_consecutive_days_once():
    data = prepared(turbine(24 * 60), issue_at="10:00", delivery="next-day", timezone="Etc/GMT-1")
    cases = data.split.test
    truth = data.panel.truth(cases)
    perfect = IntervalForecast(forecast=Forecast(truth), lower=truth, upper=truth)
    evaluation = Evaluation.model_construct(
        level=0.8,
        levels=[],
        rivals={},
        series=cases.series,
        origins=cases.origins,
        truth=truth,
        result=perfect,
    )
    figure = fan_figures.fan(data.panel, evaluation, data.panel.names[0])
    (measured,) = figure.select_traces({"name": "measured"})
    times = pd.to_datetime([time for time in measured.x if time is not None])
    assert len(times) >= 48
    assert set(np.diff(times)) == {np.timedelta64(1, "h")}


def test_one_repeat_is_not_ranked_and_the_weights_add_up(fleet, browser, capsys):
    text = opened(browser, fleet, 390).inner_text("body")
    assert text.count("One repeat cannot rank") == 1
    assert "Mean rank" not in text
    blend = re.search(r"weighted mean, chosen on validation:(.*?)\. Its", text)[1]
    assert sum(map(int, re.findall(r"(\d+)%", blend))) == 100
    printing.results(fleet, None, json=False)
    printed = capsys.readouterr().out
    assert (printed.count("cannot rank"), printed.count("rank")) == (1, 1)


@pytest.fixture(scope="module")
def long_names(tmp_path_factory):
    """The results of an objective with long parameter names, whose best choice is None."""
    folder = tmp_path_factory.mktemp("long")
    storage = f"sqlite:///{folder}/windtune.db"

    def objective(trial):
        total = sum(trial.suggest_float(f"{LONG_NAME}_{n}", 0, 1) for n in range(3))
        return total if trial.suggest_categorical("norm", [None, "batch"]) is None else 9

    windtune.submit(objective="sphere", storage=storage, search={"trials": 8})
    InlineWorker(storage).finish(objective)
    return windtune.write_report("sphere", storage=storage, out=folder)


@pytest.mark.parametrize(("results", "width"), [("fleet", 390), ("long_names", 700)])
def test_nothing_overlaps_or_is_cut_off_on_a_small_screen(results, width, browser, request):
    page = opened(browser, request.getfixturevalue(results), width)
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") == width
    spilling = "all => all.filter(one => one.scrollWidth > one.clientWidth + 1).length"
    assert page.eval_on_selector_all("figure, figcaption", spilling) == 0
    panels = page.eval_on_selector_all(".small .svg-container", BOXES)
    for place, a in enumerate(panels):
        for b in panels[place + 1 :]:
            assert a["right"] <= b["left"] or a["bottom"] <= b["top"]
    assert len(panels) > 3
    # A table that is wider than the screen scrolls in a box whose shadow shows that it goes on.
    too_wide = "all => all.filter(t => t.offsetWidth > innerWidth).map(t => t.parentNode.className)"
    assert set(page.eval_on_selector_all("table", too_wide)) <= {"scroll"}


def test_no_chart_offers_an_upload(long_names, browser):
    page = opened(browser, long_names, 700)
    titles = page.eval_on_selector_all(".modebar-btn", "all => all.map(b => b.dataset.title)")
    assert "Zoom" in titles
    assert not [title for title in titles if re.search("(?i)share|cloud|studio", title)]


def test_a_choice_of_none_is_written_one_way(long_names, browser, capsys):
    page = opened(browser, long_names, 700)
    assert "norm None" in page.inner_text(".chips")
    assert set(page.locator("#parameter_3 .ytick").all_text_contents()) == {"None", "batch"}
    printing.results(long_names, None, json=False)
    assert "norm=None" in capsys.readouterr().out


def test_the_median_of_the_best_so_far_stays_in_its_band():
    store_results("steps", {"sa": [[9, 1, 1], [8, 2, 1], [7, 3, 0]]})
    band, median = search_figures.best_so_far(
        comparison_of("steps"), ["sa"], "", by_time=False
    ).data
    low, high = np.split(np.column_stack([band.x, band.y]), 2)
    assert (median.line.shape, list(median.y)) == ("hv", [8, 2, 1])
    assert low.tolist() == [[1, 7.5], [2, 7.5], [2, 1.5], [3, 1.5], [3, 0.5]]
    assert high[::-1].tolist() == [[1, 8.5], [2, 8.5], [2, 2.5], [3, 2.5], [3, 1]]


def test_a_parameter_with_one_value_in_the_complete_trials_has_no_importance():
    rng = np.random.default_rng(0)
    trials = pd.DataFrame({"param_x": rng.random(30), "param_y": rng.random(30), "repeat": 0})
    trials["param_size"] = np.repeat([8, 16], [20, 10])
    trials["state"] = np.where(trials["param_size"] == 8, "complete", "pruned")
    results = types.SimpleNamespace(trials=trials.assign(value=trials["param_x"]))
    assert list(findings.importances(results)) == ["x", "y"]


def test_the_power_curve_marks_a_standstill():
    frame = turbine()[["wind_speed"]]
    frame["power"] = 2000 * np.clip((frame["wind_speed"] - 3) / 11, 0, 1) ** 3
    stopped = frame.index[100:160]
    frame.loc[stopped, "power"] = 0.0
    figure = data_figures.power_curve(prepared(frame).panel)
    marked, normal = figure.data
    windy = np.sort(frame.loc[stopped, "wind_speed"][lambda wind: wind > 8])
    assert marked.name == f"standstill ({len(marked.x) / len(frame):.1%})"
    assert not marked.y.any()
    np.testing.assert_allclose(np.sort(marked.x)[-len(windy) :], windy, rtol=1e-6)
    assert len(marked.x) + len(normal.x) == len(frame)


def test_a_rivals_column_is_listed_among_the_data():
    frame = turbine().assign(vendor=lambda frame: frame["power"].shift(2, fill_value=500))
    windtune.submit(frame, name="bid", data={"target": "power", "rivals": ["vendor"]})
    page = Path(windtune.write_report("bid")["out"], "report.html").read_text()
    assert "<td>vendor</td><td>rival forecast</td>" in page


def test_warnings_about_the_data_are_in_the_summary():
    frame = turbine()
    frame.iloc[100:140] = frame.iloc[100]
    windtune.submit(frame, name="frozen", data={"target": "power"})
    page = Path(windtune.write_report("frozen")["out"], "report.html").read_text()
    assert "stuck" in page.partition('class="answer"')[2].partition("</section>")[0]
