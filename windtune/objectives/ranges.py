"""One entry of a search space: a fixed value, a range, or choices."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from windtune.data.checks.curtailment import CLEAN_CHOICES
from windtune.errors import InputError, unknown_name
from windtune.models.networks.custom import AS_COMPILED
from windtune.models.own_code import storable
from windtune.models.training.methods import LOSSES, OPTIMIZERS, short_name

if TYPE_CHECKING:
    from optuna.trial import BaseTrial

RANGE_KEYS = ("low", "high", "log", "step", "choices")


@dataclass(frozen=True)
class _Domain:
    """The values that a setting can take."""

    kind: type
    words: str
    allows: Callable[[Any], bool] = lambda value: True
    spelled: Callable[[str], str] = str

    def check(self, value: Any) -> Any:
        if isinstance(value, str):
            value = self.spelled(value)
        if self.kind is float and type(value) is int:
            value = float(value)
        if type(value) is not self.kind or not self.allows(value):
            raise InputError(f"{value!r} is not {self.words}.")
        return value


def _whole(least: int, most: int) -> _Domain:
    return _Domain(int, f"a whole number from {least} to {most:,}", lambda v: least <= v <= most)


def _one_of(*names: str, spelled: Callable[[str], str] = str) -> _Domain:
    return _Domain(str, f"one of {', '.join(names)}", lambda value: value in names, spelled)


_AT_LEAST_ZERO = _Domain(float, "a number of 0 or more", lambda v: 0 <= v < math.inf)
_DOMAINS = {
    "lookback": _whole(1, 10_000),
    "layers": _whole(1, 12),
    "units": _whole(1, 4096),
    "batch_size": _whole(1, 1_000_000),
    "compression": _whole(0, 4096),
    "carry": _whole(0, 100),
    "dropout": _Domain(float, "a rate from 0 to below 1", lambda v: 0 <= v < 1),
    "learning_rate": _Domain(float, "a number above 0", lambda v: 0 < v < math.inf),
    "decay": _Domain(float, "a factor above 0 and up to 1", lambda v: 0 < v <= 1),
    "epoch_size": _Domain(float, "a factor above 0 and up to 100", lambda v: 0 < v <= 100),
    "l2": _AT_LEAST_ZERO,
    "clip_norm": _AT_LEAST_ZERO,
    "optimizer": _one_of(*OPTIMIZERS, AS_COMPILED, spelled=short_name),
    "loss": _one_of(*LOSSES, AS_COMPILED, spelled=short_name),
    "schedule": _one_of("constant", "one-cycle"),
    "weight_decay": _AT_LEAST_ZERO,
    "noise": _AT_LEAST_ZERO,
    "recency": _Domain(float, "a number from 0 to 12", lambda v: 0 <= v <= 12),
    "path": _one_of("linear", "last", "none"),
    "clean": _one_of(*CLEAN_CHOICES),
    "neighbours": _whole(0, 100),
}


def _domain(name: str, default: Any) -> _Domain:
    """A setting that is not listed above takes any value of its default's type."""
    kind = type(extremes(default)[0])
    fallback = _Domain(kind, "true or false" if kind is bool else f"of type {kind.__name__}")
    return _DOMAINS.get(re.sub(r"^units_\d+$", "units", name), fallback)


def extremes(entry: Any) -> list[Any]:
    if not isinstance(entry, Mapping):
        return [entry]
    return list(entry["choices"]) if "choices" in entry else [entry["low"], entry["high"]]


def _checked(entry: Any, domain: _Domain) -> Any:
    """``entry`` in its one canonical form."""
    if isinstance(entry, list | tuple):
        raise InputError(
            "Write a range as { low = ..., high = ... }, a list as { choices = [...] }."
        )
    if not isinstance(entry, Mapping):
        return domain.check(entry)
    for key in entry:
        if key not in RANGE_KEYS:
            raise unknown_name("key", key, RANGE_KEYS)
    if "choices" in entry:
        if len(entry) > 1 or not isinstance(entry["choices"], list | tuple) or not entry["choices"]:
            raise InputError("choices takes a list of one or more values, and no other key.")
        return {"choices": list(dict.fromkeys(map(domain.check, entry["choices"])))}
    if domain.kind not in (int, float):
        raise InputError(f"Each value is {domain.words}, so search it with {{ choices = [...] }}.")
    if "low" not in entry or "high" not in entry:
        raise InputError("A range needs both low and high.")
    low, high = domain.check(entry["low"]), domain.check(entry["high"])
    if low > high:
        raise InputError(f"low ({low}) is above high ({high}). Swap them.")
    checked = {"low": low, "high": high}
    if _Domain(bool, "true or false").check(entry.get("log", False)):
        if low <= 0 or "step" in entry:
            raise InputError("log = true needs a low above 0, and no step.")
        checked["log"] = True
    if "step" in entry:
        noun = "a whole step above 0" if domain.kind is int else "a step above 0"
        checked["step"] = _Domain(domain.kind, noun, lambda v: v > 0).check(entry["step"])
        steps = (high - low) / checked["step"]
        if not math.isclose(steps, round(steps), abs_tol=1e-9):
            raise InputError(f"Steps of {entry['step']} from {low} do not land on {high}.")
    return checked


