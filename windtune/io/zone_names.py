"""Time zones by name."""

import datetime
import re
import zoneinfo

from windtune.errors import InputError

_OFFSET = re.compile(r"(?i)\s*(?:utc|gmt|z)?\s*([-+])(2[0-3]|[01]?\d)(?::?([0-5]\d))?\s*")


def zone_named(name: str) -> datetime.tzinfo:
    """A zone of the IANA database, or a fixed offset such as ``+01:00`` or ``UTC-5``."""
    if match := _OFFSET.fullmatch(name):
        offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return datetime.timezone(-offset if match[1] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"Unknown time zone {name!r}. Write it like Europe/Berlin, UTC or +01:00."
        ) from None
