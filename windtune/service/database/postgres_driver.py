"""How psycopg2 connects. This module is imported only for PostgreSQL."""

import contextlib
import ctypes
import re
import select

import psycopg2
import psycopg2.extensions

# The same limits for both ends of a link, so that each drops a dead one within about half a minute.
# A server would otherwise keep it for two hours, and it would count against its connection limit.
_IDLE_SECONDS, _PROBE_SECONDS, _PROBES, _UNANSWERED_MILLISECONDS = 20, 5, 3, 30_000
_CONNECT_SECONDS = 5  # for each host, so that the next one gets its turn
_PQERRORS_VERBOSE = 2  # from libpq-fe.h

OPTIONS = {
    "connect_timeout": _CONNECT_SECONDS,
    "keepalives_idle": _IDLE_SECONDS,
    "keepalives_interval": _PROBE_SECONDS,
    "keepalives_count": _PROBES,
    "tcp_user_timeout": _UNANSWERED_MILLISECONDS,
    "client_encoding": "utf8",
    "fallback_application_name": "windtune",
}
"""libpq's options, where the URL does not give them."""


def connect(dsn: str, needs_primary: bool) -> psycopg2.extensions.connection:
    """Of several hosts, a writer takes the primary, and so does a reader while there is one.

    One host is not asked what it is, since a pooler may repeat what its first server told it.
    """
    options = psycopg2.extensions.parse_dsn(dsn)
    if "," in options.get("host", "") and (needs_primary or "target_session_attrs" not in options):
        try:
            return _Connection(psycopg2.extensions.make_dsn(dsn, target_session_attrs="read-write"))
        except psycopg2.OperationalError:
            if needs_primary:
                raise
    return _Connection(dsn)


class _Connection(psycopg2.extensions.connection):
    """Has the server watch the link, and fails in the same way whatever the server's language.

    Raises:
        psycopg2.OperationalError: If the server refused, its ``refusal_code`` is the SQLSTATE.
    """

    def __init__(self, dsn: str) -> None:
        try:
            super().__init__(dsn)
        except (psycopg2.OperationalError, UnicodeDecodeError) as error:
            failure = psycopg2.OperationalError(message := _message(error))
            is_from_server = ":  " in message  # libpq puts two spaces after a server's severity
            failure.refusal_code = _refusal_code(dsn) if is_from_server else ""
            raise failure from None
        settings = {
            "tcp_keepalives_idle": _IDLE_SECONDS,
            "tcp_keepalives_interval": _PROBE_SECONDS,
            "tcp_keepalives_count": _PROBES,
        }
        if self.server_version >= 12_00_00:
            settings["tcp_user_timeout"] = _UNANSWERED_MILLISECONDS
        # A pooler refuses these as options of the connection. Set this way, they apply to the
        # pooler's own link to the server, where they do no harm.
        self.autocommit = True
        with self.cursor() as cursor:
            cursor.execute("; ".join(f"SET {name} = {value}" for name, value in settings.items()))
        self.autocommit = False


def _message(error: Exception) -> str:
    """Before the login, a server writes in its own encoding, which it has not yet named."""
    return error.object.decode("latin-1") if isinstance(error, UnicodeDecodeError) else str(error)


def _refusal_code(dsn: str) -> str:
    """The SQLSTATE with which the server refuses a connection, or "" if that cannot be found.

    It is the only part of a refusal that is never translated, and psycopg2 drops it. libpq writes
    it into the message if asked to, which is possible only while a connection is being made.
    """
    with (
        contextlib.suppress(psycopg2.Error, OSError, AttributeError),
        contextlib.closing(psycopg2.connect(dsn, async_=True)) as attempt,
    ):
        libpq = ctypes.CDLL(psycopg2._psycopg.__file__)  # it finds the very libpq that is in use
        libpq.PQsetErrorVerbosity(ctypes.c_void_p(attempt.pgconn_ptr), _PQERRORS_VERBOSE)
        try:
            _await_login(attempt)
        except (psycopg2.OperationalError, UnicodeDecodeError) as error:
            codes = re.findall(r":  ([0-9A-Z]{5}): ", _message(error))
            return codes[-1] if codes else ""
    return ""


def _await_login(attempt: psycopg2.extensions.connection) -> None:
    """Return when the attempt has succeeded, or the server has gone silent."""
    while (need := attempt.poll()) != psycopg2.extensions.POLL_OK:
        socket = select.poll()
        is_reading = need == psycopg2.extensions.POLL_READ
        socket.register(attempt, select.POLLIN if is_reading else select.POLLOUT)
        if not socket.poll(1000 * _CONNECT_SECONDS):
            return
