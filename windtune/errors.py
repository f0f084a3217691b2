"""windtune's two exceptions, and help for wording them."""

import difflib
from collections.abc import Iterable

_MAX_NAMES_LISTED = 25


class InputError(ValueError):
    """A mistake in a file, a setting or an argument. The message names the cause and the remedy.

    It is a ``ValueError``. The command line prints the message, and exits with code 2.

    >>> try:
    ...     inspect("scada.csv", target="no such column")
    ... except InputError as error:
    ...     print(str(error).partition(".")[0])
    Unknown column 'no such column'
    """


class SearchFailed(RuntimeError):
    """The input was accepted, but no trial succeeded, or the final fit or a retraining failed.

    It is a ``RuntimeError``, whose message includes the first underlying error. The command line
    prints the message, and exits with code 1.

    >>> try:
    ...     run(objective=lambda trial: 1 / 0, name="broken", workers=1)
    ... except SearchFailed as error:
    ...     print("ZeroDivisionError" in str(error))
    True
    """


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does.

    >>> print(unknown_name("sampler", "mspo", ["sa", "mpso"]))
    Unknown sampler 'mspo'. Did you mean 'mpso'? Choose from: sa, mpso.
    """
    names = list(valid)
    folded = {candidate.casefold(): candidate for candidate in names}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    near = near or [candidate for candidate in folded if name.casefold() in candidate]
    message = f"Unknown {kind} {name!r}."
    if near:
        message += f" Did you mean {folded[near[0]]!r}?"
    if names:
        more = len(names) - _MAX_NAMES_LISTED
        listed = ", ".join(names[:_MAX_NAMES_LISTED]) + (f" and {more} more" if more > 0 else "")
        message += f" Choose from: {listed}."
    return InputError(message)
