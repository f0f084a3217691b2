"""No password is stored with what a trial prints or raises."""

from pathlib import Path

import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from windtune.service.database import urls
from windtune.service.workers.error_text import storable

URL = urls.parse("postgresql://wind:in-the-url@db/wind")


@pytest.fixture(autouse=True)
def _secrets(_in_an_empty_folder, monkeypatch):
    Path("pgpass").write_text("db:5432:*:wind:in\\:the-file\n")
    Path("services").write_text("[wind]\npassword=in-a-service\n")
    monkeypatch.setenv("PGPASSFILE", "pgpass")
    monkeypatch.setenv("PGSERVICEFILE", "services")
    monkeypatch.setenv("WINDTUNE_DASHBOARD_PASSWORD", "back\\slash 7391")
    monkeypatch.setenv("VENDOR_API_KEY", "of-a-vendor")
    monkeypatch.setenv("TOKENIZERS_PARALLELISM", "false")


@pytest.mark.parametrize(
    ("printed", "stored"),
    [
        ("in-the-url, in:the-file, in-a-service, of-a-vendor", "***, ***, ***, ***"),
        (repr("back\\slash 7391"), "'***'"),
        ("mysql://me:unknown@host/db", "mysql://me:***@host/db"),
        ("POSTGRES_PASSWORD=unknown\nnext line", "POSTGRES_PASSWORD=***\nnext line"),
        ("{'password': 'not known', 'user': 'me'}", "{'password': ***, 'user': 'me'}"),
        (
            "Wrong password: try again. tokens=5, false",
            "Wrong password: try again. tokens=5, false",
        ),
    ],
)
def test_a_secret_is_found_by_its_value_or_its_name(printed, stored):
    assert storable(printed, URL) == stored


def test_shortening_a_long_output_leaves_no_half_of_a_password():
    def chatty(trial):
        print("." * 1994 + "of-a-vendor" + "." * 50_000 + "of-a-vendor" + "." * 7993)
        return 1

    windtune.submit(objective="sphere", search={"trials": 1})
    InlineWorker().finish(chatty)
    output = windtune.trial("sphere/auto/0", 0)["output"]
    assert output.count("***") == 2 and "of-a" not in output and "endor" not in output
