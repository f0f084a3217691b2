import pytest

from tests.support.fitting import fitted
from tests.support.mornings import MEASURED, SITE, SMALL


@pytest.fixture(scope="session")
def bidder():
    """A day-ahead forecaster that is fitted to the data up to March."""
    options = {"issue_at": "09:00", "delivery": "next-day", "rivals": ["vendor"]}
    known_ahead = ["forecast_wind_speed", "vendor"]
    return fitted(SITE[:"2022-04-10"], known_ahead=known_ahead, **options, **SMALL).forecaster


@pytest.fixture(scope="session")
def hourly():
    """Two hours ahead, from measurements alone."""
    return fitted(SITE[MEASURED][:"2022-04-10"], **SMALL).forecaster
