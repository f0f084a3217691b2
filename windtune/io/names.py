"""The names of series: their order, and when two spellings mean the same one."""

import re
from collections.abc import Callable, Iterable


def natural_order(name: str) -> list[tuple[str, int]]:
    """A key to sort by, which puts ``T2`` before ``T10``."""
    pieces = re.findall(r"(\D*)(\d{0,100})", name.casefold())
    return [(text, int(digits or -1)) for text, digits in pieces]


def _loosely(name: str) -> str:
    """Without case, spacing, leading zeros, or the ``.0`` that a spreadsheet adds."""
    name = re.sub(r"^(\d+)\.0+$", r"\1", name.strip().casefold())
    return " ".join(re.findall(r"[^\W\d_]+|[1-9]\d*|0(?!\d)", name))


def _trailing_number(name: str) -> str | None:
    match = re.search(r"(?<!\d)0*(\d+)$", name)
    return match[1] if match else None


def same_name(wanted: str, names: Iterable[str]) -> str | None:
    """The one of ``names`` that ``wanted`` means, if there is exactly one.

    >>> same_name("7005", ["07005", "07110"])
    '07005'
    """
    names = list(names)
    if wanted in names:
        return wanted
    alike = [name for name in names if _loosely(name) == _loosely(wanted) != ""]
    return alike[0] if len(alike) == 1 else None


def paired(wanted: list[str], names: list[str]) -> dict[str, str]:
    """For each of ``wanted`` that has one, its counterpart among ``names``.

    Names pair if they are equal, then if only case and leading zeros differ, then by the words
    that are their own, and last by their trailing number. Where two would fit, neither does.

    >>> paired(["wp1", "wp2"], ["farm02", "farm01"])
    {'wp1': 'farm01', 'wp2': 'farm02'}
    """
    if pairs := _by_key(_loosely, wanted, names) | _by_key(str, wanted, names):
        return pairs  # beside names that do match, "north 2" and "south 2" are two places
    by_words = _by_key(_own_words(wanted), wanted, names, _own_words(names))
    return max(by_words, _by_key(_trailing_number, wanted, names), key=len)


def _own_words(names: list[str]) -> Callable[[str], str]:
    """Takes off the words that all the names share: ``weather_north`` becomes ``north``."""
    shared: set[str] = set()
    if len(names) > 1:
        shared = set.intersection(*(set(_loosely(name).split()) for name in names))
    return lambda name: " ".join(word for word in _loosely(name).split() if word not in shared)


def _by_key(
    key: Callable[[str], str | None],
    wanted: list[str],
    names: list[str],
    key_of_names: Callable[[str], str | None] | None = None,
) -> dict[str, str]:
    def alone(among: list[str], key: Callable[[str], str | None]) -> dict[str, str]:
        groups: dict[str | None, list[str]] = {}
        for name in among:
            groups.setdefault(key(name), []).append(name)
        return {value: group[0] for value, group in groups.items() if value and len(group) == 1}

    theirs = alone(names, key_of_names or key)
    return {name: theirs[value] for value, name in alone(wanted, key).items() if value in theirs}
