"""The table of models, against an independent calculation from models.parquet."""

import dataclasses
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from statsmodels.stats.multitest import multipletests

import windtune
from tests.support.series import prepared, turbine
from windtune.cli import printing
from windtune.forecaster.fitting.evaluation import BlendMember, Evaluation, ModelForecast
from windtune.forecaster.serving.interval_forecast import IntervalForecast
from windtune.models.quantiles import Forecast
from windtune.report import fan_figures, forecast_findings, tables
from windtune.report.model_comparison import ModelComparison
from windtune.report.model_table import ModelTable

pytestmark = pytest.mark.xdist_group("models")
FIXTURES = Path(__file__).parents[1] / "fixtures"
# Each model's role, seeds and noise.
MODELS = {
    "forecaster": ("forecaster", [None], 40),
    "network": ("network", [500, 501], 50),
    "persistence": ("baseline", [None], 100),
    "ridge": ("baseline", [None], 50),
    "no_dense & 5%": ("ablation", [500, 501], 70),
    "vendor": ("rival", [None], 20),
}


def invented(data, seed=0, noise=1.0, leaks=False):
    """A table of models that are the truth plus noise. The vendor has only the first half."""
    rng, cases = np.random.default_rng(seed), data.split.test
    truth = data.panel.truth(cases)
    forecasts = [
        ModelForecast(
            model=name,
            role=role,
            seed=own_seed,
            point=truth + rng.normal(0, noise * deviation, truth.shape),
            pinball=None,
        )
        for name, (role, seeds, deviation) in MODELS.items()
        for own_seed in seeds
    ]
    vendor = forecasts[-1].point
    vendor[len(vendor) // 2 :] = np.nan
    beside = np.where(np.isnan(vendor), np.nan, forecasts[0].point)
    forecasts.append(
        dataclasses.replace(forecasts[0], model="beside", role="beside rival", point=beside)
    )
    errors = {
        own.model: {"rmse": np.sqrt(np.nanmean((own.point - truth) ** 2))}
        for own in forecasts
        if own.role != "ablation"
    }
    evaluation = Evaluation.model_construct(
        validation=errors,
        test=errors,
        controls={},
        rivals={"vendor": "beside"},
        network_label="mine:network",
        members=[BlendMember(name="ridge", label="ridge", weight=1, clean="none")],
        levels=[],
        first_lead=1,
        series=cases.series,
        origins=cases.origins,
        truth=truth,
        result=IntervalForecast(forecast=Forecast(truth), lower=truth, upper=truth),
        forecasts=forecasts,
    )
    return ModelTable.of_experiment(data.panel, evaluation, leaks=leaks)


@pytest.fixture(scope="module")
def data():
    return prepared(turbine(), horizon=3)


def assert_table_follows_from_the_forecasts(folder, against):
    rows = pd.read_parquet(Path(folder, "models.parquet"))
    rows["loss"] = (rows["forecast"] - rows["actual"]) ** 2
    rows = rows.dropna(subset="loss")
    key = [column for column in ("series", "issued", "lead") if column in rows]
    losses = rows.pivot_table("loss", key, "model").reset_index()
    step = ((rows["time"] - rows["issued"]) / rows["lead"]).iloc[0]
    table = pd.read_csv(Path(folder, "models.csv"))
    assert len(table) == rows["model"].nunique() * (rows["lead"].nunique() + 1)
    for found in table.itertuples():
        leads = rows["lead"].unique() if np.isnan(found.lead) else [found.lead]
        own = rows[(rows["model"] == found.model) & rows["lead"].isin(leads)]
        errors = np.sqrt(own.groupby("seed", dropna=False)["loss"].mean())
        assert (found.rmse, found.rmse_sd) == approx((errors.mean(), errors.std()), nan_ok=True)
        if found.model == against:
            continue
        both = losses[losses["lead"].isin(leads)]
        d = (both[found.model] - both[against]).groupby(both["issued"]).mean().dropna()
        overlap = math.ceil(max(leads) * step / d.index.diff().median())
        lags = min(max(2 * overlap, round(len(d) ** (1 / 3))), len(d) - 1)
        fit = sm.OLS(d.to_numpy(), np.ones(len(d))).fit(
            cov_type="HAC", cov_kwds={"maxlags": lags, "use_correction": False}, use_t=True
        )
        assert found.against == against
        assert (found.difference, found.p) == approx((d.mean(), fit.pvalues[0]), rel=1e-5)
    for _, family in (
        table.query("difference != 0").dropna(subset="p").groupby(table["lead"].isna())
    ):
        assert family["p_holm"].tolist() == approx(multipletests(family["p"], method="holm")[1])


def test_seeds_and_gaps(data):
    tables.write_files(Path(), invented(data).files())
    assert_table_follows_from_the_forecasts(Path(), "network")
    rows = pd.read_parquet("models.parquet")
    assert list(rows) == ["model", "seed", "issued", "time", "lead", "forecast", "actual"]
    assert set(rows["model"]) == set(MODELS)
    lines = Path("models.tex").read_text().splitlines()
    cells = {line.split(" & ")[0]: line for line in lines}
    assert lines[5].startswith("mine:network & 2 & ")
    assert cells[r"no\_dense \& 5\%"].count("{*}") == 4
    assert cells[r"no\_dense \& 5\%"].count(r"\pm") == 5
    assert "{*}" not in cells["ridge"]
    # The vendor's error is the lowest, but on other values.
    assert [name for name, line in cells.items() if "textbf" in line] == ["forecaster"]
    assert r"vendor$\dagger$" in cells


def test_a_copy_of_the_best_network_does_not_weaken_the_other_tests(data):
    table = invented(data)
    models = {**table.models, "copy": table.models["network"]}
    copied = dataclasses.replace(table, models=models, labels={name: name for name in models})
    assert copied.scores["p_holm"].dropna().tolist() == table.scores["p_holm"].dropna().tolist()


def test_a_real_fleet(tmp_path):
    database = shutil.copy(FIXTURES / "v2/windtune.db", tmp_path)
    out = windtune.write_report("old", storage=f"sqlite:///{database}")["out"]
    assert_table_follows_from_the_forecasts(out, "network")
    ours = pd.read_parquet(Path(out, "models.parquet")).query("model == 'forecaster'")
    columns = ["series", "issued", "time", "lead", "forecast", "actual"]
    tested = pd.read_parquet(Path(out, "forecasts.parquet"))
    pd.testing.assert_frame_equal(ours[columns].reset_index(drop=True), tested[columns])


def test_experiments_are_tested_against_the_best_on_validation(data):
    experiments = {"poor": invented(data, 1, noise=2), "good": invented(data, 2)}
    comparison = ModelComparison(experiments, None)
    tables.write_files(Path(), comparison.files())
    assert_table_follows_from_the_forecasts(Path(), "good")
    assert comparison.summary()["answer"] == ["On the test period, poor is worse than good."]
    answer = ModelComparison(experiments, "poor").summary()["answer"]
    assert answer == ["On the test period, good is better than poor."]


@pytest.mark.parametrize(
    ("frame", "horizon", "message"),
    [
        (turbine(), 2, "other times, leads or series"),
        (turbine().shift(freq="1D"), 3, "other times, leads or series"),
        (turbine().assign(power=lambda frame: frame["power"] / 2), 3, "measured values"),
    ],
)
def test_experiments_with_other_test_cases_are_refused(data, frame, horizon, message):
    other = invented(prepared(frame, horizon=horizon))
    with pytest.raises(windtune.InputError, match=message):
        ModelComparison({"a": invented(data), "b": other}, None)


def test_experiments_without_models_are_refused():
    windtune.submit(objective="sphere")
    windtune.submit(turbine(), name="early", data={"target": "power"})
    with pytest.raises(windtune.InputError, match="sphere has an objective of its own"):
        windtune.compare("sphere", "early", models=True)
    with pytest.raises(windtune.InputError, match="early has no tested models yet"):
        windtune.compare("early", "sphere", models=True)


def test_a_model_that_leaks_is_marked_in_every_file(data):
    comparison = ModelComparison({"a": invented(data), "b": invented(data, 1, leaks=True)}, None)
    tables.write_files(Path(), comparison.files())
    assert comparison.summary()["leaks"]
    assert pd.read_csv("models.csv")["leaks"].all()
    for name in ("models.tex", "models.html", "models.json"):
        assert "These scores leak" in Path(name).read_text()
        assert "b: mine:network (leaks)" in Path(name).read_text()


def test_the_users_model_is_named_and_comes_first(data, capsys):
    evaluation = invented(data).evaluation
    error = evaluation.test["network"]["rmse"]
    answer = forecast_findings.network_answer(data.panel, evaluation)
    assert answer.startswith(f"On the test period the RMSE of mine:network is {error:.4g}")
    assert "not statistically significant" in answer.partition("ridge")[2]
    printing.scores("test period", evaluation.test, evaluation.network_label)
    rows = [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:3]]
    assert rows == ["mine:network", "forecaster"]


