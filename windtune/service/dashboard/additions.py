"""What windtune adds to optuna-dashboard's page and to its answers."""

import json
import re
import shlex
from collections.abc import Callable, Iterable
from importlib import resources
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from windtune.service.studies.dashboard_app import DashboardApp

_FILES = {"/windtune/page.css": "text/css", "/windtune/page.js": "text/javascript"}
_READ_ONLY = "This dashboard is read-only, so every change fails."


def with_additions(app: DashboardApp, *, read_only: bool) -> WSGIApplication:
    """``app`` with page.css and page.js, a notice if it is read-only, and hints on models."""

    def extend_page(html: bytes) -> bytes:
        extra = f"""<link rel="stylesheet" href="/windtune/page.css">
            <div id="windtune-notice" role="status" data-generation="{app.generation}"
            >{_READ_ONLY if read_only else ""}</div><script src="/windtune/page.js"></script>"""
        return html.replace(b"</body>", f"{extra}</body>".encode())

    def application(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        path = request["PATH_INFO"]
        if request["REQUEST_METHOD"] != "GET":
            return app(request, respond)
        if path in _FILES:
            respond("200 OK", [("Content-Type", _FILES[path])])
            return [resources.files(__package__).joinpath(path.rpartition("/")[2]).read_bytes()]
        if path == "/api/windtune/generation":
            respond("200 OK", [("Content-Type", "application/json"), ("Cache-Control", "no-store")])
            return [json.dumps({"generation": app.generation}).encode()]
        if re.fullmatch(r"/dashboard(/.*)?", path):
            return _rewritten(app, request, respond, extend_page)
        if re.fullmatch(r"/api/studies/\d+/?", path):
            return _rewritten(app, request, respond, _with_model_hints)
        return app(request, respond)

    return application


def _rewritten(
    app: WSGIApplication,
    request: WSGIEnvironment,
    respond: StartResponse,
    change: Callable[[bytes], bytes],
) -> list[bytes]:
    """The app's answer, with ``change`` applied to its body if it succeeded."""
    started: list[Any] = []

    def note_start(status: str, headers: list[tuple[str, str]], *_: object) -> Any:
        started[:] = status, headers

    # What the browser has cached may have other additions, so it gets the whole answer each time.
    whole = {k: v for k, v in request.items() if not k.startswith(("HTTP_IF_", "HTTP_RANGE"))}
    pieces = app(whole, note_start)
    try:
        body = b"".join(pieces)
    finally:
        getattr(pieces, "close", lambda: None)()
    status, headers = started
    kept = [(name, value) for name, value in headers if name.lower() != "content-length"]
    respond(status, [*kept, ("Cache-Control", "no-store")])
    return [change(body) if status.startswith("200") else body]


def _with_model_hints(answer: bytes) -> bytes:
    """Show with each trial of a network that has no model how to get one. Nothing is stored."""
    study = json.loads(answer)
    keys = {attribute["key"] for attribute in study["user_attrs"]}
    has_own_objective = study.get("objective_names") == ["value"]
    if "experiment" not in keys or "learner" in keys or has_own_objective:
        return answer
    for trial in study["trials"]:
        if trial["state"] in ("Complete", "Pruned") and not trial["artifacts"]:
            command = f"windtune trial {shlex.quote(study['name'])} {trial['number']} --out DIR"
            hint = f"is kept only for the best trials. To train it again: {command}"
            trial["user_attrs"].append({"key": "model", "value": hint})
    return json.dumps(study).encode()
