"""One real forecasting run, from a worker in an empty folder to the pages in a browser."""

import io
import json
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import windtune
from tests.support.browser import browser_page
from tests.support.postgres import free_port
from tests.support.processes import cli, dashboard_token, objective, started
from tests.support.series import turbine

pytestmark = pytest.mark.xdist_group("pages")
HOSTILE = "<script>window.hacked=1</script><img src=x onerror=window.hacked=1>"
NAME = f"farm ``` {HOSTILE}"
FRAME = turbine(1200).rename(columns={"power": f"power {HOSTILE} (kW)"})


@pytest.fixture(scope="module")
def url(postgres, tmp_path_factory):
    url, file = postgres.new_database(), tmp_path_factory.mktemp("data") / "scada.csv"
    FRAME.to_csv(file)
    windtune.submit(
        file,
        name=NAME,
        storage=url,
        data={"target": "power", "horizon": 3},
        model={"name": "attention-lstm"},
        space={
            "lookback": 3,
            "units_1": 8,
            "units_2": 8,
            "dropout": 0.0,
            "batch_size": 128,
            "decay": {"low": 0.9, "high": 1.0},
        },
        training={"epochs": 4},
        forecaster={"members": 2},
        search={"samplers": "mpso,tpe", "trials": 8, "repeats": 2},
    )
    file.unlink()
    cli("worker", "--storage", url, "--workers", 1, cwd=tmp_path_factory.mktemp("empty"))
    return url


def test_the_worker_finished_it_without_the_file(url):
    result = windtune.status(NAME, storage=url)
    assert (result["state"], result["done"]) == ("finished", 32)
    assert result["test"]["forecaster"]["rmse"] < result["test"]["persistence"]["rmse"]
    scores = windtune.query("scores", storage=url).query(
        "model == 'ridge' and metric == 'mse' and period == 'test'"
    )
    assert scores["value"][:3].mean() == pytest.approx(result["test"]["ridge"]["mse"])


def test_each_studys_winner_is_scored_on_fresh_seeds(url):
    result = windtune.write_report(NAME, storage=url)
    for row in result["samplers"]:
        assert row["fresh_validation"] != row["median"]
        assert row["fresh_validation"] == pytest.approx(row["median"], rel=0.2)
        assert row["fresh_test"] == pytest.approx(result["test"]["network"]["rmse"], rel=0.2)


def test_the_view_of_repeats_has_the_fresh_scores(url):
    medians = windtune.query("repeats", storage=url).groupby("sampler")[["value", "test"]].median()
    for row in windtune.write_report(NAME, storage=url)["samplers"]:
        assert medians.loc[row["sampler"]].tolist() == [row["fresh_validation"], row["fresh_test"]]


def test_a_trials_model_is_the_kept_one_or_is_trained_again_to_the_same_value(url, caplog):
    caplog.set_level("INFO", "windtune")
    trials = windtune.trials(NAME, storage=url).query("state == 'complete'").sort_values("value")
    for place, retrained in ((0, False), (-1, True)):
        study, number, value = trials[["study", "number", "value"]].iloc[place]
        trial = windtune.trial(study, int(number), storage=url, out=f"model{place}")
        assert (trial["retrained"], trial["curve"][-1]["step"]) == (retrained, 4)
        assert "model.weights.h5" in zipfile.ZipFile(trial["model"]).namelist()
    assert f"rmse is now {value:.5g}." in caplog.text


def test_a_training_is_shared_within_a_repeat_and_charged_to_both(url):
    first = windtune.trials(NAME, storage=url).query("number == 0").groupby("repeat")
    assert first["seconds"].nunique().tolist() == first["value"].nunique().tolist() == [1, 1]
    assert first["value"].first().nunique() == 2


def test_the_final_fit_is_not_repeated(url):
    import sqlalchemy

    engine = sqlalchemy.create_engine(url.replace("postgresql:", "postgresql+psycopg2:"))
    sql = "SELECT forecaster, state FROM wt_catalog"
    before = pd.read_sql(sql, engine)
    with engine.begin() as connection:
        connection.exec_driver_sql("UPDATE wt_catalog SET state = 'open'")
    windtune.work(storage=url, workers=1)
    pd.testing.assert_frame_equal(pd.read_sql(sql, engine), before)


