"""Storage URLs as users paste them. Their passwords go to the driver and nowhere else."""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

from sqlalchemy.engine import URL, make_url
from sqlalchemy.exc import ArgumentError

from windtune.errors import InputError

DEFAULT = "sqlite:///windtune.db"
_FORMS = "Write it like postgresql://user:password@host/database or sqlite:///windtune.db."
_HOST = r"([\w.%-]*|\[[\w:.%]+\])(?::(\d+))?"
_SECRET_OPTION = re.compile(r"password|secret|_key$|^dsn$")
# A password or a whole URL inside another part of the URL, as after a second ? in place of an &.
_MISPLACED_SECRET = re.compile(r"(password|pwd)\s*[=:]|://", re.IGNORECASE)
_POSTGRES_URL = re.compile(
    rf"(?P<scheme>postgres[\w+]*://)(?:(?P<login>.*?)@)??(?P<hosts>{_HOST}(?:,{_HOST})*)"
    r"(?P<path>/[^@?/]*)?(?:\?(?P<query>\w+=.*))?"
)


def _for_sqlalchemy(text: str) -> str:
    """A PostgreSQL URL as psql takes it, or as it was pasted, in the form that SQLAlchemy reads."""
    if not (url := _POSTGRES_URL.fullmatch(text)):
        return text
    # Names and passwords are often pasted with a raw @ or / in them.
    login = ":".join(quote(part, safe="%") for part in (url["login"] or "").split(":", 1))
    if login:
        login += "@"
    hosts = url["hosts"]
    options = []
    if re.search("[,%]", hosts):  # several, or a socket's folder, which must be given as options
        addresses = [re.findall(_HOST, address)[0] for address in hosts.split(",")]
        options.append("host=" + ",".join(name.strip("[]") for name, _ in addresses))
        if any(port for _, port in addresses):
            options.append("port=" + ",".join(port for _, port in addresses))
        hosts = ""
    if url["query"]:
        options.append(url["query"].replace("@", "%40"))
    path = url["path"] or ""
    if options:
        path = f"{path or '/'}?{'&'.join(options)}"
    return url["scheme"] + login + hosts + path


def _with_a_port_for_each_host(url: URL) -> URL:
    """To libpq one port may stand for all hosts, and to SQLAlchemy it may not."""
    hosts = url.query.get("host")
    port = url.query.get("port")
    if isinstance(hosts, str) and isinstance(port, str) and "," not in port:
        return url.update_query_dict({"port": ",".join([port] * len(hosts.split(",")))})
    return url


def _check_option_names(url: URL) -> None:
    """An unknown option may be a piece of a password, so the driver must not get to name it."""
    import psycopg2.extensions

    for key in url.query.keys() - {"dsn"}:  # psycopg2's own
        try:
            is_known = key in psycopg2.extensions.parse_dsn(f"{key}=1")
        except (psycopg2.ProgrammingError, ValueError):
            is_known = False
        if not is_known:
            raise InputError(
                "The storage URL has an option that PostgreSQL does not know. It is not repeated "
                "here, as it may be part of a password. Options are in lower case, and an & in a "
                "password is written %26."
            )


def _without_secret_options(url: URL) -> URL:
    return url.difference_update_query(filter(_SECRET_OPTION.search, url.query))


def is_named(storage: str | None) -> bool:
    """Whether the user has said where the database is."""
    return bool(storage or os.environ.get("WINDTUNE_STORAGE"))


def parse(storage: str | None) -> URL:
    """The URL of ``storage``, else of ``WINDTUNE_STORAGE``, else of windtune.db.

    Raises:
        InputError: It is no URL of SQLite or PostgreSQL. The message does not repeat it.
    """
    text = str(storage or os.environ.get("WINDTUNE_STORAGE") or DEFAULT).strip()
    if "://" not in text and re.fullmatch(r"[^@=]+\.(db|sqlite3?)", text):
        text = f"sqlite:///{text}"
    text = _for_sqlalchemy(text)
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise InputError(f"The storage URL cannot be read. {_FORMS}") from None
    backend = url.drivername.partition("+")[0]
    if re.search("[@&=]", url.host or "") or ":" in (url.username or ""):
        raise InputError(f"The storage URL cannot be read. {_FORMS}")
    public = _without_secret_options(url).normalized_query.values()
    parts = [url.username, url.host, url.database, *(text for texts in public for text in texts)]
    if any(_MISPLACED_SECRET.search(part or "") for part in parts):
        raise InputError(
            "The storage URL seems to have a password in the wrong place. Its options begin with "
            f"one ? and are joined by &. {_FORMS}"
        )
    if backend in ("postgres", "postgresql"):
        _check_option_names(url)
        url = _with_a_port_for_each_host(url.set(drivername="postgresql+psycopg2"))
        try:
            url.get_dialect()().create_connect_args(url)
        except ArgumentError:
            raise InputError(f"The storage URL's hosts and ports do not match. {_FORMS}") from None
        return url
    if backend != "sqlite":
        raise InputError(f"The storage must be SQLite or PostgreSQL, not {backend}. {_FORMS}")
    if url.database in (None, "", ":memory:"):
        raise InputError(f"Workers are processes, so SQLite needs a file. {_FORMS}")
    return URL.create("sqlite", database=str(Path(str(url.database)).expanduser().absolute()))


def in_full(url: URL) -> str:
    """The URL with its password."""
    return url.render_as_string(hide_password=False)


def shown(url: URL) -> str:
    """The URL without its secrets."""
    public = _without_secret_options(url)
    return public.set(drivername=url.get_backend_name()).render_as_string(hide_password=True)


def scrub(text: str, url: URL) -> str:
    """``text`` without the URL's password, or any other that is written in a URL."""
    secrets = [url.password]
    for key in filter(_SECRET_OPTION.search, url.query):
        secrets += url.normalized_query[key]
    text = re.sub(r"(://[^:/@\s]*:)\S*@", r"\1***@", text)
    for secret in filter(None, [*secrets, os.environ.get("PGPASSWORD")]):
        text = text.replace(str(secret), "***").replace(unquote(str(secret)), "***")
    return text
