"""The dashboard behind a proxy, on a database that it must not change, and through an outage."""

import base64
import contextlib
import http.client
import json
import re
import shutil
import sqlite3
import ssl
import subprocess
import threading
from pathlib import Path

import optuna
import pytest

import windtune
from tests.support.browser import browser_page
from tests.support.inline_worker import InlineWorker
from tests.support.link import Link
from tests.support.manual import example
from tests.support.objectives import quick
from tests.support.postgres import PASSWORD, free_port, is_listening
from tests.support.processes import answer, dashboard_token, started, system_program, until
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

        assert b"0 of 40 trials" in ask("GET", "/").read()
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
    with started("dashboard", "--read-only", "--port", port := free_port(), log="log") as dashboard:
        token = dashboard_token("log")
        assert answer(port, "/api/studies/1", "DELETE", password=token) == 403
        threading.Thread(target=browse, daemon=True).start()
        assert answer(port, "/api/studies/1", password=token) == 200
        dashboard.terminate()
        assert dashboard.wait(60) == 143
    assert contents() == before


def test_nothing_is_read_or_changed_without_the_printed_token():
    windtune.submit(objective="sphere")
    with started("dashboard", "--port", port := free_port(), log="log"):
        token = dashboard_token("log")
        for path in ("/", "/api/studies", "/csv/1", "/api/studies?token=", "/?token=%C3%A9"):
            assert answer(port, path) == 401
        assert answer(port, "/api/studies/1", "DELETE", password="wrong") == 401
        assert answer(port, Cookie=f"windtune-{port}=wrong") == 401
        cookies = f'odd={{"a": 1}}; windtune-{port}={token}'
        assert answer(port, Cookie=cookies) == answer(port, f"/api/studies?token={token}") == 200
        from_another_port = {"Cookie": cookies, "Origin": "http://127.0.0.1:1"}
        assert answer(port, "/api/studies/1", "DELETE", **from_another_port) == 403
    assert len(windtune.query("studies")) == 1


def test_a_dashboard_in_the_wrong_folder_makes_no_database():
    with pytest.raises(InputError, match=r"There is no database at .*windtune\.db\. Name it"):
        windtune.dashboard()
    assert list(Path().iterdir()) == []


@contextlib.contextmanager
def opened(path, *flags):
    """A page of a dashboard in a browser. Its server must print no traceback."""
    port = free_port()
    with started("dashboard", "--port", port, *flags, log="log"), browser_page() as (page, _):
        page.goto(f"http://127.0.0.1:{port}/?token={dashboard_token('log')}")
        assert page.url == f"http://127.0.0.1:{port}/"
        if path:
            page.goto(f"http://127.0.0.1:{port}/dashboard{path}")
        yield page
    assert "Traceback" not in Path("log").read_text()


def search(objective, storage=None):
    windtune.submit(objective="sphere", storage=storage, search={"samplers": "random", "trials": 3})
    InlineWorker(storage).finish(objective)


def claim(worker, silent_for):
    """Claim a trial, and date the worker's last heartbeat. A negative time keeps it alive."""
    claimed = worker.claim()
    sql = "UPDATE wt_leases SET heartbeat = heartbeat - :seconds WHERE id = :id"
    worker.db.write(lambda tx: tx.run(sql, seconds=silent_for, id=worker.identity.id))
    return claimed


def test_the_live_page_follows_a_search_at_a_phones_width():
    def objective(trial):
        if trial.study.study_name == "sphere/random/0":
            raise ValueError("<b>no</b>")
        return 5 - trial.number if "tpe" in trial.study.study_name else 9

    windtune.submit(objective="ackley", name="<i>a & b</i> #1")
    windtune.submit(objective="sphere", search={"samplers": "random,sa,tpe", "trials": 2})
    with opened("") as page:
        page.set_viewport_size({"width": 360, "height": 700})
        sphere = page.locator("section", has_text="sphere")
        assert "0 of 6 trials" in sphere.inner_text()
        assert "No worker is at work" in sphere.inner_text()
        worker = InlineWorker()
        for _ in range(5):
            worker.run(worker.claim(), objective)
        last = claim(worker, silent_for=-3600)
        sphere.get_by_text("alive").wait_for()
        assert "5 of 6 trials. About 0 s left" in sphere.inner_text()
        worker.run(last, objective)
        windtune.submit(objective="sphere", search={"samplers": "tpe", "trials": 3})
        claim(InlineWorker(), silent_for=60)
        sphere.get_by_text("silent for").wait_for()
        assert "gone silent: 1." in sphere.inner_text()
        rows = [row.split() for row in sphere.locator(".samplers tr").all_inner_texts()[1:]]
        assert [row[:5] for row in rows] == [
            ["tpe", "4", "2", "0", "0"],
            ["sa", "9", "2", "0", "0"],
            ["random", "–", "0", "0", "2"],
        ]
        assert "Trial 1 of sphere/random/0 failed: ValueError: <b>no</b>" in sphere.inner_text()
        assert sphere.evaluate("box => box.scrollWidth <= box.clientWidth")

        page.locator("section", has_text="a & b").get_by_text("Report").click()
        assert "<i>a & b</i> #1" in page.inner_text("h1")
        page.go_back()
        page.get_by_label("sphere/tpe/0").click()
        page.get_by_text("sphere/tpe/0").first.wait_for()
        page.get_by_role("link", name="Experiments").click()
        sphere.wait_for()


