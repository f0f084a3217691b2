import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

from tests.support.series import prepared, turbine
from windtune import InputError, bundled_turbine
from windtune.data.building.to_panel import assemble
from windtune.data.findings import Findings
from windtune.data.loading import read_new_data
from windtune.io.columns import kind_of
from windtune.models.features import filling
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.windows import windows_of

nan = np.nan


def column(*values):
    return np.array(values, float)[:, None]


def seen(data, origin, leads):
    """The first known-ahead column at these leads, as the origin knew it."""
    return data.panel.known_ahead(0, np.array([origin]), np.array(leads))[:, 0]


def channels(data):
    """The scaled channels of each row, by name, with scalers fitted to the training period."""
    features = Features.fit(data.panel, data.split.train, Inputs())
    return pd.DataFrame(windows_of(features, data.panel).steps[1:], columns=features.names)


def test_the_bundled_turbine_gives_the_known_persistence_error():
    data = prepared(bundled_turbine(), horizon=6, partial_cases=False)
    panel, test = data.panel, data.split.test
    errors = panel.truth(test) - panel.last[0, test.origins, None]
    assert np.sqrt(np.mean(errors**2)) == approx(276.9, abs=0.1)
    assert bundled_turbine().stat().st_size < 2_000_000
    assert np.isnan(panel.target).any()


def test_fills_stop_at_their_limit():
    values = column(1, nan, 3, nan, nan, nan, 7)
    np.testing.assert_array_equal(filling.by_last_value(values, 2), column(1, 1, 3, 3, 3, nan, 7))
    np.testing.assert_array_equal(
        filling.by_neighbours(values, 2)[0], column(1, 2, 3, 3, 3, nan, 7)
    )


def test_knn_fills_from_similar_training_rows():
    x = np.random.default_rng(0).uniform(0, 10, 1500)
    values = np.column_stack([x, x**2])
    gappy = np.array([[5.0, 25], [3, nan], [5, 25], [8, nan]])
    assert filling.by_nearest_rows(gappy, 3, filling.choose_donors(values))[[1, 3], 1] == approx(
        [9, 64], abs=3
    )


def test_a_coarser_step_averages_up_to_its_stamp_and_on_the_circle():
    frame = turbine(300, step="30min").assign(wind_direction=np.tile([350.0, 20], 150))
    data = prepared(frame, step="1h")
    assert data.panel.stamps([1])[0] == frame.index[2]
    assert data.panel.target[0, 1] == approx(frame["power"].iloc[1:3].mean())
    assert data.panel.values[0, 1, 2] == approx(5)
    assert {"wind_direction sin", "wind_direction cos"} <= set(channels(data))


def test_a_finer_step_scores_only_measured_values():
    data = prepared(turbine(200), step="30min", horizon=1)
    assert set(data.panel.stamps(data.split.test.origins + 1).minute) == {0}
    with pytest.raises(InputError, match="horizon of 1"):
        prepared(turbine(200), step="30min")


def test_impossible_values_go_and_small_negative_power_stays():
    frame = turbine(200).assign(temperature=np.sin(np.arange(200)))
    frame.iloc[5] = [-4.0, -1.0, 10, 5, -273.2]
    np.testing.assert_allclose(prepared(frame).panel.values[0, 5], [-4, nan, 10, 5, nan], rtol=1e-6)


@pytest.mark.parametrize("method", ["zscore", "minmax", "zscore-max"])
def test_scaling_is_fitted_on_training_rows(method):
    frame = turbine(500)
    x, known = frame["power"].to_numpy(), frame["power"].to_numpy()[:300]
    z = (x - known.mean()) / known.std()
    expected = {
        "zscore": z,
        "minmax": (x - known.min()) / np.ptp(known),
        "zscore-max": z / np.abs(z[:300]).max(),
    }
    assert channels(prepared(frame, scaling=method))["power"].to_numpy() == approx(
        expected[method], abs=1e-5
    )


def test_pca_matches_scikit_learn():
    frame = turbine(500)
    data = prepared(frame, inputs=["wind_speed", "nwp"], pca=1)
    z = (
        StandardScaler()
        .fit(frame[["wind_speed", "nwp"]][:300])
        .transform(frame[["wind_speed", "nwp"]])
    )
    ours = channels(data)["past component 1"]
    assert abs(np.corrcoef(ours, PCA(1).fit(z[:300]).transform(z)[:, 0])[0, 1]) == approx(
        1, abs=1e-6
    )


def test_coarser_weather_is_held():
    frame = turbine(300, step="20min")[["power"]]
    weather = turbine(101)[["nwp"]]
    data = prepared(frame, weather)
    assert seen(data, 4, range(-2, 3)) == approx(
        weather["nwp"].iloc[[0, 1, 1, 1, 2]].tolist(), abs=1e-5
    )


def runs(frame):
    """Every six hours, twelve leads; the value tells the issue and the lead apart."""
    rows = [
        (t, lead, 100 * n + lead) for n, t in enumerate(frame.index[::6]) for lead in range(1, 13)
    ]
    return pd.DataFrame(rows, columns=["issued", "lead", "u"])


def test_each_forecast_sees_only_the_runs_issued_by_then():
    frame = turbine(120)[["power"]]
    data = prepared(
        frame,
        runs(frame).assign(u=lambda f: f["u"] * np.where(f.index % 12 == 11, -1, 1)),
        horizon=3,
    )
    assert seen(data, 11, range(4)) == approx([105, 106, 107, 108], abs=1e-2)
    assert seen(data, 12, range(4)) == approx([106, 201, 202, 203], abs=1e-2)


