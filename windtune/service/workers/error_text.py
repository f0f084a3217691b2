"""What a trial printed and why it failed, as text that is safe to store and to show."""

import os
import re
import traceback
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import URL

from windtune.errors import InputError
from windtune.runtime.user_code import place_in_own_code
from windtune.service.database import urls

_FRAMES = 8  # the innermost ones, where the cause is
_MAX_CHARACTERS = 3000
_SHORTEST_SECRET = 4  # a shorter value is a switch, such as USE_TOKEN=1
# How the name of a variable or of a setting ends if its value is secret.
_SECRET_NAME = (
    r"(?:password|passwd|passphrase|secret|token|(?:api|access|secret|private)_?key|_pwd|_pass)"
)
# As in PASSWORD=abc and {'password': 'a b'}. After a colon only a quoted value counts, since the
# rest of "Wrong password: try again" is no secret.
_NAMED_SECRET = re.compile(
    rf"""({_SECRET_NAME}['"]?[ \t]*[=:][ \t]*(?=['"])|{_SECRET_NAME}=)('.*?'|".*?"|\S+)""",
    re.IGNORECASE,
)
# In a URL, or as the text that a name such as DB_PASSWORD is given. {name} is not one yet.
_PASSWORD_IN_CODE = re.compile(
    r"""(://[^:/@\s]*:)[^\s'"{]+(?=@)"""
    r"""|((?:password|passwd|secret|api_?key|_token)['"]?\]? *[=:] *['"])[^'"{\n]+(?=['"])""",
    re.IGNORECASE,
)


def storable(text: str, url: URL) -> str:
    """``text`` without passwords, and without what PostgreSQL or UTF-8 cannot hold.

    A password is found by its value, if this process could know it, or else by its name.
    """
    if not text:
        return text
    text = text.replace("\0", "").encode(errors="replace").decode()
    secrets = _known_secrets()
    secrets.add(url.password or "")
    spellings = {
        spelling
        for secret in filter(None, secrets)
        for spelling in (secret, repr(secret)[1:-1], quote(secret, safe=""))
    }
    for spelling in sorted(spellings, key=len, reverse=True):  # one may be a part of another
        text = text.replace(spelling, "***")
    return _NAMED_SECRET.sub(r"\1***", urls.scrub(text, url))


def storable_code(code: str) -> str:
    """Python code without the passwords that are written in it. It still compiles."""
    for secret in _known_secrets():
        for quote_mark in "'\"":
            code = code.replace(f"{quote_mark}{secret}{quote_mark}", '"***"')
    return _PASSWORD_IN_CODE.sub(lambda found: f"{found[1] or found[2]}***", code)


def _known_secrets() -> set[str]:
    """Those in environment variables, and in the files where PostgreSQL's driver looks."""
    secrets = [
        value
        for name, value in os.environ.items()
        if re.search(f"{_SECRET_NAME}$", name, re.IGNORECASE)
    ]
    logins = _text_of(os.environ.get("PGPASSFILE", "~/.pgpass"))
    for escaped in re.findall(r"(?m)^(?:(?:\\.|[^\\:\n])*:){4}(.+)$", logins):  # the fifth field
        secrets += [escaped, re.sub(r"\\(.)", r"\1", escaped)]
    services = _text_of(os.environ.get("PGSERVICEFILE", "~/.pg_service.conf"))
    secrets += re.findall(r"(?m)^password=(.+)$", services)
    return {secret for secret in secrets if len(secret) >= _SHORTEST_SECRET}


def _text_of(file: str) -> str:
    try:
        return Path(file).expanduser().read_text(errors="replace")
    except (OSError, RuntimeError):  # there is no such file, or no home folder
        return ""


def failure_text(error: BaseException, url: URL) -> str:
    """The end of the traceback, or the message alone for a mistake in the input."""
    if isinstance(error, InputError):
        return storable(str(error), url)
    lines = traceback.format_exception(error, limit=-_FRAMES)
    if place := place_in_own_code(error):  # which may lie above those frames
        lines.append(f"In your code, it came from {place}.\n")
    return storable("".join(lines), url)[-_MAX_CHARACTERS:]
