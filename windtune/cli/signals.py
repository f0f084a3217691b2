"""Ends a command on Ctrl-C or SIGTERM: in good order if it can, and by force if it is stuck."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator

_ORDERLY_SECONDS = 8  # to give running trials back; Docker kills after 10


@contextlib.contextmanager
def ending_on_signals() -> Iterator[None]:
    """Within this block SIGTERM unwinds the stack as Ctrl-C does, and the exit code tells of it."""
    terminations: list[int] = []

    def terminate(number: int, _: object) -> None:
        terminations.append(number)
        raise SystemExit  # the dashboard's server would swallow an exception of our own

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's & would have it ignored
    signal.signal(signal.SIGTERM, terminate)
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer)
    os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))
    threading.Thread(target=_force_exit, args=(reader,), daemon=True).start()
    try:
        yield
    finally:
        if terminations:
            sys.exit(128 + signal.SIGTERM)


def _force_exit(signals: int) -> None:
    """Python runs no handler while the database's driver waits, but it does write to this pipe."""
    while (number := os.read(signals, 1)[0]) not in (signal.SIGINT, signal.SIGTERM):
        pass
    time.sleep(_ORDERLY_SECONDS)
    os._exit(128 + number)
