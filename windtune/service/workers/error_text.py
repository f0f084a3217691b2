"""Why a trial or a job failed, as text that is safe to store and to show."""

import traceback

from sqlalchemy import URL

from windtune.errors import InputError
from windtune.runtime.user_code import place_in_own_code
from windtune.service.database import urls

_FRAMES = 8  # the innermost ones, where the cause is
_MAX_CHARACTERS = 3000


def storable(text: str, url: URL) -> str:
    """``text`` without passwords, and without what PostgreSQL or UTF-8 cannot hold."""
    return urls.scrub(text.replace("\0", "").encode(errors="replace").decode(), url)


def failure_text(error: BaseException, url: URL) -> str:
    """The end of the traceback, or the message alone for a mistake in the input."""
    if isinstance(error, InputError):
        return storable(str(error), url)
    lines = traceback.format_exception(error, limit=-_FRAMES)
    if place := place_in_own_code(error):  # which may lie above those frames
        lines.append(f"In your code, it came from {place}.\n")
    return storable("".join(lines), url)[-_MAX_CHARACTERS:]
