"""Tells the database's passing errors from its lasting ones, and words each with its remedy."""

import re

from sqlalchemy import URL, exc

from windtune.errors import InputError
from windtune.service.database import urls


class NoDatabase(InputError):
    """There is no such file, or windtune has no tables in the database yet."""


class Unreachable(InputError):
    """The database cannot serve for now. Trying again later may work."""


class Locked(Unreachable):
    """Another connection holds a lock that is needed."""


class DatabaseFault(InputError):
    """The database refuses, and will go on refusing until somebody mends the cause."""


class ReadOnly(DatabaseFault):
    """The database takes no writes. For one that took them before, that may pass."""


class LeaseLost(BaseException):
    """The work went to another worker. An objective's ``except Exception`` must not hide that."""


# SQLite, libpq and poolers have no SQLSTATE of their own, so each pattern is matched against the
# code, if there is one, and the message. The driver gives no code for a refused login, so one in
# another language than English is shown without a remedy.
_LOCKED = r"^(55P03|40001|40P01) |database (table |schema )?is locked"
_FULL_HOUSE = (
    r"^53300 |too many (clients|connections)|connection slots|no more connections allowed"
    r"|query_wait_timeout"
)
_READ_ONLY = r"^25006 |session is read-only|could not make a writable connection"
_USE_ANOTHER = "The database is read-only. Use one that can be written to."
_REMEDIES = {
    r"^28|authentication failed|no password supplied|pg_hba|not permitted to log in|no such user"
    r"|role .* does not exist": "Check the user, and the password in the URL, PGPASSWORD or "
    "~/.pgpass.",
    r"^3D000 |database .* does not exist|no such database": "Create it, or correct the URL.",
    r"^3F000 ": "Create the schema that search_path names, and grant USAGE and CREATE on it.",
    r"^42501 |permission denied for": "Grant the missing right. `windtune doctor` lists them.",
    r"readonly database": _USE_ANOTHER,
    r"^53100 |disk is full|no space left": "Make room on the database's disk.",
    r"^58030 |disk I/O error": "Check that the database's disk has room, and is sound.",
    r"^XX00[12] |malformed|not a database": "The database is damaged, or is none. Restore it "
    "from a backup.",
    r"unable to open database": "Check the rights to the file and to its folder.",
    r"unsupported startup parameter": "A pooler takes no options in the URL. Set them on the role.",
    r"statement pooling": "Set the pooler's pool_mode to transaction or session.",
    r"no such (function|table): json": "This Python's SQLite lacks the JSON functions. Use a "
    "Python with a newer one, such as conda's, or PostgreSQL.",
    r"certificate|does not support SSL|invalid (\w+ )*(value|option|port)": "Check the URL's "
    "options.",
    r"^42(P01|703) |no such (table|column)": "A table was changed or removed by another program. "
    "Restore the database from a backup.",
}
# Lost connections, a server that is short of memory, starting or stopping, and our idle limit.
_PASSING_CODES = ("08", "53", "57", "25P03", "25P04")


def diagnose(error: exc.DBAPIError, url: URL) -> Unreachable | DatabaseFault:
    """The error to raise in place of the driver's. It holds no password."""
    code = getattr(error.orig, "pgcode", None) or ""
    said = re.split(r"\n(?:LINE \d|CONTEXT:)", str(error.orig))[0]
    plain = re.sub(r"\s*Is the server running.*\?", ".", said)  # libpq's guess, once for each host
    cause = urls.scrub(" ".join(plain.split()), url).rstrip(".")
    where = f"The database {urls.shown(url)}"
    evidence = f"{code} {said}"
    if re.search(_LOCKED, evidence):
        return Locked(f"{where} is locked by another connection.")
    if re.search(_FULL_HOUSE, evidence):
        return Unreachable(
            f"{where} has no free connection: {cause}. Run fewer workers, raise its limit, or put "
            "a pooler in front."
        )
    if re.search(_READ_ONLY, evidence):
        return ReadOnly(f"Cannot use the database {urls.shown(url)}: {cause}. {_USE_ANOTHER}")
    remedy = next((text for sign, text in _REMEDIES.items() if re.search(sign, evidence)), "")
    is_lost = not code and isinstance(error, exc.OperationalError | exc.InterfaceError)
    passes = error.connection_invalidated or code.startswith(_PASSING_CODES) or is_lost
    if passes and not remedy and url.drivername != "sqlite":
        return Unreachable(f"{where} does not answer: {cause}.")
    return DatabaseFault(f"Cannot use the database {urls.shown(url)}: {cause}. {remedy}".strip())


def standby(url: URL) -> ReadOnly:
    """The error for a server that replays another's log."""
    return ReadOnly(f"Cannot use the database {urls.shown(url)}: it is a standby. {_USE_ANOTHER}")


def driver_error(error: BaseException | None) -> exc.DBAPIError | None:
    """The driver's error behind ``error``, which Optuna may have wrapped in one of its own."""
    while error is not None and not isinstance(error, exc.DBAPIError):
        error = error.__cause__
    return error
