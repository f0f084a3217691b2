"""Turns plain loops over arrays into machine code."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """Numba's own cache raises on a full disk, and on every use once its index is damaged."""

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise almost anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: object, data: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiling takes seconds, so the result is kept on disk wherever Numba may write."""
    kernel: Any = numba.njit(function, fastmath={"contract"}, error_model="numpy", nogil=True)
    with contextlib.suppress(RuntimeError):  # no folder for a cache is writable
        kernel._cache = _OptionalCache(function)  # what ``cache=True`` does with Numba's own
    return kernel
