"""Turns columns of text into numbers. A broken cell becomes missing; it never spoils its column."""

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from windtune.arrays import Array
from windtune.errors import InputError
from windtune.io.columns import unit_in
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells
from windtune.io.values.codes import Codes

MISSING = {"", "-", "--", "---", "?", ".", "–", "—"}
MISSING |= {"na", "n/a", "#n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "n/e", "<na>", "\\n"}
_TRUE_FALSE = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro"), 1.0),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0.0),
}
_YES_NO = {"yes": 1.0, "no": 0.0, "ja": 1.0, "nein": 0.0, "oui": 1.0, "non": 0.0}
_YES_NO |= {"on": 1.0, "off": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}
TENTHS = re.compile(
    r"(?i)((?<![\d.,])0[.,]1|1/10|tenths?([ _]of)?([ _]a)?)[ _*x]*"
    r"(m[/_ ]?s(?![a-z])|met(er|re)s? per s)"
    r"|m/s ?[*x] ?10\b|\bdm/s"
)
"""Weather services store wind speeds as whole tenths of a metre a second."""
_LARGEST = 1e20  # above any count of nanoseconds, and far from overflowing
_UNSURE = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_LEDGER_NEGATIVE = re.compile(r"^\((\d[\d., ]*)\)$|^(\d[\d., ]*)-$")
_SUFFIX = re.compile(r"(?<=\d)\s*((?:[^\W\d_]|[%°])[^\d\s]{0,7})$")


