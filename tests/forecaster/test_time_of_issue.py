"""Which time of issue, and so which delivery day, an unattended forecast takes."""

import time

import pandas as pd
import pytest

from tests.support.mornings import ISSUED, MEASURED, SITE, TOMORROW, morning
from tests.support.series import prepared
from windtune import InputError
from windtune.data.findings import Findings
from windtune.data.loading import read_new_data
from windtune.forecaster.serving.issuing import request

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.xdist_group("mornings"),
]


def test_empty_rows_that_lie_in_the_future_do_not_move_the_time_of_issue(hourly, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 300)
    table = hourly.predict(morning()[MEASURED][:"2022-04-20"], strict=True)
    assert set(table["issued"]) == {ISSUED}


@pytest.mark.parametrize("hours_late", [2, 13, 20])
def test_late_measurements_do_not_move_the_delivery_day(bidder, hours_late):
    table = bidder.predict(morning(ISSUED - pd.Timedelta(hours=hours_late)))
    assert table["time"].tolist() == TOMORROW.tolist()


@pytest.mark.parametrize("hours_late", [24, 40, 72])
def test_an_old_file_that_fits_several_delivery_days_is_refused(bidder, hours_late):
    with pytest.raises(InputError, match="--issued"):
        bidder.predict(morning(ISSUED - pd.Timedelta(hours=hours_late)))


@pytest.mark.parametrize("hours_late", [0, 24, 72])
@pytest.mark.parametrize("minutes_after", [-30, 5, 600])
def test_for_a_recent_file_the_clock_decides(bidder, monkeypatch, hours_late, minutes_after):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 60 * minutes_after)
    frame = morning(ISSUED - pd.Timedelta(hours=hours_late), forecast_until=SITE.index[-1])
    assert bidder.predict(frame)["time"].tolist() == TOMORROW.tolist()


@pytest.mark.parametrize("hours_off", [-8, 0, 8])
def test_stamps_without_a_zone_allow_for_a_machine_in_another_one(monkeypatch, hours_off):
    frame = SITE[MEASURED][:ISSUED].tz_localize(None)
    plan = prepared(frame, issue_at="09:00").panel.plan
    tables = read_new_data(plan, frame[:-30], None, {}, Findings(), needs_target=True)
    now = time.mktime(frame.index[-1].timetuple()) + 3600 * hours_off
    monkeypatch.setattr(time, "time", lambda: now)
    asked = request(plan, tables, None, Findings(), history=1, all_series=False)
    assert asked.assembled.panel.stamps(asked.cases.origins).tolist() == [frame.index[-1]]


def test_without_a_schedule_a_forecast_that_is_already_over_is_a_problem(hourly, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 3 * 86400)
    with pytest.raises(InputError, match="all of this forecast is over"):
        hourly.predict(SITE[MEASURED][:ISSUED], strict=True)


@pytest.mark.parametrize(("minutes_after", "days_back"), [(0, 0), (1439, 0), (-1, 1)])
def test_now_is_the_latest_scheduled_issue(bidder, monkeypatch, minutes_after, days_back):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 60 * minutes_after)
    table = bidder.predict(morning(ISSUED - pd.Timedelta("20D")), issued="now")
    assert set(table["issued"]) == {ISSUED - pd.Timedelta(days=days_back)}


def test_without_a_schedule_now_is_the_last_whole_step(hourly, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: ISSUED.timestamp() + 1800)
    assert set(hourly.predict(SITE[MEASURED], issued=["now"])["issued"]) == {ISSUED}
