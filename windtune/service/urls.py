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


def _escaped(text: str) -> str:
    """Names and passwords are often pasted with a raw @ or / in them."""
    host = r"(?:[\w.,%-]*|\[[\w:.]+\])(?::\d+)?"
    rest = rf"{host}(?:/[^@?/]*)?(?:\?\w+=.*)?"
    if not (match := re.fullmatch(rf"(postgres[\w+]*://)(?:(.*?)@)??({rest})", text)):
        return text
    user = ":".join(quote(part, safe="%") for part in (match[2] or "").split(":", 1))
    return match[1] + (user and f"{user}@") + match[3].replace("@", "%40")


def is_named(storage: str | None) -> bool:
    """Whether the user has said where the database is."""
    return bool(storage or os.environ.get("WINDTUNE_STORAGE"))


def parse(storage: str | None) -> URL:
    text = str(storage or os.environ.get("WINDTUNE_STORAGE") or DEFAULT).strip()
    if "://" not in text and re.fullmatch(r"[^@=]+\.(db|sqlite3?)", text):
        text = f"sqlite:///{text}"
    text = _escaped(text)
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise InputError(f"The storage URL cannot be read. {_FORMS}") from None
    backend = url.drivername.partition("+")[0]
    if re.search("[@&=]", url.host or ""):
        raise InputError(f"The storage URL cannot be read. {_FORMS}")
    if backend in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg2")
    if backend != "sqlite":
        raise InputError(f"The storage must be SQLite or PostgreSQL, not {backend}. {_FORMS}")
    if url.database in (None, "", ":memory:"):
        raise InputError(f"Workers are processes, so SQLite needs a file. {_FORMS}")
    return URL.create("sqlite", database=str(Path(str(url.database)).expanduser().absolute()))


def in_full(url: URL) -> str:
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