def _pattern(decimal: str) -> re.Pattern[str]:
    """A number with this decimal mark, and perhaps the other one between its thousands."""
    mark = "[ '’" + ".,".replace(decimal, "") + "]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({mark}\d{{3}})+)"
    return re.compile(rf"[-+]?(?=.*\d){whole}([{decimal}]\d*)?((?<=[\d{decimal}])[eE][-+]?\d+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def sample_of(column: Any, size: int = 600) -> list[str]:
    """Cells from all over a column of text, without the missing ones."""

    def filled(cells: Any) -> list[str]:
        return [cell for cell in map(tidy, cells.to_pylist()) if cell.casefold() not in MISSING]

    rows = np.unique(np.linspace(0, len(column) - 1, size).astype(int))
    found = filled(column.take(rows))
    is_sparse = len(found) < size / 20 and len(column) > size
    return filled(column.unique()[:size]) if is_sparse else found


def numbers_in(column: Any) -> Array:
    """The plain, unsigned numbers of a column, such as count the time. Other cells are NaN."""
    if pa.types.is_string(column.type):
        text = pc.replace_substring(pc.utf8_trim_whitespace(column), ",", ".")
        is_plain = pc.match_substring_regex(text, r"^\d+(\.\d*)?([eE][-+]?\d+)?$")
        column = pc.if_else(is_plain, text, None)
    values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def tidy(cell: str) -> str:
    """Without padding, with plain digits, and with a minus in front for ``(3.2)`` or ``3.2-``."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    return _LEDGER_NEGATIVE.sub(r"-\1\2", text)


def _votes(cells: list[str]) -> Counter[str]:
    """How many cells are a number under only one of the two decimal marks."""
    fits = ([d for d in ".," if _PATTERNS[d].fullmatch(cell)] for cell in cells)
    return Counter(marks[0] for marks in fits if len(marks) == 1)


def _plain(column: Any) -> Array | None:
    """The quick way, for a column with nothing but blanks and numbers with a decimal point."""
    blank = pc.equal(column, "")
    given = pc.if_else(blank, None, column) if blank.true_count else column
    try:
        given[:100].cast(pa.float64())  # a failed cast still goes through every cell
        return given.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None


class NumberReader:
    """Reads the numeric columns of one table, which help each other to settle the decimal mark."""

    def __init__(self, cells: Cells, names: list[str], options: Reading, plan: ReadingPlan) -> None:
        self._cells = cells
        self._options = options
        self._plan = plan
        text = [name for name in names if pa.types.is_string(cells.columns[name].type)]
        self._written = {name: sample_of(cells.columns[name]) for name in text}
        self._samples = {n: [_SUFFIX.sub("", c) for c in self._written[n]] for n in text}
        self._votes = {name: _votes(sample) for name, sample in self._samples.items()}
        overall = sum(self._votes.values(), Counter[str]()).most_common(1)
        self._decimal = options.decimal or (overall[0][0] if overall else plan.decimal)
        self._codes = codes_for(options, plan, cells.warnings)
        self._true_false: list[str] = []
        self._tenths: list[str] = []

    @property
    def answers(self) -> dict[str, Any]:
        """The fields of the plan that the columns read so far have settled."""
        found = {"decimal": self._decimal, "true_false": self._true_false, "tenths": self._tenths}
        return found | self._codes.answers

    def read(self, name: str, *, is_name: bool = False) -> Array | None:
        """The column's numbers, or None if it is text. A turbine's number is never a code."""
        values = self._values(name)
        if values is None:
            return None
        if (infinite := np.isinf(values)).any():
            where = self._cells.where(infinite)
            self._cells.warnings.append(f"{name}: infinite, so read as missing, on {where}.")
            values[infinite] = np.nan
        if not is_name:
            single = pa.types.is_float32(self._cells.columns[name].type)
            self._codes.blank(name, self.unit(name), values, single_precision=single)
        if self._is_in_tenths(name):
            self._tenths.append(name)
            return values / 10
        return values

    def unit(self, name: str) -> str:
        """The unit of what `read` gave."""
        if name in self._tenths:
            return "m/s"
        return unit_in(name) or self._cells.units.get(name, "")

    def _is_in_tenths(self, name: str) -> bool:
        if self._plan.keep_tenths:
            return False
        if TENTHS.search(f"{name} {self._cells.units.get(name, '')}"):
            return True
        return name in self._plan.tenths and not self.unit(name)  # it has lost its legend

    def _decimal_of(self, name: str) -> str:
        if self._options.decimal is None and self._votes[name]:
            return self._votes[name].most_common(1)[0][0]
        if self._decimal is not None:
            return self._decimal
        sample = self._samples[name]
        unsure = list(filter(_UNSURE.fullmatch, sample))
        has_comma = any("," in cell for cell in unsure)
        # 987 beside 1.234 looks like thousands, where a column of 0.987 and 1.234 does not.
        beside_whole = len(unsure) >= 3 and any(re.fullmatch(r"\d{2,3}", cell) for cell in sample)
        # Semicolons are used where the point marks thousands.
        in_semicolons = self._cells.plan.separator == ";" and len(unsure) == len(sample) > 0
        if has_comma or beside_whole or in_semicolons:
            raise InputError(
                f"In the column {name!r}, {unsure[0]} could have a decimal mark or a thousands "
                "mark. Settle it with --decimal . or --decimal ,"
            )
        return "."

    def _values(self, name: str) -> Array | None:
        column = self._cells.columns[name]
        if pa.types.is_timestamp(column.type):
            return None
        if name not in self._samples:
            return np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        if (truth := self._truth(name)) is not None:
            return truth
        sample = self._samples[name]
        other = [c for c in sample if not any(p.fullmatch(c) for p in _PATTERNS.values())]
        numeric = len(sample) - len(other)
        # A few distinct words among some numbers are markers, such as "fault".
        if numeric < len(sample) / 2 and (len(set(other)) > 3 or not numeric):
            return None
        return self._parse(name, column, self._decimal_of(name))

    def _truth(self, name: str) -> Array | None:
        """1 and 0 for a column of true and false, or of yes and no."""
        sample = [cell.casefold() for cell in self._written[name]]
        meanings = _TRUE_FALSE | _YES_NO
        said = [cell for cell in sample if cell in meanings]
        plain = len(said) + sum(cell in ("0", "1") for cell in sample)
        if not said or plain < 0.9 * len(sample):
            return None
        encoded = self._cells.columns[name].dictionary_encode()
        texts = [tidy(text).casefold() for text in encoded.dictionary.to_pylist()]
        numbers = np.array([(meanings | {"1": 1, "0": 0}).get(t, np.nan) for t in texts], float)
        # NO alone may be Norway, and Y a flag of quality.
        sure = said[0] in _TRUE_FALSE or {0, 1} <= set(numbers) or name in self._plan.true_false
        if not sure:
            return None
        index = encoded.indices.to_numpy()
        broken = np.isnan(numbers) & ~np.isin(texts, list(MISSING))
        if broken.any():
            self._cells.warnings.append(
                f"{name}: neither true nor false, so read as missing: "
                f"{texts[np.argmax(broken)][:40]!r} on {self._cells.where(broken[index])}."
            )
        self._true_false.append(name)
        return numbers[index]

    def _parse(self, name: str, column: Any, decimal: str) -> Array:
        if decimal == "." and (values := _plain(column)) is not None:
            return values
        column = pc.utf8_trim_whitespace(column)
        plain = pc.match_substring_regex(column, rf"^-?\d+([{decimal}]\d+)?([eE][-+]?\d+)?$")
        easy = pc.replace_substring(pc.if_else(plain, column, None), ",", ".")
        values = np.array(easy.cast(pa.float64()).to_numpy(zero_copy_only=False))

        rows = np.flatnonzero(np.isnan(values))
        rest = column.take(rows).dictionary_encode()
        texts = list(map(tidy, rest.dictionary.to_pylist()))
        unit = self._unit_in_cells(name)
        parsed = np.array([_number(text.removesuffix(unit).rstrip(), decimal) for text in texts])
        markers = MISSING | {marker.casefold() for marker in self._options.missing or ()}
        known = np.array([text.casefold() in markers for text in texts], bool)
        index = rest.indices.to_numpy()
        values[rows] = parsed[index]
        broken = rows[np.isnan(values[rows]) & ~known[index]]
        if len(broken):
            self._cells.warnings.append(
                f"{name}: not a number, so read as missing: "
                f"{column[int(broken[0])].as_py()[:40]!r} "
                f"on {self._cells.where(broken)}."
            )
        return values

    def _unit_in_cells(self, name: str) -> str:
        """The unit that the header or most cells have. A cell with another one is broken."""
        suffixes = Counter(m[1] if (m := _SUFFIX.search(c)) else "" for c in self._written[name])
        usual = suffixes.most_common(1)[0][0] if suffixes else ""
        if usual:
            self._cells.units[name] = usual
        return usual or unit_in(name)


def codes_for(options: Reading, plan: ReadingPlan, warnings: list[str]) -> Codes:
    """What blanks the codes for a missing value: the user's own, or else those that it finds."""
    given = None if options.missing is None else [_number(m, ".") for m in options.missing]
    return Codes(given, plan, warnings)


def blank_cells(column: Any) -> Array:
    """Which cells are empty, or say that they are."""
    if not pa.types.is_string(column.type):
        return column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    text = pc.utf8_lower(pc.utf8_trim_whitespace(column))
    return pc.is_in(text, pa.array(list(MISSING))).to_numpy(zero_copy_only=False)


def _number(text: str, decimal: str) -> float:
    if not _PATTERNS[decimal].fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
