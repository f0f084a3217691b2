import dataclasses
from statistics import NormalDist

import numpy as np
import pytest

from tests.support.series import fleet, prepared, turbine
from windtune.forecaster.serving.dependence import whole_fleets
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.quantiles import ANCHORS, Forecast, normal_scores
from windtune.models.scaling import TargetScale

ROWS = 40_000
Z80 = NormalDist().inv_cdf(0.9)
UNBOUNDED = TargetScale(mean=[0], offset=[0], scale=[1], low=[-np.inf], high=[np.inf])


def panel_of(target, **options):
    """An hourly panel whose target is given, with a first row to issue from."""
    panel = prepared(turbine(100)[["power"]], **{"horizon": 1, **options}).panel
    target = np.append(0.0, target)[None]
    time = panel.time[0] + 3600 * np.arange(target.size)
    return dataclasses.replace(panel, time=time, target=target, values=target[..., None])


def finished(forecast, panel, *, level=0.8, calibrated_on=slice(None), adapt_from=None):
    cases = panel.complete_cases
    levels = [] if forecast.quantiles is None else [0.1, 0.9]
    intervals = Intervals.fit(
        forecast[calibrated_on], panel, cases[calibrated_on], UNBOUNDED, level=level, levels=levels
    )
    intervals = Intervals.model_validate_json(intervals.model_dump_json())
    if adapt_from is not None:
        intervals = intervals.model_copy(update={"fitted_until": int(panel.time[adapt_from])})
    return intervals.around(forecast, panel, intervals.recent(panel, cases, 1), UNBOUNDED)


def noise(rows=ROWS):
    return np.random.default_rng(0).normal(size=rows)


def zeros(rows=ROWS):
    return Forecast(np.zeros((rows, 1)))


def test_few_residuals_give_the_order_statistics_that_cover_a_new_value():
    # A twentieth value falls between the 2nd and the 18th of 19 with probability 16 / 20.
    result = finished(zeros(19), panel_of(np.arange(-9.0, 10.0)))
    assert (set(result.lower.flat), set(result.upper.flat)) == ({-8}, {8})


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_normal_errors_give_normal_quantiles(level):
    result = finished(zeros(), panel_of(3 * noise()), level=level)
    expected = 3 * NormalDist().inv_cdf((1 + level) / 2)
    assert [-result.lower.mean(), result.upper.mean()] == pytest.approx([expected] * 2, rel=0.03)


def test_the_width_follows_the_size_of_the_forecast():
    point = np.linspace(0, 100, ROWS)
    spread = np.where((point > 25) & (point < 75), 10.0, 1.0)
    result = finished(Forecast(point[:, None]), panel_of(point + spread * noise()))
    np.testing.assert_allclose((result.upper - result.lower)[:, 0], 2 * Z80 * spread, rtol=0.12)


def test_the_width_follows_how_much_the_target_has_lately_moved():
    spread = np.tile(np.repeat([1.0, 20.0], 2000), 10)
    result = finished(zeros(), panel_of(spread * noise()))
    width = (result.upper - result.lower)[:, 0]
    assert np.median(width[spread > 1]) / np.median(width[spread == 1]) == pytest.approx(
        20, rel=0.1
    )


def test_the_interval_holds_the_forecast_even_if_every_error_has_one_sign():
    result = finished(zeros(), panel_of(10 + noise()))
    assert not result.lower.any()
    assert result.upper.mean() == pytest.approx(10 + Z80, rel=0.01)


def standard_normal(rows):
    return Forecast(np.zeros((rows, 1)), np.tile(normal_scores(ANCHORS), (rows, 1, 1)))


def test_quantiles_that_are_too_narrow_are_stretched():
    result = finished(standard_normal(ROWS), panel_of(1.5 * noise()))
    assert result.forecast.at([0.05, 0.7])[0, 0] == pytest.approx([-2.467, 0.787], rel=0.02)


def test_tying_quantiles_to_the_median_does_not_lift_those_that_are_at_rest():
    panel = panel_of(np.ones(3))
    quantiles = np.tile(np.maximum(100 + 100 * normal_scores(ANCHORS), 0), (3, 1, 1))
    forecast = Forecast(np.full((3, 1), 130.0), quantiles)
    intervals = Intervals(level=0.98, median=True)
    from_zero = UNBOUNDED.model_copy(update={"low": np.zeros(1)})
    result = intervals.around(
        forecast, panel, intervals.recent(panel, panel.complete_cases, 1), from_zero
    )
    assert result.forecast.at([0.5])[0, 0] == pytest.approx(130)
    assert not result.lower.any()


