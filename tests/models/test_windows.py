"""Nothing from the future reaches a forecast, and nothing made up is scored."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.series import prepared, turbine
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Inputs
from windtune.models.features.windows import windows_of

FILLS = ["last", "neighbours", "knn"]


def windows(data, origins, lookback):
    """With every input, and scalers that were fitted to the training period."""
    wanted = dict.fromkeys(["wind", "earlier_runs", "lead"], True)
    features = Features.fit(data.panel, data.split.train, Inputs.chosen(wanted, data.panel))
    cases = data.panel.cases(np.zeros(len(origins), int), np.array(origins))
    return windows_of(features, data.panel).gather(cases, lookback)


def holed(frame, rng):
    """Single cells go missing, and so do whole rows."""
    return frame.mask(rng.random(frame.shape) < 0.2).mask(
        pd.Series(rng.random(len(frame)) < 0.1, frame.index), axis=0
    )


@given(
    seed=st.integers(0, 1000),
    fill=st.sampled_from(FILLS),
    limit=st.integers(0, 4),
    step=st.sampled_from(["10min", "20min", "1h"]),
    join=st.sampled_from([None, "held", "runs"]),
    lookback=st.integers(1, 9),
    pca=st.sampled_from([None, 1]),
)
def test_nothing_after_t_changes_a_forecast_issued_at_t(
    seed, fill, limit, step, join, lookback, pca
):
    rng = np.random.default_rng(seed)
    frame = holed(turbine(600, seed, "20min"), rng)
    other = holed(turbine(600, seed + 1, "20min"), rng)
    issued = pd.date_range("2024-01-01", periods=100, freq="2h").repeat(5)
    weather = {
        None: None,
        "held": turbine(200, seed)[["nwp"]],
        "runs": pd.DataFrame({"lead": np.tile(np.arange(5), 100), "u": rng.random(500)}, issued),
    }[join]
    options = {"fill": fill, "fill_limit": limit, "step": step, "horizon": 1, "pca": pca}
    if join:
        options["weather_options"] = {"known_ahead": join == "runs"}
    if join == "runs":
        options["weather_options"]["delay"] = "0h"

    before = prepared(frame, weather, **options)
    for origin in rng.integers(0.65 * len(before.panel.time), len(before.panel.time) - 2, 3):
        t = before.panel.stamps([origin])[0]
        changed = (
            weather
            if join is None
            else weather.assign(
                **{weather.columns[-1]: weather.iloc[:, -1] + 9.0 * (weather.index > t)}
            )
        )
        after = prepared(pd.concat([frame[:t], other[other.index > t]]), changed, **options)
        np.testing.assert_array_equal(*(windows(d, [origin], lookback) for d in (after, before)))
        assert after.panel.last[0, origin] == before.panel.last[0, origin]


def test_neighbours_are_used_once_the_gap_has_closed():
    frame = turbine(100)
    frame.iloc[80, 0] = np.nan
    data, power = prepared(frame, fill="neighbours"), frame["power"].to_numpy()
    seen = windows(data, [80, 81], 2)[:, :, 0] * power[:60].std() + power[:60].mean()
    assert [seen[0, 1], seen[1, 0]] == pytest.approx(
        [power[79], (power[79] + power[81]) / 2], rel=1e-5
    )


@pytest.mark.parametrize("fill", FILLS)
def test_a_filled_value_is_never_truth(fill):
    frame = holed(turbine(), np.random.default_rng(0))
    data = prepared(frame, fill=fill)
    for cases in (data.split.train, data.split.validation, data.split.test):
        measured = frame["power"].to_numpy()[cases.origins[:, None] + [1, 2]]
        np.testing.assert_array_equal(cases.mask, np.isfinite(measured))
        np.testing.assert_array_equal(data.panel.truth(cases), measured)


def test_no_window_passes_over_a_gap_as_if_the_rows_were_adjacent():
    frame = turbine(200)
    data = prepared(frame.drop(frame.index[50:60]), fill_limit=2)
    missing = windows(data, [61], 14)[0, :, -2]
    assert missing.tolist() == [0] * 4 + [1] * 8 + [0] * 2
    assert not set(range(49, 60)) & set(data.split.train.origins)
