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
    hosts, query = url["hosts"], [url["query"].replace("@", "%40")] if url["query"] else []
    if re.search("[,%]", hosts):  # several, or a socket's folder
        addresses = [re.findall(_HOST, address)[0] for address in hosts.split(",")]
        names = ",".join(name.strip("[]") for name, _ in addresses)
        ports = ",".join(port for _, port in addresses)
        hosts, query = "", [f"host={names}", *[f"port={ports}"] * bool(ports.strip(",")), *query]
    end = f"{url['path'] or '/'}?{'&'.join(query)}" if query else url["path"] or ""
    return url["scheme"] + (login and f"{login}@") + hosts + end


def _with_a_port_for_each_host(url: URL) -> URL:
    """To libpq one port may stand for all hosts, and to SQLAlchemy it may not."""
    hosts, port = url.query.get("host"), url.query.get("port")
    if isinstance(hosts, str) and isinstance(port, str) and "," not in port:
        return url.update_query_dict({"port": ",".join([port] * len(hosts.split(",")))})
    return url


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
    if re.search("[@&=]", url.host or ""):
        raise InputError(f"The storage URL cannot be read. {_FORMS}")
    if backend in ("postgres", "postgresql"):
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
    public = url.difference_update_query([key for key in url.query if "password" in key])
    return public.set(drivername=url.get_backend_name()).render_as_string(hide_password=True)


def scrub(text: str, url: URL) -> str:
    """``text`` without the URL's password, or any other that is written in a URL."""
    secrets = [url.password, *(value for key, value in url.query.items() if "password" in key)]
    text = re.sub(r"(://[^:/@\s]*:)\S*@", r"\1***@", text)
    for secret in filter(None, [*secrets, os.environ.get("PGPASSWORD")]):
        text = text.replace(str(secret), "***").replace(unquote(str(secret)), "***")
    return text
