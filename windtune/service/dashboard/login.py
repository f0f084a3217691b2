"""Who may use the dashboard. optuna-dashboard has no login of its own.

Every user of a machine can reach its loopback address. So without a password, a random token in
the printed address is the login, as in Jupyter. A browser exchanges it for a cookie.
"""

import base64
import hmac
import json
import re
import secrets
from collections.abc import Iterable
from urllib.parse import parse_qsl, quote, urlencode
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

_TOKEN_BYTES = 24  # as Jupyter's


def new_token() -> str:
    return secrets.token_hex(_TOKEN_BYTES)


def refuse(respond: StartResponse, status: str, reason: str, **headers: str) -> list[bytes]:
    """Answer with a reason that the page shows."""
    respond(status, [("Content-Type", "application/json"), *headers.items()])
    return [json.dumps({"reason": reason}).encode()]


def with_password(app: WSGIApplication, password: str) -> WSGIApplication:
    """``app`` for those who log in with this password, under any name."""

    def application(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        if _is_right(_basic_password(request), password):
            return app(request, respond)
        prompt = {"WWW-Authenticate": 'Basic realm="windtune"'}
        return refuse(respond, "401 Unauthorized", "This dashboard needs its password.", **prompt)

    return application


def with_token(app: WSGIApplication, token: str) -> WSGIApplication:
    """``app`` for those who give this token: in the address, as a cookie or as a password."""

    def application(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        # Cookies know no ports, so two dashboards on one machine need two names.
        cookie = f"windtune-{request['SERVER_PORT']}"
        query = parse_qsl(request.get("QUERY_STRING", ""))
        if _is_right(dict(query).get("token", ""), token):
            if request["PATH_INFO"].startswith("/api/"):
                return app(request, respond)
            headers = [
                ("Set-Cookie", f"{cookie}={token}; Path=/; HttpOnly; SameSite=Lax"),
                ("Location", _without_token(request["PATH_INFO"], query)),
            ]
            respond("303 See Other", headers)
            return []
        # SimpleCookie would give up on all cookies if another program on localhost set an odd one.
        given = re.findall(rf"{cookie}=(\w+)", request.get("HTTP_COOKIE", ""))
        if any(_is_right(each, token) for each in (*given, _basic_password(request))):
            return app(request, respond)
        reason = "Open the address that `windtune dashboard` has printed, with its token."
        return refuse(respond, "401 Unauthorized", reason)

    return application


def _without_token(path: str, query: list[tuple[str, str]]) -> str:
    """The same page, so that an address which is copied from the browser gives nothing away."""
    address = "/" + quote(path.lstrip("/"), encoding="latin-1")  # as WSGI has decoded it
    rest = urlencode([(name, value) for name, value in query if name != "token"])
    return f"{address}?{rest}" if rest else address


def _basic_password(request: WSGIEnvironment) -> str:
    try:
        login = base64.b64decode(request.get("HTTP_AUTHORIZATION", "").removeprefix("Basic "))
        return login.decode().partition(":")[2]
    except ValueError:
        return ""


def _is_right(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(), secret.encode())
