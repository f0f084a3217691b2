"""optuna-dashboard on a windtune database, with the login and the read-only mode that it lacks."""

import base64
import hmac
import ipaddress
import json
import logging
import os
from collections.abc import Callable, Iterable
from typing import Any
from urllib.parse import urlsplit

from windtune.errors import InputError
from windtune.service.blobs import ArtifactStore
from windtune.service.database import Database, log

PASSWORD_VARIABLE = "WINDTUNE_DASHBOARD_PASSWORD"


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def guarded(app: Any, *, password: str | None, read_only: bool) -> Callable[..., Iterable[bytes]]:
    def refusal(request: dict[str, Any]) -> tuple[str, str] | None:
        host = request.get("HTTP_HOST", "")
        if password:
            try:
                given = base64.b64decode(
                    request.get("HTTP_AUTHORIZATION", "").removeprefix("Basic ")
                )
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
            return "403 Forbidden", "Changes from other sites are refused."
        return None

    def application(request: dict[str, Any], respond: Any) -> Iterable[bytes]:
        if (refused := refusal(request)) is None:
            return app(request, respond)
        headers = [
            ("Content-Type", "application/json"),
            ("WWW-Authenticate", 'Basic realm="windtune"'),
        ]
        respond(refused[0], headers)
        return [json.dumps({"reason": refused[1]}).encode()]

    return application


def serve(
    storage: str | None, *, host: str, port: int, read_only: bool, trusted_proxy: str | None
) -> None:
    password = os.environ.get(PASSWORD_VARIABLE)
    if not password and not is_loopback(host):
        raise InputError(f"Others could reach {host}, so set a password in {PASSWORD_VARIABLE}.")
    import optuna_dashboard
    import waitress

    with Database(storage, create=True) as db:
        app = optuna_dashboard.wsgi(db.optuna_storage(), ArtifactStore(db))
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        try:
            server = waitress.create_server(
                guarded(app, password=password, read_only=read_only), host=host, port=port
            )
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