def _checked_as(name: str, entry: Any, domain: _Domain) -> Any:
    try:
        return _checked(entry, domain)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def checked_entry(name: str, entry: Any, default: Any) -> Any:
    """The entry of the setting ``name`` in its one canonical form, or an `InputError`."""
    return _checked_as(name, entry, _domain(name, default))


def checked_own_entry(name: str, entry: Any) -> Any:
    """As `checked_entry`, for a parameter of the user's code, whose kind is not known yet."""
    if not isinstance(entry, Mapping):
        return storable(entry)
    choices = entry.get("choices")
    if len(entry) == 1 and isinstance(choices, list | tuple) and choices:
        return {"choices": list(dict.fromkeys(map(storable, choices)))}
    is_whole = all(type(entry.get(key, 1)) is int for key in ("low", "high", "step"))
    return _checked_as(name, entry, _Domain(int if is_whole else float, "a number"))


def in_place_of(name: str, given: Any, in_code: Mapping[str, Any]) -> Any:
    """The entry ``given`` for a parameter that the user's code suggests as ``in_code``.

    A range keeps the code's ``log`` or ``step``, unless it has one of its own.

    Raises:
        InputError: The code could not take such a value.
    """
    is_range = is_searched(given) and "choices" not in given
    if "choices" in in_code:
        if not is_range:
            _require_among(name, extremes(given), in_code["choices"])
            return given
        numbers = [choice for choice in in_code["choices"] if type(choice) in (int, float)]
        if inside := [number for number in numbers if given["low"] <= number <= given["high"]]:
            return {"choices": inside}
        raise InputError(f"{name}: None of your code's choices lies in that range.")
    is_whole = isinstance(in_code["low"], int)
    domain = _Domain(int, "a whole number") if is_whole else _Domain(float, "a number")
    if is_range and not given.keys() & {"log", "step"}:
        kept = {key: in_code[key] for key in ("log", "step") if key in in_code}
        given = {**given, **kept}
    return _checked_as(name, given, domain)


def _require_among(name: str, values: list[Any], choices: list[Any]) -> None:
    for value in values:
        if value not in choices:
            known = ", ".join(map(repr, choices))
            raise InputError(f"{name} cannot be {value!r}: your code's choices are {known}.")


def is_searched(entry: Any) -> bool:
    return isinstance(entry, Mapping)


def suggest(trial: BaseTrial, name: str, entry: Any) -> Any:
    if "choices" in entry:
        return trial.suggest_categorical(name, entry["choices"])
    ask = trial.suggest_int if isinstance(entry["low"], int) else trial.suggest_float
    return ask(name, **entry)


def count(entry: Any) -> float:
    """How many values a searched entry has; infinitely many if it is continuous."""
    if "choices" in entry:
        return len(entry["choices"])
    if isinstance(entry["low"], float) and "step" not in entry:
        return math.inf
    return round((entry["high"] - entry["low"]) / entry.get("step", 1)) + 1


def listed(entry: Any) -> list[Any]:
    """All values of a searched entry that is not continuous."""
    if "choices" in entry:
        return list(entry["choices"])
    return [_on_step(entry, steps) for steps in range(int(count(entry)))]


def _on_step(entry: Any, steps: int) -> Any:
    return min(round(entry["low"] + steps * entry.get("step", 1), 12), entry["high"])


def nearest(entry: Any, wanted: Any) -> Any:
    """The value of a searched entry that is nearest to ``wanted``, or else its first."""
    if wanted is None or isinstance(wanted, str):
        return wanted if wanted in entry.get("choices", ()) else extremes(entry)[0]
    if "choices" in entry:
        return min(entry["choices"], key=lambda value: abs(value - wanted))
    inside = min(max(wanted, entry["low"]), entry["high"])
    if count(entry) == math.inf:
        return inside
    return _on_step(entry, math.ceil((inside - entry["low"]) / entry.get("step", 1) - 0.5))
