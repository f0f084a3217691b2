"""What a column's name says: which column a user means, its unit, and what it measures."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from windtune.arrays import Array
from windtune.errors import InputError, unknown_name

TIME_WORDS = re.compile(
    r"\b(date|time|datetime|timestamp|tmstamp|stamp|ts|epoch|unix|utc|mtu|datum|zeit\w*|uhrzeit"
    r"|fecha|hora|data|heure|horodatage|tijd|dato|tid)\b|时间|日期|дата|время"
)
HOUR_WORDS = (
    "hours?|hrs?|hh|h|he|hb|stunde|std|uhr|heures?|horas?|ora|ore|uur|timme|tim|tunti|godzina|godz"
    "|hodina|óra|saat|час|година|ώρα|時|时|時間|时间|時刻|小时|시|시간|거래시간"
)
ISSUE_WORDS = re.compile(r"\b(issue\w*|init\w*|run|runtime|ref|reference|publish\w*|analysis)\b")
HOURS_AHEAD = re.compile(r"valid (date ?)?time|hours? ahead")
"""Names of leads only if the values are small numbers, as in the files of HEFTCom2024."""
MAX_HOURS_AHEAD = 10_000  # over a year, and far below any date that is written as a number

_LEAD = re.compile(
    r"(forecast )?(lead|leadtime|hors?|horizon|step|fxx|fhr|fh|tau)\b.*|forecast hour"
)
_IDENTIFIER = re.compile(
    r"(wind ?)?(turb|turbine|wtg|wt|wea|site|stations?|asset|farm|park|plant|zone|series|location"
    r"|anlage|unique) ?(id|name|no|nr|number|code)?|(unit|item|device) ?(id|name)|id|name"
)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
# Derived from a quantity, so that they have neither its range nor its meaning.
_DERIVED = re.compile(
    r"\b(std|stdev|stddev|sd|sigma|variance|error|u|v|w|component|vertical|diff|differen\w+|delta"
    r"|change|tendency|trend|gradient|anomaly|deviation|drop|gauge)\b| (spread|bias)$"
)
_NEVER_NEGATIVE = ("speed", "humidity", "pressure")
_SAMPLE = 50_000  # values, which are plenty to tell a column's kind
_KINDS = (  # whole words and units come before abbreviations, which may be a turbine's name
    ("direction", r"direction|richtung|azimuth|winddir|direcci[oó]n|direzione|direção|风向"),
    ("temperature", r"temperatur|°c|\bdeg ?c\b|cel[sc]ius"),
    ("speed", r"wind ?(gust )?speed|windgeschw|windsnelheid|vindhastigh|风速"),
    ("speed", r"(vitesse|veloci\w+) (d\w+ )?(vent|vento|viento)\b"),
    ("humidity", r"rel\w* ?humid"),
    ("pressure", r"(air|surface) pressure|^pressure|luftdruck"),
    ("power", r"power(?! factor)|leistung|\b(patv|[kmg]wh?|p avg)\b"),
    ("direction", r"\b(w?dir|ndir|wd|wa|ya|yaw)\b"),
    ("temperature", r"\b(temp|etmp|itmp)\b"),
    ("speed", r"\b(ws|wspd|spd|wv|gust)\b"),
    ("humidity", r"\brh\b"),
)
# Rarer names, and bare units. They are looked at only if none of the above fits.
_FURTHER_KINDS = (
    (
        "direction",
        r"vindr[ie][kt]+ning|windrichting|tuulen suunta|kierunek|sm[eě]r v[eě]tru|sz[eé]lir[aá]ny"
        r"|r[uü]zg[aâ]r y[oö]n|направлени|напрям|풍향|風向"
        r"|\b(dd|ddd|drct|wdr|wdeg|wnddir|dirn|mwd)\b"
        r"|\b(wind|vent|vento|viento)\b.* (deg|degrees?|grad|bearing)$|wind bearing",
    ),
    ("temperature", r"기온|온도|気温|温度|气温|температур|sıcaklık|lämpötila|\bt 2 ?m\b"),
    ("temperature", r"^ot (avg|min|max)$"),  # outdoors, in ENGIE's exports
    (
        "power",
        r"puissance|pot[eê]n[cz]i?a|vermogen|\b(effekt|teho|moc|güç|v[yý]kon|pwr|pow|watts?)\b"
        r"|мощност|потужн|功率|出力|発電|发电|출력|발전량|erzeugung|einspeisung|generaci[oó]n|geração"
        r"|^(wind |net |gross |actual )?(generation|production|produktion|output)$|^(p|wp \d+)$"
        r"|power w$|^p( \w+)? w$|(mega|kilo)watt",
    ),
    (
        "speed",
        r"vindhast|vindstyrke|tuulen ?nopeus|pr[eę]dko\w+ wiatru|rychlost v[eě]tru|sz[eé]lsebess"
        r"|r[uü]zg[aâ]r h[iı]z|скорость ветра|швидкість вітру|풍속|風速|windböe|rafale|rajada|racha"
        r"|\b(wsp|wspeed|wnd ?spd|w?vel|ff|ffm|fx|sknt|sped|gst|gusts|awnd|sfc ?wind|vmed)\b"
        r"|\b(si|fg) \d+\b|^((avg|mean|max|min) )?speed( \d+ ?m?)?$|wind velocity|anemometer"
        r"|\b(m s( 1)?|ms 1|mps|m sec|km h|kmh|kph|mph|kts?|kn|knots?)$",
    ),
)
_NOT_THE_WIND = (  # though measured in its units
    r"\b(spread|[uvw](grd|wnd|x|y|z|as)|[uvw][xyz]|[xyz]|zonal|meridional|eastward|northward|upward"
    r"|tip|rotor|generator|current|sound|friction|shear|turbulence|quality|flag|status|factor)\b"
)


def words(name: str) -> str:
    """``LV ActivePower_avg (kW)`` as ``lv active power avg kw``."""
    text = unicodedata.normalize("NFKC", name)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", text)
    return " ".join(re.findall(r"°?[^\W_]+", text.casefold()))


def _squeezed(name: str) -> str:
    return words(name).replace(" ", "")


def _without_unit(name: str) -> str:
    return _BRACKETS.sub("", unicodedata.normalize("NFKC", name))


def find(name: str, columns: Iterable[str], *, partly: bool = True) -> str:
    """The column that ``name`` means, whatever its case, spacing or unit.

    With ``partly``, a part of the name will do if only one column has it.
    """
    columns = list(columns)
    tests = [
        lambda column: column == name,
        lambda column: _squeezed(column) == _squeezed(name),
        lambda column: _squeezed(_without_unit(column)) == _squeezed(name),
        lambda column: partly and f" {words(name)} " in f" {words(column)} ",
    ]
    for test in tests:
        found = list(filter(test, columns))
        if len(found) == 1:
            return found[0]
        if found:
            options = " or ".join(map(repr, found[:6]))
            raise InputError(f"The column {name!r} could be {options}. Give the whole name.")
    message = str(unknown_name("column", name, columns))
    if any(map(_is_garbled, columns)):
        message += " If those names look garbled, give the file's code page with --encoding."
    raise InputError(message)


def _is_garbled(name: str) -> bool:
    """Whether it may be from another code page, read as Windows-1252. Units have their signs."""
    return bool(re.search("[\xa1-\xffŒœŠšŽžŸ]", re.sub("°|µ(?=[a-z])|(?<=m)[²³]", "", name)))


def find_all(names: Iterable[str], columns: Iterable[str]) -> list[str]:
    """Like `find`, for names that may also be several in one, separated by commas."""
    columns = list(columns)
    parts = [p for name in names for p in ([name] if name in columns else name.split(","))]
    return list(dict.fromkeys(find(part.strip(), columns) for part in parts))


def unit_in(name: str) -> str:
    """What stands in brackets at the end of a name."""
    match = _BRACKETS.search(unicodedata.normalize("NFKC", re.sub(r" #\d+$", "", name)))
    return match[1].strip() if match else ""


def is_identifier(name: str) -> bool:
    """Whether the name alone says that the column names a turbine, a farm or a site."""
    return bool(_IDENTIFIER.fullmatch(words(name)))


def is_lead(name: str) -> bool:
    """Whether the name says that the column holds the leads of forecast runs."""
    return bool(_LEAD.fullmatch(words(name)))


def kind_of(name: str, unit: str, values: Array) -> str:
    """What a column measures, by its name, its unit and its values.

    One of ``speed``, ``direction``, ``power``, ``temperature``, ``humidity``, ``pressure`` and
    ``other``.

    >>> kind_of("Wsp_70m", "", np.array([7.5]))
    'speed'
    """
    text = words(f"{name} {unit}")
    bare = words(_without_unit(name))
    bare = re.sub(r"(?<=power) w$", "", bare)  # watts, and not the upward wind
    if unit == "°" and bare == "wind":
        return "direction"
    if _DERIVED.search(bare) or name.lower().endswith("std"):
        return "other"
    values = values[:_SAMPLE]
    values = values[np.isfinite(values)]
    negatives = values[values < 0]
    has_negatives = len(np.unique(negatives)) > 10  # more than a few codes and glitches
    if kind := _first_kind(_KINDS, text):
        is_signed = has_negatives and len(negatives) > len(values) / 4
        return "other" if is_signed and kind in _NEVER_NEGATIVE else kind
    if not re.search(_NOT_THE_WIND, bare):
        kind = _first_kind(_FURTHER_KINDS, text) or _first_kind(_FURTHER_KINDS, bare)
    if kind == "speed" and has_negatives:
        return "other"  # a component of the wind
    if kind is None and _wraps_around(values):
        return "direction"
    return kind or "other"


def _first_kind(kinds: Iterable[tuple[str, str]], text: str) -> str | None:
    return next((kind for kind, pattern in kinds if re.search(pattern, text)), None)


def _wraps_around(values: Array) -> bool:
    """A compass direction fills 0 to 360, and jumps from end to end more often than halfway."""
    if len(values) < 100 or np.mean((values < 0) | (values > 360)) > 0.02:
        return False
    jumps = np.abs(np.diff(values[(values >= 0) & (values <= 360)]))
    across = np.sum(jumps > 300)
    halfway = np.sum((jumps > 150) & (jumps < 210))
    return bool(across >= 3 and across > halfway)


def possible_range(kind: str, unit: str) -> tuple[float, float]:
    """Values outside it cannot have been measured."""
    # The strongest gust on record is 113 m/s. Other units are allowed as much in km/h.
    fastest = {"": 120.0, "m/s": 120.0, "cm/s": 12_000.0}.get(unit.lower(), 430.0)
    return {
        "speed": (0.0, fastest),
        "direction": (-720.0, 720.0),
        "temperature": (100.0 if unit == "K" else -100.0, 1000.0),
        "humidity": (0.0, 110.0),
        "pressure": (1e-9, np.inf),
    }.get(kind, (-np.inf, np.inf))
