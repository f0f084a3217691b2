"""A server whose messages are in French, and in Latin-1, is understood as an English one is."""

import subprocess
import tempfile
import threading
from pathlib import Path

import pytest

import windtune
from tests.support.postgres import PASSWORD, Postgres
from tests.support.processes import system_program, until
from windtune.service.database.connection import Database
from windtune.service.database.errors import Unreachable

LOCALE = "fr_FR.ISO-8859-1"
pytestmark = pytest.mark.xdist_group("french")


@pytest.fixture(scope="module")
def french():
    if not list(Path("/usr/share/locale/fr/LC_MESSAGES").glob("postgres-*.mo")):
        pytest.skip("PostgreSQL's French messages are not installed.")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        make = [system_program("localedef"), "-i", "fr_FR", "-f", "ISO-8859-1"]
        if subprocess.run([*make, Path(folder, LOCALE)], capture_output=True).returncode:
            pytest.skip("The French locale cannot be made. Debian's package locales has it.")
        with Postgres(environment={"LOCPATH": folder, "LC_ALL": LOCALE}) as server:
            server.sql(f"ALTER SYSTEM SET lc_messages = '{LOCALE}'")
            server.stop()
            server.start()
            yield server


def test_a_refusal_is_shown_in_the_servers_own_words(french):
    limited = french.new_user(french.url(), "ALTER USER {user} CONNECTION LIMIT 0")
    for url, message in (
        (french.url().replace(PASSWORD, "wrong"), "échouée"),
        (french.url("missing"), "données"),
        (limited, "rôle"),
    ):
        with pytest.raises(windtune.InputError, match=message):
            windtune.status(storage=url)


@pytest.mark.parametrize("mode", ["fast", "immediate"])
def test_a_connection_that_a_restart_ended_is_made_again(french, mode):
    def restart_once(tx):
        if not db.outages:
            french.stop(mode)
            french.start()
        return tx.value("SELECT 1")

    with Database(french.url(), as_found=True, patient=True) as db:
        assert (db.write(restart_once), db.outages > 0) == (1, True)


def test_a_server_that_is_shutting_down_is_waited_for(french):
    def refusal():
        try:
            Database(french.url(), as_found=True).disconnect()
        except Unreachable as error:
            return str(error)

    with Database(french.url(), as_found=True):  # a smart shutdown waits for this connection
        (stopping := threading.Thread(target=french.stop, args=["smart"])).start()
        assert "s'arrête" in until(refusal)
    stopping.join()
    french.start()
