"""Time zones by their names and abbreviations."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Collection

from windtune.errors import InputError

_OFFSET = re.compile(r"(?i)\s*(?:utc|gmt|z)?\s*([-+])(2[0-3]|[01]?\d)(?::?([0-5]\d))?\s*")
# One zone for each clock that goes by an abbreviation. The database has no look-up by those.
_CLOCKS = {
    "Europe": "London Dublin Lisbon Berlin Helsinki Moscow",
    "America": "Halifax New_York Chicago Denver Los_Angeles Anchorage",
    "Asia": "Jerusalem Karachi Kolkata Shanghai Seoul Tokyo",
    "Australia": "Perth Adelaide Sydney",
    "Pacific": "Auckland Honolulu",
    "Africa": "Johannesburg",
}
_ZONES = [f"{area}/{city}" for area, cities in _CLOCKS.items() for city in cities.split()]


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


@functools.cache
def abbreviations_of(zone: str) -> dict[str, str]:
    """What a zone's clock is called in January and in July, with its offsets.

    >>> abbreviations_of("Europe/Berlin")
    {'CET': '+0100', 'CEST': '+0200'}
    """
    moments = [datetime.datetime(2024, month, 15, tzinfo=zone_named(zone)) for month in (1, 7)]
    return {f"{moment:%Z}": f"{moment:%z}" for moment in moments}


def zones_called(abbreviation: str, beside: Collection[str], own: str | None) -> list[str]:
    """The zones that an abbreviation may stand for, one for each offset.

    Args:
        abbreviation: Such as ``CST``, which is used in both Chicago and Shanghai.
        beside: All abbreviations in the file. ``CDT`` among them would rule out Shanghai.
        own: The user's zone, which rules out all others if it uses the abbreviation.
    """
    if own and abbreviation in abbreviations_of(own):
        return [own]
    shared = {
        zone: len(abbreviations_of(zone).keys() & beside)
        for zone in _ZONES
        if abbreviation in abbreviations_of(zone)
    }
    by_offset: dict[str, str] = {}
    for zone, count in shared.items():
        if count == max(shared.values()):
            by_offset.setdefault(abbreviations_of(zone)[abbreviation], zone)
    return list(by_offset.values())
