"""The dashboard behind a proxy, on a database that it must not change, and through an outage."""

import base64
import contextlib
import http.client
import json
import sqlite3
import ssl
import subprocess
import threading
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.link import Link
from tests.support.manual import example
from tests.support.postgres import free_port, is_listening
from tests.support.processes import answer, started, system_program, until
from windtune import InputError


@contextlib.contextmanager
def nginx(dashboard_port):
    """The manual's proxy, with a certificate of its own. Yields its port."""
    program, port, here = system_program("nginx"), free_port(), Path.cwd()
    certificate = "req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout key -out cert"
    subprocess.run([system_program("openssl"), *certificate.split()], capture_output=True)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    Path("nginx.conf").write_text(
        f"""daemon off; master_process off; pid nginx.pid; events {{}}
        http {{ access_log off; {"".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            server {{ listen 127.0.0.1:{port} ssl; ssl_certificate cert; ssl_certificate_key key;
                {example("proxy_pass").replace("8080", str(dashboard_port))} }} }}"""
    )
    process = subprocess.Popen([program, "-p", here, "-e", "stderr", "-c", here / "nginx.conf"])
    try:
        until(lambda: is_listening(port) and is_listening(dashboard_port))
        yield port
    finally:
        process.kill()
        process.wait()


def test_the_dashboard_works_behind_the_manuals_tls_proxy():
    windtune.submit(objective="sphere")
    flags = "--port", (inner := free_port()), "--trusted-proxy", "127.0.0.1"
    with started("dashboard", *flags, WINDTUNE_DASHBOARD_PASSWORD="open"), nginx(inner) as port:
        site, trust = f"https://localhost:{port}", ssl.create_default_context(cafile="cert")

        def ask(method, path, body=None, origin=site):
            link = http.client.HTTPSConnection("localhost", port, context=trust)
            login = f"Basic {base64.b64encode(b'me:open').decode()}"
            headers = {"Authorization": login, "Origin": origin, "Content-Type": "application/json"}
            link.request(method, path, body and json.dumps(body), headers)
            return link.getresponse()

        assert ask("GET", "/").getheader("Location") == f"{site}/dashboard"
        note = {"body": "a note", "version": 2}
        assert ask("PUT", "/api/studies/1/note", note, "https://elsewhere.example").status == 403
        assert ask("PUT", "/api/studies/1/note", note).status == 204
        assert json.load(ask("GET", "/api/studies/1"))["note"] == note


def test_a_trusted_proxy_needs_an_address_and_the_password(monkeypatch):
    monkeypatch.delenv("WINDTUNE_DASHBOARD_PASSWORD", raising=False)
    with pytest.raises(InputError, match="WINDTUNE_DASHBOARD_PASSWORD"):
        windtune.dashboard(trusted_proxy="127.0.0.1")
    with pytest.raises(InputError, match="IP address"):
        windtune.dashboard(trusted_proxy="proxy.example")


def test_a_read_only_dashboard_changes_nothing_and_ends_on_sigterm_while_in_use():
    def contents():
        with contextlib.closing(sqlite3.connect("windtune.db")) as connection:
            return list(connection.iterdump())

    def browse():
        with contextlib.suppress(http.client.HTTPException):
            while answer(port, **{f"X-Field-{n}": "1" for n in range(2000)}):
                pass

    optuna.create_study(storage="sqlite:///windtune.db")
    before = contents()
    with started("dashboard", "--read-only", "--port", port := free_port()) as dashboard:
        assert until(lambda: answer(port)) == 200
        assert answer(port, "/api/studies/1", "DELETE") == 403
        assert answer(port, Host="elsewhere.example") == 403
        threading.Thread(target=browse, daemon=True).start()
        assert answer(port, "/api/studies/1") == 200
        dashboard.terminate()
        assert dashboard.wait(60) == 143
    assert contents() == before


def test_the_dashboard_outlasts_an_outage_without_a_traceback(postgres):
    windtune.submit(objective="sphere", storage=(url := postgres.new_database()))
    with Link(postgres.port) as link:
        flags = "--port", (port := free_port()), "--storage", postgres.through(link.port, url)
        with started("dashboard", *flags, log="log"):
            assert until(lambda: answer(port)) == 200
            link.cut()
            assert answer(port) == 503
            link.mend()
            assert answer(port) == 200
    assert "Traceback" not in Path("log").read_text()