def test_trials_show_their_output_their_local_time_and_a_lost_worker():
    def objective(trial):
        print("a line of my own")
        trial.set_user_attr("metrics", {f"metric {number}": 1 / 3 for number in range(20)})
        return trial.suggest_float("x", 0, 1)

    search(objective)
    windtune.submit(objective="sphere", search={"samplers": "random", "trials": 5})
    claim(InlineWorker(), silent_for=60)
    claim(InlineWorker(), silent_for=-3600)
    start = windtune.query("trials")["started"][0].tz_convert("Asia/Tokyo")
    with opened("") as page:
        zone = page.context.new_cdp_session(page)
        zone.send("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Tokyo"})
        study = f"{page.url}dashboard/studies/1"
        page.goto(f"{study}/trials?numbers=0,4")
        page.wait_for_selector("text=a line of my own")
        assert f"{start:%H:%M:%S} GMT+0900" in page.inner_text("main")
        trials = page.request.get(study.replace("/dashboard/", "/api/")).json()["trials"]
        assert [trial["state"] for trial in trials[3:]] == ["Waiting", "Running"]

        page.get_by_role("button", name="Fail Trial").click()
        page.wait_for_selector("text=Successfully updated trial")
        assert windtune.query("trials")["state"][4] == "failed"
        page.goto(f"{study}/smartSelection")
        assert page.locator("tbody tr").first.bounding_box()["height"] < 100


def test_only_a_study_that_is_no_experiments_can_be_renamed():
    windtune.submit(objective="sphere")
    optuna.create_study(storage="sqlite:///windtune.db", study_name="plain")
    with started("dashboard", "--port", port := free_port(), log="log"):
        address = f"/api/studies/{{}}/rename?token={dashboard_token('log')}"
        for study_id, status in ((1, 403), (2, 201)):
            link = http.client.HTTPConnection("127.0.0.1", port)
            body = json.dumps({"study_name": "new"})
            link.request(
                "POST", address.format(study_id), body, {"Content-Type": "application/json"}
            )
            assert link.getresponse().status == status
    assert sorted(optuna.get_all_study_names("sqlite:///windtune.db")) == ["new", "sphere/auto/0"]


def test_a_trials_page_fits_and_says_how_to_get_a_model_and_that_it_is_read_only():
    shutil.copy(Path(__file__).parents[1] / "fixtures/v2-sqlite/windtune.db", ".")
    search(lambda trial: 1 / 0)
    with opened("/studies/1/trials?numbers=0,1", "--read-only") as page:
        page.wait_for_selector("text=model.keras")  # trial 0 has the one model that was kept
        assert "read-only" in page.inner_text("#windtune-notice")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        hints = re.findall("windtune trial .*", page.inner_text("main"))
        assert hints == ["windtune trial old/auto/0 1 --out DIR"]
        page.goto(page.url.replace("studies/1", "studies/3"))
        assert "last):\n  File" in page.get_by_text("traceback Traceback").first.inner_text()


def test_an_open_page_shows_the_study_that_gets_a_deleted_ones_id():
    search(lambda trial: trial.suggest_float("former", 0, 1))
    with opened("/studies/1/trials?numbers=0") as page:
        page.wait_for_selector("text=former")
        importances = page.url.replace("/dashboard/", "/api/").replace(
            "trials", "param_importances"
        )
        assert "former" in page.request.get(importances).text()
        windtune.delete("sphere")
        search(lambda trial: trial.suggest_float("latter", 0, 1))
        page.wait_for_selector("text=latter")
        assert "former" not in page.inner_text("main") + page.request.get(importances).text()


def test_an_open_page_names_an_outage_and_outlasts_it(postgres):
    search(quick, url := postgres.new_database())
    with (
        Link(postgres.port) as link,
        opened("/studies/1/trials", "--storage", postgres.through(link.port, url)) as page,
    ):
        page.wait_for_selector("text=3 Trials")
        link.cut()
        page.wait_for_selector("#windtune-notice >> text=does not answer")
        assert PASSWORD not in page.content()
        postgres.sql("UPDATE trial_params SET param_name = 'restored' WHERE param_name = 'x'", url)
        link.mend()
        page.wait_for_selector("text=restored")
        assert page.locator("#windtune-notice").is_hidden()
