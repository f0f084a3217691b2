"""What windtune adds to optuna-dashboard: its own pages, and more in the standard answers."""

import datetime
import json
import mimetypes
import re
import shlex
from collections.abc import Callable, Iterable
from importlib import resources
from typing import Any
from urllib.parse import parse_qsl
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from windtune.service.dashboard import live, login
from windtune.service.database import schema
from windtune.service.database.connection import Database
from windtune.service.database.transaction import Transaction
from windtune.service.experiments import status
from windtune.service.studies import optuna_studies, trial_queries
from windtune.service.studies.dashboard_app import DashboardApp
from windtune.service.workers import printed_output

_FILES = ("/windtune/page.css", "/windtune/page.js", "/windtune/live.css")
_READ_ONLY = "This dashboard is read-only, so every change fails."
# The report's scripts are inline. In a sandbox they run without the visitor's login.
_REPORT_POLICY = "sandbox allow-scripts allow-downloads"


def with_additions(
    app: DashboardApp, db: Database, report_page: Callable[[str], str], *, read_only: bool
) -> WSGIApplication:
    """``app`` with the live page and the reports, and with its own pages and trials extended.

    Args:
        report_page: Makes the HTML of the report of the experiment with that name.
    """
    # A read-only dashboard neither makes nor upgrades windtune's tables.
    has_experiments = db.read(schema.is_current)

    def extend_page(html: bytes) -> bytes:
        extra = f"""<link rel="stylesheet" href="/windtune/page.css">
            <a id="windtune-home" href="/" {"" if has_experiments else "hidden"}>Experiments</a>
            <div id="windtune-notice" role="status" data-generation="{app.generation}"
            >{_READ_ONLY if read_only else ""}</div><script src="/windtune/page.js"></script>"""
        return html.replace(b"</body>", f"{extra}</body>".encode())

    def extend_study(answer: bytes) -> bytes:
        study = json.loads(answer)
        _add_time_zone(study)
        if has_experiments:
            db.read(lambda tx: _extend_trials(tx, study))
        return json.dumps(study).encode()

    def get(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        path = request["PATH_INFO"]
        if path == "/" and has_experiments:
            html = db.read(live.page).encode(errors="replace")
            return _answer(respond, "text/html", extend_page(html))
        if path == "/windtune/report" and has_experiments:
            name = dict(parse_qsl(request.get("QUERY_STRING", ""))).get("name", "")
            html = report_page(name).encode(errors="replace")
            return _answer(respond, "text/html", html, policy=_REPORT_POLICY)
        if path in _FILES:
            file = resources.files(__package__).joinpath(path.rpartition("/")[2])
            return _answer(respond, str(mimetypes.guess_type(path)[0]), file.read_bytes())
        if path == "/api/windtune/generation":
            body = json.dumps({"generation": app.generation}).encode()
            return _answer(respond, "application/json", body)
        if re.fullmatch(r"/dashboard(/.*)?", path):
            return _rewritten(app, request, respond, extend_page)
        if re.fullmatch(r"/api/studies/\d+/?", path):
            return _rewritten(app, request, respond, extend_study)
        return app(request, respond)

    def application(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        if request["REQUEST_METHOD"] == "GET":
            return get(request, respond)
        if renamed := re.fullmatch(r"/api/studies/(\d+)/rename/*", request["PATH_INFO"]):
            owner = db.read(lambda tx: optuna_studies.experiment_of(tx, int(renamed[1])))
            if owner is not None:
                reason = f"A new name would take this study out of the experiment {owner!r}."
                return login.refuse(respond, "403 Forbidden", reason)
        return app(request, respond)

    return application


def _answer(
    respond: StartResponse, kind: str, body: bytes, policy: str = "default-src 'self'"
) -> list[bytes]:
    headers = [
        ("Content-Type", f"{kind}; charset=utf-8"),
        ("Content-Security-Policy", policy),
        ("Cache-Control", "no-store"),
    ]
    respond("200 OK", headers)
    return [body]


def _rewritten(
    app: WSGIApplication,
    request: WSGIEnvironment,
    respond: StartResponse,
    change: Callable[[bytes], bytes],
) -> list[bytes]:
    """The app's answer, with ``change`` applied to its body if it succeeded."""
    started: list[Any] = []

    def note_start(outcome: str, headers: list[tuple[str, str]], *_: object) -> Any:
        started[:] = outcome, headers

    # What the browser has cached may have other additions, so it gets the whole answer each time.
    whole = {k: v for k, v in request.items() if not k.startswith(("HTTP_IF_", "HTTP_RANGE"))}
    pieces = app(whole, note_start)
    try:
        body = b"".join(pieces)
    finally:
        getattr(pieces, "close", lambda: None)()
    outcome, headers = started
    kept = [(name, value) for name, value in headers if name.lower() != "content-length"]
    respond(outcome, [*kept, ("Cache-Control", "no-store")])
    return [change(body) if outcome.startswith("200") else body]


def _add_time_zone(study: dict[str, Any]) -> None:
    """Optuna gives the server's local times, which a browser would take for its own."""
    for trial in study["trials"]:
        for key in trial.keys() & {"datetime_start", "datetime_complete"}:
            trial[key] = datetime.datetime.fromisoformat(trial[key]).astimezone().isoformat()


def _extend_trials(tx: Transaction, study: dict[str, Any]) -> None:
    """Show what a trial printed, that its worker is gone, and how to get its model.

    Nothing of that is stored.
    """
    if not study["trials"]:
        return
    study_id = study["trials"][0]["study_id"]
    experiment = optuna_studies.experiment_of(tx, study_id)
    if experiment is None:
        return
    outputs = trial_queries.system_attribute(tx, study_id, printed_output.ATTRIBUTE)
    abandoned = status.abandoned_trials(tx, experiment)
    is_of_a_learner = any(attribute["key"] == "learner" for attribute in study["user_attrs"])
    trains_networks = not is_of_a_learner and study.get("objective_names") != ["value"]
    for trial in study["trials"]:
        added = {}
        if trial["trial_id"] in outputs:
            added["output"] = outputs[trial["trial_id"]]
        if trial["state"] == "Running" and trial["trial_id"] in abandoned:
            trial["state"] = "Waiting"
            added["worker"] = "has gone silent. The next worker runs this trial again."
        if trains_networks and trial["state"] in ("Complete", "Pruned") and not trial["artifacts"]:
            command = f"windtune trial {shlex.quote(study['name'])} {trial['number']} --out DIR"
            added["model"] = f"is kept only for the best trials. To train it again: {command}"
        trial["user_attrs"] += [{"key": key, "value": value} for key, value in added.items()]
