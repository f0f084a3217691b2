"""Nothing from the future reaches a forecast, and nothing made up is scored."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.series import prepared, turbine
from windtune.data.config import DataConfig
from windtune.data.fitting import prepare

FILLS = ["last", "neighbours", "knn"]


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
        options["weather"] = {"known_ahead": join == "runs"}

    def dataset(frame, weather):
        return prepare(DataConfig.parse({"target": "power", **options}), frame, weather)

    before = dataset(frame, weather)
    for origin in rng.integers(0.65 * len(before.time), len(before.time) - 2, 3):
        t = before.stamps([origin])[0]
        changed = (
            weather
            if join is None
            else weather.assign(
                **{weather.columns[-1]: weather.iloc[:, -1] + 9.0 * (weather.index > t)}
            )
        )
        after = dataset(pd.concat([frame[:t], other[other.index > t]]), changed)
        at = np.array([origin])
        np.testing.assert_array_equal(after.windows(at, lookback), before.windows(at, lookback))
        assert after.last[origin] == before.last[origin]


def test_neighbours_are_used_once_the_gap_has_closed():
    frame = turbine(100)
    frame.iloc[80, 0] = np.nan
    data, power = prepared(frame, fill="neighbours"), frame["power"].to_numpy()
    seen = data.windows(np.array([80, 81]), 2)[:, :, 0] * data.target_scale + data.target_offset
    assert [seen[0, 1], seen[1, 0]] == pytest.approx(
        [power[79], (power[79] + power[81]) / 2], rel=1e-5
    )


@pytest.mark.parametrize("fill", FILLS)
def test_a_filled_value_is_never_truth(fill):
    frame = holed(turbine(), np.random.default_rng(0))
    data = prepared(frame, fill=fill)
    origins = np.concatenate([data.train, data.validation, data.test])
    measured = frame["power"].to_numpy()[origins[:, None] + [1, 2]]
    assert np.isfinite(measured).all()
    np.testing.assert_array_equal(data.truth(origins), measured)


def test_no_window_passes_over_a_gap_as_if_the_rows_were_adjacent():
    frame = turbine(200)
    data = prepared(frame.drop(frame.index[50:60]), fill_limit=2)
    missing = data.windows(np.array([61]), 14)[0, :, -1]
    assert missing.tolist() == [0] * 4 + [1] * 8 + [0] * 2
    assert not set(range(48, 60)) & set(data.train)


def test_a_known_ahead_copy_of_the_target_draws_a_warning():
    frame = turbine()
    assert not prepared(frame, known_ahead="nwp").warnings
    (warning,) = prepared(
        frame.assign(plan=frame["power"] / 1000 + 0.001), known_ahead="plan"
    ).warnings
    assert "'plan' all but equals the target" in warning
