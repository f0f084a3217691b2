"""What a user's network and transform share: the trial they are given, and how they are run."""

import contextlib
import json
import math
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from windtune.errors import InputError
from windtune.runtime import user_code

PARAMS = "params"
"""The setting that holds the parameters which the user's functions have suggested."""

Choose = Callable[[str, dict[str, Any]], Any]
"""From a parameter's name and its range or choices, as ``[space]`` writes them, to its value."""


class OwnTrial:
    """Stands in for an Optuna trial, so that one function serves both a search and a later fit.

    Args:
        choose: Gives each parameter its value.
        trial: The search's trial, if there is one. All but the ``suggest_`` methods go to it.

    Attributes:
        params: What has been suggested, by the user's own names, as a database holds it.
    """

    def __init__(self, choose: Choose, trial: Any = None) -> None:
        self._choose = choose
        self._trial = trial
        self.params: dict[str, Any] = {}

    @classmethod
    def replaying(cls, params: Mapping[str, Any]) -> Self:
        """A trial that gives ``params``, and a `usual_value` for any other parameter.

        Code may have gained a parameter since the search, and an ablation may open a new branch.
        """
        return cls(lambda name, entry: params[name] if name in params else usual_value(entry))

    def __getattr__(self, attribute: str) -> Any:
        from optuna.trial import FixedTrial

        return getattr(self._trial or FixedTrial({}), attribute)

    def _suggest(self, name: str, entry: dict[str, Any]) -> Any:
        self.params[name] = self._choose(name, entry)
        return self.params[name]

    def suggest_float(
        self, name: str, low: float, high: float, *, step: float | None = None, log: bool = False
    ) -> Any:
        return self._suggest(name, _range(float(low), float(high), step, log))

    def suggest_int(self, name: str, low: int, high: int, step: int = 1, log: bool = False) -> Any:
        return self._suggest(name, _range(int(low), int(high), None if step == 1 else step, log))

    def suggest_categorical(self, name: str, choices: Sequence[Any]) -> Any:
        by_stored_form: dict[Any, Any] = {}
        for place, choice in enumerate(choices):
            stored = storable(choice)
            if isinstance(stored, str) and stored in by_stored_form:  # such as two lambdas
                stored = f"{stored} {place + 1}"
            by_stored_form[stored] = choice
        value = storable(self._suggest(name, {"choices": list(by_stored_form)}))
        if value not in by_stored_form:
            known = ", ".join(map(repr, by_stored_form))
            raise InputError(f"{name} cannot be {value!r}: your code's choices are {known}.")
        return by_stored_form[value]

    # Optuna has deprecated these three, which many papers' scripts still call.

    def suggest_uniform(self, name: str, low: float, high: float) -> Any:
        return self.suggest_float(name, low, high)

    def suggest_loguniform(self, name: str, low: float, high: float) -> Any:
        return self.suggest_float(name, low, high, log=True)

    def suggest_discrete_uniform(self, name: str, low: float, high: float, q: float) -> Any:
        return self.suggest_float(name, low, high, step=q)


def _range(low: float, high: float, step: float | None, log: bool) -> dict[str, Any]:
    entry: dict[str, Any] = {"low": low, "high": high}
    if step is not None:
        entry["step"] = step
    if log:
        entry["log"] = True
    return entry


def storable(choice: Any) -> Any:
    """A choice as a number, a word or a truth value, which a database gives back unchanged.

    >>> storable((8, 4)), storable(np.tanh), storable(np.int64(3))
    ('[8, 4]', 'tanh', 3)
    """
    if isinstance(choice, np.generic):
        return choice.item()
    if choice is None or isinstance(choice, bool | int | float | str):
        return choice
    if isinstance(choice, tuple | list | dict):
        return json.dumps(choice, default=storable)
    return getattr(choice, "__name__", type(choice).__name__)


def usual_value(entry: Mapping[str, Any]) -> Any:
    """The first of some choices, or the middle of a range."""
    if "choices" in entry:
        return entry["choices"][0]
    low = entry["low"]
    middle = math.sqrt(low * entry["high"]) if entry.get("log") else (low + entry["high"]) / 2
    if isinstance(low, float) and "step" not in entry:
        return middle
    step = entry.get("step", 1)
    return low + step * int((middle - low) // step)


def refusal(kind: str, reference: str, reason: str) -> InputError:
    """The error for a user's ``network`` or ``transform``, with its file and line."""
    return InputError(f"The {kind} {user_code.defined_at(reference)} {reason}")


def call(kind: str, reference: str, *arguments: Any) -> Any:
    """The result of the user's function. What it raises becomes a `refusal`."""
    from optuna import TrialPruned

    from windtune.models.devices import is_gpu_failure

    function = user_code.load(reference)
    try:
        return function(*arguments)
    except (TrialPruned, InputError):  # the latter is a fault of the space or of the database
        raise
    except Exception as error:
        if is_gpu_failure(error):
            raise
        raise refusal(kind, reference, f"raised an error: {user_code.described(error)}") from error


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds Python's and NumPy's global generators, and gives their states back afterwards.

    Keras draws each layer's seed from Python's.
    """
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
