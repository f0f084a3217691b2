"""The report's order, its figures of a fleet and its fit on small screens, on stored results."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import windtune
from tests.support.browser import browser_page
from tests.support.inline_worker import InlineWorker
from tests.support.series import prepared, turbine
from windtune.cli import printing
from windtune.forecaster.fitting.evaluation import Evaluation
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.models.quantiles import Forecast
from windtune.report import forecast_figures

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
    assert headings(fleet)[:3] == ["Samplers", "Search", "Forecast"]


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
    for place, (_, own) in enumerate(tested.groupby("series")):
        page.select_option("#series", index=place)
        first = page.evaluate(f"{traces}.find(t => t.name == 'measured').y[0]")
        assert first == pytest.approx(own["actual"].iloc[0])
    colours = page.evaluate(f"{traces}.filter(t => t.fill == 'toself').map(t => t.fillcolor)")
    assert len(set(colours)) == len(colours) > 1


def test_a_day_ahead_fan_chart_shows_every_hour_of_consecutive_days_once():
    data = prepared(turbine(24 * 60), issue_at="10:00", delivery="next-day", timezone="Etc/GMT-1")
    cases = data.split.test
    truth = data.panel.truth(cases)
    perfect = IntervalForecast(forecast=Forecast(truth), lower=truth, upper=truth)
    evaluation = Evaluation.model_construct(
        level=0.8,
        levels=[],
        series=cases.series,
        origins=cases.origins,
        truth=truth,
        result=perfect,
    )
    figure = forecast_figures.fan(data.panel, evaluation, data.panel.names[0])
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


@pytest.mark.parametrize(("results", "width"), [("fleet", 390), ("long_names", 640)])
def test_nothing_overlaps_or_is_cut_off_on_a_small_screen(results, width, browser, request):
    page = opened(browser, request.getfixturevalue(results), width)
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
    page = opened(browser, long_names, 640)
    titles = page.eval_on_selector_all(".modebar-btn", "all => all.map(b => b.dataset.title)")
    assert "Zoom" in titles
    assert not [title for title in titles if re.search("(?i)share|cloud|studio", title)]


def test_a_choice_of_none_is_written_one_way(long_names, browser, capsys):
    page = opened(browser, long_names, 640)
    assert "norm None" in page.inner_text(".chips")
    assert set(page.locator("#parameter_3 .ytick").all_text_contents()) == {"None", "batch"}
    printing.results(long_names, None, json=False)
    assert "norm=None" in capsys.readouterr().out


def test_a_rivals_column_is_listed_among_the_data():
    frame = turbine().assign(vendor=lambda frame: frame["power"].shift(2, fill_value=500))
    windtune.submit(frame, name="bid", data={"target": "power", "rivals": ["vendor"]})
    page = Path(windtune.write_report("bid")["out"], "report.html").read_text()
    assert "<td>vendor</td><td>rival forecast</td>" in page
