"""Serves the dashboard, behind a login, and with the read-only mode that it lacks."""

import ipaddress
import logging
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import sqlalchemy

from windtune.errors import InputError
from windtune.service.dashboard import login
from windtune.service.database import urls
from windtune.service.database.connection import Database, log
from windtune.service.database.errors import DatabaseFault, Unreachable

PASSWORD_VARIABLE = "WINDTUNE_DASHBOARD_PASSWORD"

_Refusal = tuple[str, str]
"""An HTTP status, and the reason that the page shows."""


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def _refusal(request: WSGIEnvironment, read_only: bool) -> _Refusal | None:
    if request["REQUEST_METHOD"] in ("GET", "HEAD"):
        return None
    if read_only:
        return "403 Forbidden", "This dashboard is read-only."
    host = request.get("HTTP_HOST", "")
    if urlsplit(request.get("HTTP_ORIGIN", f"//{host}")).netloc != host:
        return (
            "403 Forbidden",
            "Changes from other sites are refused. Behind a proxy, use --trusted-proxy.",
        )
    return None


def _guarded(
    app: WSGIApplication, refresh: Callable[[], None], *, read_only: bool
) -> WSGIApplication:
    """A fault, such as the database's, is told in a sentence and not with a traceback."""

    def application(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        if refused := _refusal(request, read_only):
            return login.refuse(respond, *refused)
        try:
            if request["PATH_INFO"].startswith(("/api/", "/artifacts/", "/csv/")):
                refresh()
            return app(request, respond)
        except (Unreachable, DatabaseFault) as fault:
            return login.refuse(respond, "503 Service Unavailable", str(fault))
        except InputError as error:  # such as the report of an experiment that was deleted
            return login.refuse(respond, "404 Not Found", str(error))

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


def _address(server: Any) -> str:
    """Where waitress listens. For a name such as localhost it may have several sockets."""
    sockets = getattr(server, "effective_listen", None)
    host, port = sockets[0] if sockets else (server.effective_host, server.effective_port)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def serve(
    storage: str | None,
    *,
    host: str,
    port: int,
    read_only: bool,
    trusted_proxy: str | None,
    report_page: Callable[[str], str],
) -> None:
    """See `windtune.dashboard`. ``report_page`` makes an experiment's report from its name."""
    password = os.environ.get(PASSWORD_VARIABLE)
    proxy = _proxy_options(trusted_proxy)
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
        extended = with_additions(stock, db, report_page, read_only=read_only)
        app = _guarded(extended, stock.refresh, read_only=read_only)
        token = login.new_token()
        app = login.with_password(app, password) if password else login.with_token(app, token)
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        try:
            server = waitress.create_server(app, host=host, port=port, **proxy)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot listen on {host}:{port} ({error}). Try another --port."
            ) from None
        what = "read-only dashboard" if read_only else "dashboard"
        address = _address(server) + ("" if password else f"?token={token}")
        # It is not logged: a program may show no log, or keep it where others read it.
        print(f"The {what} is at {address}\nCtrl-C stops it.", file=sys.stderr, flush=True)
        server.run()