def test_columns_that_name_leads_are_not_known_ahead():
    frame = turbine(200)
    weather = pd.DataFrame(
        {"forecast 0-gust": frame["nwp"], "forecast 1-gust": frame["wind_speed"]}
    )
    panel = prepared(frame[["power"]], weather, weather_options={}).panel
    assert not panel.plan.column_indices("ahead")
    assert panel.values[0, 7:, 1] == approx(frame["nwp"].to_numpy()[:-7], abs=1e-5)


def test_splits_by_date_and_ordered_folds():
    data = prepared(turbine(480), split=["2024-01-13", "2024-01-17"], folds=3)
    assert str(data.panel.stamps(data.split.validation.origins + 1)[0]) == "2024-01-13 00:00:00"
    assert str(data.panel.stamps(data.split.validation.origins + 2)[-1]) == "2024-01-16 23:00:00"
    assert len(data.folds) == 3
    assert all(fold.train.last_row <= fold.validation.origins.min() for fold in data.folds)


def test_a_shuffled_split_is_marked():
    data = prepared(turbine(), shuffle=True)
    assert data.leaks
    assert data.split.test.origins.min() < data.split.train.origins.max()
    assert "LEAKS" in data.warnings[0] and "shuffled" in data.panel.plan.leaks[0]


def test_a_stray_stamp_builds_no_grid():
    frame = turbine(300).rename(index={pd.Timestamp("2024-01-02"): pd.Timestamp(0)})
    with pytest.raises(InputError, match=r"1970-01-01.*--start 2024-01-01"):
        prepared(frame)
    assert len(prepared(frame, start="2024-01-01").panel.time) == 300


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "powr"}, "Did you mean 'power'"),
        ({"target": "wind"}, "could be 'wind_speed' or 'wind_direction'"),
        ({"known_ahead": "power"}, "cannot be known ahead"),
        ({"split": [0.5, 0.2, 0.2]}, "add up to 1"),
        ({"split": ["2020-01-01", "2021-01-01"]}, "between 2024"),
        ({"step": "fast"}, "not a duration"),
        ({"step": "1s", "horizon": 1}, "The limit is"),
        ({"horizont": 1}, "Did you mean 'horizon'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        prepared(turbine(), **options)


@pytest.mark.parametrize("form", ["valid and lead", "two times", "timedelta", "epochs"])
def test_other_forms_of_forecast_runs_give_the_same_inputs(form):
    frame = turbine(120)[["power"]]
    table = runs(frame).assign(u=np.random.default_rng(0).random(240))
    issued, lead = table["issued"], pd.to_timedelta(table["lead"], "h")
    epoch = {"runtime": issued, "valid_time": issued + lead}
    other = {
        "valid and lead": {"valid_time": issued + lead, "lead": table["lead"]},
        "two times": {"time": issued, "valid_time": issued + lead},
        "timedelta": {"time": issued, "step": lead},
        "epochs": {name: t.dt.as_unit("s").astype(int) for name, t in epoch.items()},
    }[form]
    frame = frame.tz_localize("UTC")
    ours = prepared(frame, pd.DataFrame({**other, "u": table["u"]}))
    np.testing.assert_array_equal(ours.panel.runs.values, prepared(frame, table).panel.runs.values)


def test_runs_of_one_lead_are_not_seen_before_they_are_issued():
    frame = turbine(120)[["power"]]
    table = runs(frame).query("lead == 12").assign(u=np.cos(np.arange(20)))
    assert seen(prepared(frame, table), 20, range(3)) == approx([np.cos(1)] * 3, abs=1e-5)


def test_a_file_whose_step_changes_keeps_both_parts():
    later = turbine(600, step="15min").shift(freq="300h")
    frame = pd.concat([turbine(300), later])
    assert np.isnan(prepared(frame, step="1h").panel.target[0, 2:]).sum() == 0
    assert "--step" in prepared(frame).warnings[0]


def test_units_and_whole_words_outrank_abbreviations():
    frame = turbine(200).set_axis(
        ["WS01 Power (kW)", "Wind speed (cm/s)", "Direction (rad)", "x"], axis=1
    )
    frame.iloc[:, 1:3] *= [100, np.pi / 180]
    data = prepared(frame)
    assert not np.isnan(data.panel.values).any()
    assert data.panel.values[0, :, 2] == approx(np.degrees(frame.iloc[:, 2]), abs=1e-3)


def again(data, frame):
    plan = data.panel.plan
    return assemble(plan, read_new_data(plan, frame, None, {}, Findings(), needs_target=True)).panel


def test_new_data_keeps_the_codes_and_the_turbines_of_training():
    frame = turbine(200)[["power"]]
    frame.iloc[[50, -1], 0] = 9999
    assert again(prepared(frame), frame[-8:]).last[0, -1] == frame["power"].iloc[-2]
    farm = pd.concat([turbine(200).assign(unit=name) for name in "ABC"])
    with pytest.raises(InputError, match="sums 2 series, and summed 3"):
        again(prepared(farm, series="sum"), farm[:400])


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("Velocidad viento", "speed"),
        ("Vitesse du vent", "speed"),
        ("Velocità del vento", "speed"),
        ("Vindhastighed", "speed"),
        ("平均风速", "speed"),
        ("Dirección viento", "direction"),
        ("Vitesse ventilateur", "other"),
    ],
)
def test_wind_columns_are_known_in_other_languages(name, kind):
    assert kind_of(name, "", np.empty(0)) == kind