def test_intervals_adapt_to_errors_that_have_doubled():
    truth = noise(8000) * np.repeat([1, 2], 4000)
    forecast, panel = standard_normal(8000), panel_of(truth)
    stored, adapted = (
        finished(forecast, panel, calibrated_on=slice(3000), adapt_from=row) for row in (None, 3000)
    )
    later = np.where(np.arange(8000) > 4800, truth, np.nan)[:, None]
    assert stored.coverage(later) == pytest.approx(2 * NormalDist().cdf(Z80 / 2) - 1, abs=0.02)
    assert adapted.coverage(later) == pytest.approx(0.78, abs=0.02)


def test_an_error_counts_only_once_its_target_is_measured():
    truth, origin = noise(2000), 24 * 70
    widths = []
    for target in (truth, np.where(np.arange(2000) < origin, truth, 50)):
        panel = panel_of(target, horizon=48)
        cases = panel.complete_cases
        quantiles = np.tile(normal_scores(ANCHORS), (len(cases), 48, 1))
        forecast = Forecast(np.zeros(cases.mask.shape), quantiles)
        intervals = Intervals(level=0.8, levels=[0.5], fitted_until=int(panel.time[0]))
        recent = intervals.recent(panel, cases, 1)
        widths.append(intervals.around(forecast, panel, recent, UNBOUNDED).upper)
    np.testing.assert_array_equal(widths[0][: origin + 1], widths[1][: origin + 1])
    assert (widths[1][-1] > 2 * widths[0][-1]).all()


def test_errors_that_the_correction_for_drift_removes_do_not_widen_the_interval():
    panel = panel_of(1.2 * (20 + noise(4000)))
    forecast = Forecast(np.full((4000, 1), 20.0), 20 + standard_normal(4000).quantiles)
    intervals = Intervals(level=0.8, drift=True, fitted_until=int(panel.time[0]))
    result = intervals.around(
        forecast, panel, intervals.recent(panel, panel.complete_cases, 1), UNBOUNDED
    )
    assert (result.upper - result.lower)[1000:].mean() == pytest.approx(2 * 1.2 * Z80, rel=0.06)


def total_of(errors, *, quantiles, adapts=True):
    """The total of three series that are forecast as 0, calibrated on the first 2,000 rows."""
    panel = prepared(fleet(days=10)[0][["time", "farm", "power"]], series="all", horizon=1).panel
    target = np.pad(errors, [(0, 0), (1, 0)])
    time = panel.time[0] + 3600 * np.arange(target.shape[1])
    panel = dataclasses.replace(panel, time=time, target=target, values=target[..., None])
    cases = panel.complete_cases
    scale = TargetScale(**{name: np.repeat(value, 3) for name, value in UNBOUNDED})
    forecast, early = (standard_normal if quantiles else zeros)(len(cases)), cases.origins < 2000
    intervals = Intervals.fit(forecast[early], panel, cases[early], scale, level=0.8, levels=[])
    intervals = intervals.model_copy(update={"total": adapts, "fitted_until": int(time[2000])})
    result = intervals.around(forecast, panel, intervals.recent(panel, cases, 1), scale)
    return intervals.dependence.total(result, whole_fleets(cases, 3), np.arange(3), 0.8)


@pytest.mark.parametrize("quantiles", [True, False])
@pytest.mark.parametrize("growth", [1, 2])
def test_the_total_adapts_when_its_series_stop_erring_together(quantiles, growth):
    own, shared = noise(18_000).reshape(3, -1), np.random.default_rng(1).normal(size=6000)
    errors = np.where(np.arange(6000) < 2000, 0.6 * own + 0.8 * shared, growth * own)
    later = errors.sum(axis=0)[3000:, None]
    adapted, stored = (total_of(errors, quantiles=quantiles, adapts=on) for on in (True, False))
    assert stored[3000:].coverage(later) > 0.9
    assert adapted[3000:].coverage(later) == pytest.approx(0.8, abs=0.025)


def test_the_total_adapts_only_to_what_was_measured_by_then():
    errors, origin = noise(9000).reshape(3, -1), 24 * 100
    changed = np.where(np.arange(3000) < origin, errors, errors[0])
    before, after = (total_of(each, quantiles=True).upper for each in (errors, changed))
    np.testing.assert_array_equal(before[: origin + 1], after[: origin + 1])
    assert after[-1] > 1.3 * before[-1]
