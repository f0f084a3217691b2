"""Serves the dashboard, with the login and the read-only mode that optuna-dashboard lacks."""

import base64
import hmac
import ipaddress
import json
import logging
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import sqlalchemy

from windtune.errors import InputError
from windtune.service.database import urls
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


def _outage(request: WSGIEnvironment, refresh: Callable[[], None]) -> _Refusal | None:
    """The database's fault in a sentence, where optuna-dashboard would print a traceback."""
    if request["PATH_INFO"].startswith(("/api/", "/artifacts/", "/csv/")):
        try:
            refresh()
        except InputError as fault:
            return "503 Service Unavailable", str(fault)
    return None


def _guarded(
    app: WSGIApplication, refresh: Callable[[], None], *, password: str | None, read_only: bool
) -> WSGIApplication:
    def application(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        refused = _refusal(request, password, read_only) or _outage(request, refresh)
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


def _may_create(storage: str | None) -> bool:
    """A database that is named may start empty, as in Compose. Without a name it is a mistake."""
    url = urls.parse(storage)
    if url.drivername != "sqlite" or Path(str(url.database)).exists():
        return True
    if urls.is_named(storage):
        log.warning("There is no database at %s, so the dashboard begins a new one.", url.database)
    return urls.is_named(storage)


def serve(
    storage: str | None, *, host: str, port: int, read_only: bool, trusted_proxy: str | None
) -> None:
    """See `windtune.dashboard`."""
    password, proxy = os.environ.get(PASSWORD_VARIABLE), _proxy_options(trusted_proxy)
    if not password and (proxy or not is_loopback(host)):
        way = "it through the proxy" if proxy else host
        raise InputError(f"Others could reach {way}, so set a password in {PASSWORD_VARIABLE}.")
    import waitress

    from windtune.service.dashboard.additions import with_additions
    from windtune.service.studies import optuna_tables
    from windtune.service.studies.dashboard_app import DashboardApp

    with Database(storage, create=not read_only and _may_create(storage), as_found=read_only) as db:
        if not db.read(lambda tx: sqlalchemy.inspect(tx.connection).has_table("version_info")):
            raise InputError(f"There are no studies in {urls.shown(db.url)}.")
        db.read(optuna_tables.check)
        stock = DashboardApp(db)
        extended = with_additions(stock, read_only=read_only)
        app = _guarded(extended, stock.refresh, password=password, read_only=read_only)
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        try:
            server = waitress.create_server(app, host=host, port=port, **proxy)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot listen on {host}:{port} ({error}). Try another --port."
            ) from None
        log.info(
            "The %s is at http://%s:%s/. Ctrl-C stops it.",
            "read-only dashboard" if read_only else "dashboard",
            host,
            getattr(server, "effective_port", port),
        )
        server.run()
