"""Keeps what a trial prints, so that `windtune trial` can show it."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TextIO

ATTRIBUTE = "windtune:output"
"""The trial's system attribute that holds it."""

# Every worker reads every trial's attributes, so a long log keeps only its start and its end.
_FIRST_CHARACTERS = 2000
_LAST_CHARACTERS = 8000
# This much more is held beside each, so that no password is cut in two before it is found.
_MARGIN = 4000


class PrintedOutput:
    """The start and the end of a text that arrives in pieces."""

    def __init__(self) -> None:
        self._start = ""
        self._end = ""
        self._dropped = 0

    def add(self, piece: str) -> None:
        room = _FIRST_CHARACTERS + _MARGIN - len(self._start)
        self._start += piece[:room]
        end = self._end + piece[room:]
        self._end = end[-(_LAST_CHARACTERS + _MARGIN) :]
        self._dropped += len(end) - len(self._end)

    @property
    def text(self) -> str:
        return self.cleaned(str)

    def cleaned(self, clean: Callable[[str], str]) -> str:
        """The text after ``clean`` has removed its secrets, and only then shortened."""
        text = clean(self._start + self._end)
        left_out = self._dropped + len(text) - _FIRST_CHARACTERS - _LAST_CHARACTERS
        if len(text) <= _FIRST_CHARACTERS + _LAST_CHARACTERS:
            return text
        gap = f"\n[{left_out:,} characters are left out]\n"
        return text[:_FIRST_CHARACTERS] + gap + text[-_LAST_CHARACTERS:]


_recordings: dict[int, PrintedOutput] = {}
"""By the thread of its trial. A batch has several."""
_own_writes: dict[TextIO, Callable[[str], int]] = {}


@contextlib.contextmanager
def recording() -> Iterator[PrintedOutput]:
    """Record what Python code writes to standard output and error, and still print it.

    The streams' own ``write`` is wrapped, since a logging handler holds on to the stream that it
    was made with. What C code or another process prints is not recorded: redirecting the file
    descriptors would lose a crashing worker's last words.
    """
    if not _recordings:
        for stream in {sys.stdout, sys.stderr}:
            _own_writes[stream] = stream.write
            vars(stream)["write"] = functools.partial(_write_and_record, stream.write)
    _recordings[threading.get_ident()] = output = PrintedOutput()
    try:
        yield output
    finally:
        del _recordings[threading.get_ident()]
        while _own_writes and not _recordings:
            stream, write = _own_writes.popitem()
            vars(stream)["write"] = write


def _write_and_record(write: Callable[[str], int], piece: str) -> int:
    written = write(piece)
    # What a thread of the trial's own prints is the trial's, unless there are several.
    outputs = list(_recordings.values())
    output = outputs[0] if len(outputs) == 1 else _recordings.get(threading.get_ident())
    if output:
        output.add(piece)
    return written
