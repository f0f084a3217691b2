"""Says so when a statement goes unanswered, as with a frozen server or a pooler's full queue.

The driver then neither returns nor fails, so another thread has to speak.
"""

import functools
import logging
import threading
import time

import sqlalchemy

_STALL_SECONDS = 10  # well above a lock's wait, and a piece of a blob on a slow link
_sent: dict[int, tuple[float, str]] = {}
"""By thread: when its open statement was sent, and to which database."""


def watch(engine: sqlalchemy.Engine, shown_url: str) -> None:
    """Watch every statement of this engine."""

    def sent(*_: object) -> None:
        _sent[threading.get_ident()] = time.monotonic(), shown_url

    def answered(*_: object) -> None:
        _sent.pop(threading.get_ident(), None)

    for event in ("do_connect", "before_cursor_execute", "commit"):
        sqlalchemy.event.listen(engine, event, sent)
    for event in ("after_cursor_execute", "handle_error", "checkin"):
        sqlalchemy.event.listen(engine, event, answered)
    _start_watcher()


@functools.cache
def _start_watcher() -> None:
    threading.Thread(target=_announce_stalls, daemon=True).start()


def _announce_stalls() -> None:
    announced: set[tuple[float, str]] = set()
    while True:
        time.sleep(_STALL_SECONDS / 10)
        limit = time.monotonic() - _STALL_SECONDS
        stalled = {statement for statement in list(_sent.values()) if statement[0] < limit}
        for _, url in stalled - announced:
            logging.getLogger("windtune").warning(
                "The database %s has not answered for %g s. It may be frozen or overloaded, or a "
                "pooler may have no free connection. Waiting for it.",
                url,
                _STALL_SECONDS,
            )
        announced = stalled
