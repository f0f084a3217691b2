"""How psycopg2 connects. This module is imported only for PostgreSQL."""

import psycopg2
import psycopg2.extensions

# The same limits for both ends of a link, so that each drops a dead one within about half a minute.
# A server would otherwise keep it for two hours, and it would count against its connection limit.
_IDLE_SECONDS = 20
_PROBE_SECONDS = 5
_PROBES = 3
_UNANSWERED_MILLISECONDS = 30_000
_CONNECT_SECONDS = 5  # for each host, so that the next one gets its turn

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
    """Has the server watch the link."""

    def __init__(self, dsn: str) -> None:
        try:
            super().__init__(dsn)
        except UnicodeDecodeError as error:
            # Before the login, a server writes in its own encoding, which it has not yet named.
            raise psycopg2.OperationalError(error.object.decode("latin-1")) from None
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