def test_the_report_is_drawn_offline_and_its_forecaster_predicts(url):
    script = (
        "import sys, windtune; windtune.write_report(sys.argv[1], storage=sys.argv[2], "
        "out='out'); sys.exit('tensorflow' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, NAME, url], check=True)
    FRAME.to_csv("new.csv")
    forecast = pd.read_csv(
        io.StringIO(cli("predict", "out/forecaster", "new.csv").stdout), parse_dates=["time"]
    )
    assert forecast["time"].tolist() == [
        FRAME.index[-1] + pd.Timedelta(hours=lead) for lead in (1, 2, 3)
    ]
    assert (forecast["lower"] < forecast["upper"]).all()
    with browser_page() as (page, problems):
        page.goto(Path("out/report.html").absolute().as_uri())
        drawn = page.eval_on_selector_all(
            ".plot", "plots => plots.map(p => [p.id, p.querySelectorAll('.trace, .hm').length])"
        )
        assert {"by_trials", "importance", "steps", "input_attention", "power_curve"} <= dict(
            drawn
        ).keys()
        assert all(traces for _, traces in drawn), drawn
        assert page.inner_text("h1") == NAME
        assert "TPE had not begun" in page.inner_text(".answer")
        assert HOSTILE in page.text_content("#steps .ytitle")
        page.set_viewport_size({"width": 390, "height": 800})
        page.wait_for_function("document.documentElement.scrollWidth == 390")
        assert (page.evaluate("window.hacked"), problems) == (None, [])


def test_the_dashboard_shows_the_note_the_figures_and_the_best_models(url):
    with started("dashboard", "--storage", url, "--port", port := free_port(), log="log"):
        token = dashboard_token("log")
        base = f"http://127.0.0.1:{port}"

        def fetched(path):
            headers = {"Cookie": f"windtune-{port}={token}"}
            return urllib.request.urlopen(urllib.request.Request(base + path, headers=headers))

        studies = [json.load(fetched(f"/api/studies/{n}")) for n in (1, 2, 3, 4)]
        assert studies[0]["objective_names"] == ["rmse"]
        kept = [
            (n, t["trial_id"], a["artifact_id"])
            for n, s in enumerate(studies, 1)
            for t in s["trials"]
            for a in t["artifacts"]
        ]
        assert len(kept) == 2
        model = fetched("/artifacts/{}/{}/{}".format(*kept[0])).read()
        assert "model.weights.h5" in zipfile.ZipFile(io.BytesIO(model)).namelist()
        with browser_page() as (page, problems):
            page.goto(f"{base}/?token={token}")
            page.goto(f"{base}/dashboard/studies/1")
            page.wait_for_selector("[id*=windtune-Forecast] .trace", state="attached")
            page.wait_for_selector("[id*=windtune-Samplers] .trace", state="attached")
            page.goto(f"{base}/dashboard/studies/1/note")
            page.wait_for_selector("text=attention-lstm")
            assert page.evaluate("window.hacked") is None
            assert not [
                problem for problem in problems if "fonts.g" not in problem
            ]  # its own web font


def test_a_report_on_failures_keeps_their_text():
    windtune.run(objective=objective("varied"), workers=1, search={"trials": 20}, out="out")
    with browser_page() as (page, problems):
        page.goto(Path("out/report.html").absolute().as_uri())
        assert "ValueError: <img src=x" in page.inner_text("body")
        assert "Forecast" not in page.inner_text("body")
        assert "None" in page.text_content(".figures.small")
        assert (page.evaluate("window.hacked"), problems) == (None, [])


def test_a_report_can_be_written_before_any_trial():
    windtune.submit(turbine(), name="early", data={"target": "power", "shuffle": True})
    windtune.write_report("early")
    page = Path("results/early/report.html").read_text()
    assert "No trial has completed yet" in page
    assert "These scores leak" in page
