"""optuna-dashboard on a windtune database, with the login and the read-only mode that it lacks."""

import base64
import hmac
import ipaddress
import json
import logging
import os
from collections.abc import Iterable
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import sqlalchemy

from windtune.errors import InputError
from windtune.service.database import urls
from windtune.service.database.blobs import ArtifactStore
from windtune.service.database.connection import Database, log

PASSWORD_VARIABLE = "WINDTUNE_DASHBOARD_PASSWORD"

_Refusal = tuple[str, str]
"""An HTTP status, and the reason that the page shows."""


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def _refusal(request: WSGIEnvironment, password: str | None, read_only: bool) -> _Refusal | None:
    host = request.get("HTTP_HOST", "")
    if password:
        try:
            given = base64.b64decode(request.get("HTTP_AUTHORIZATION", "").removeprefix("Basic "))
        except ValueError:
            given = b""
        if not hmac.compare_digest(given.partition(b":")[2], password.encode()):
            return "401 Unauthorized", "This dashboard needs its password."
    elif not is_loopback(urlsplit(f"//{host}").hostname):  # another site's name for 127.0.0.1
        return "403 Forbidden", "Without a password, open the dashboard as localhost."
    if request["REQUEST_METHOD"] in ("GET", "HEAD"):
        return None
    if read_only:
        return "403 Forbidden", "This dashboard is read-only."
    if urlsplit(request.get("HTTP_ORIGIN", f"//{host}")).netloc != host:
        return (
            "403 Forbidden",
            "Changes from other sites are refused. Behind a proxy, use --trusted-proxy.",
        )
    return None


def _outage(request: WSGIEnvironment, db: Database) -> _Refusal | None:
    """The database's fault in a sentence, where optuna-dashboard would print a traceback."""
    if request["PATH_INFO"].startswith("/api/"):
        try:
            db.read(lambda tx: tx.value("SELECT COUNT(*) FROM studies"))
        except InputError as fault:
            return "503 Service Unavailable", str(fault)
    return None


def _guarded(
    app: WSGIApplication, db: Database, *, password: str | None, read_only: bool
) -> WSGIApplication:
    def application(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        refused = _refusal(request, password, read_only) or _outage(request, db)
        if refused is None:
            return app(request, respond)
        headers = [
            ("Content-Type", "application/json"),
            ("WWW-Authenticate", 'Basic realm="windtune"'),
        ]
        respond(refused[0], headers)
        return [json.dumps({"reason": refused[1]}).encode()]

    return application


def _proxy_options(address: str | None) -> dict[str, str]:
    """What makes waitress believe this proxy, and no other sender of the same headers."""
    if address is None:
        return {}
    try:
        trusted = address if address == "*" else str(ipaddress.ip_address(address))
    except ValueError:
        raise InputError(
            f"--trusted-proxy takes the proxy's IP address, or * for any, and not {address!r}."
        ) from None
    headers = "x-forwarded-proto x-forwarded-host x-forwarded-port"
    return {"trusted_proxy": trusted, "trusted_proxy_headers": headers}


def serve(
    storage: str | None, *, host: str, port: int, read_only: bool, trusted_proxy: str | None
) -> None:
    """See `windtune.dashboard`."""
    password, proxy = os.environ.get(PASSWORD_VARIABLE), _proxy_options(trusted_proxy)
    if not password and (proxy or not is_loopback(host)):
        way = "it through the proxy" if proxy else host
        raise InputError(f"Others could reach {way}, so set a password in {PASSWORD_VARIABLE}.")
    import optuna_dashboard
    import waitress

    from windtune.service.studies import optuna_tables

    with Database(storage, create=not read_only, as_found=read_only) as db:
        if not db.read(lambda tx: sqlalchemy.inspect(tx.connection).has_table("version_info")):
            raise InputError(f"There are no studies in {urls.shown(db.url)}.")
        db.read(optuna_tables.check)
        app = optuna_dashboard.wsgi(db.with_optuna(lambda studies: studies), ArtifactStore(db))
        app = _guarded(app, db, password=password, read_only=read_only)
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        try:
            server = waitress.create_server(app, host=host, port=port, **proxy)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot listen on {host}:{port} ({error}). Try another --port."
            ) from None
        log.info(
            "The dashboard is at http://%s:%s/. Ctrl-C stops it.",
            host,
            getattr(server, "effective_port", port),
        )
        server.run()