def test_a_rival_with_gaps_is_compared_with_our_forecast_of_the_same_values(data):
    evaluation = invented(data).evaluation
    ours, theirs = (evaluation.test[name]["rmse"] for name in ("beside", "vendor"))
    expected = f"it is {ours:.4g}, {ours / theirs - 1:.1%} above that of vendor ({theirs:.4g})."
    assert forecast_findings.answer(data.panel, evaluation).endswith(expected)


def test_with_quantiles_the_summary_says_that_the_tuned_metric_lost(data):
    evaluation = invented(data).evaluation
    assert forecast_findings.tuned_metric(data.panel, evaluation, "rmse") == []
    evaluation.levels = [0.1, 0.9]
    (sentence,) = forecast_findings.tuned_metric(data.panel, evaluation, "rmse")
    assert f"{evaluation.test['ridge']['rmse']:.4g} for ridge" in sentence
    assert sentence.endswith("By that metric it lost to vendor.")


@pytest.mark.parametrize(("member", "sentences"), [("ridge", 0), ("network_2", 1)])
def test_networks_get_credit_only_in_a_blend_that_has_one(data, member, sentences):
    evaluation = invented(data).evaluation
    evaluation.members[0].name = member
    evaluation.controls = {"without_networks": {"rmse": 99.0}}
    assert len(forecast_findings.gains(evaluation)) == sentences


def test_a_fleets_total_has_a_fan_chart_with_the_sum_of_the_vendors_forecasts():
    frame = pd.concat([turbine().assign(farm="a"), (2 * turbine()).assign(farm="b")])
    fleet = prepared(frame, horizon=3, series="all")
    evaluation = invented(fleet).evaluation
    sums = evaluation.truth[::2] + evaluation.truth[1::2]
    evaluation.total = IntervalForecast(forecast=Forecast(sums + 1), lower=sums, upper=sums + 2)
    evaluation.level = 0.8
    evaluation.test_by_series = dict.fromkeys("ab", evaluation.test)
    title, figure = next(iter(fan_figures.fans(fleet, evaluation).items()))
    first = {trace.name: list(trace.y[:3]) for trace in figure.data}
    assert title == "total"
    assert first["measured"] == approx(sums[0])
    assert first["forecast"] == approx(sums[0] + 1)
    assert first["vendor"] == approx(evaluation.forecast_of("vendor").point[:2].sum(axis=0))
