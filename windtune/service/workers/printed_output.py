"""Keeps what a trial prints, so that `windtune trial` can show it."""

import contextlib
import sys
from collections.abc import Callable, Iterator

ATTRIBUTE = "windtune:output"
"""The trial's system attribute that holds it."""

# Every worker reads every trial's attributes, so a long log keeps only its start and its end.
_FIRST_CHARACTERS, _LAST_CHARACTERS = 2000, 8000


class PrintedOutput:
    """The start and the end of a text that arrives in pieces."""

    def __init__(self) -> None:
        self._start, self._end, self._length = "", "", 0

    def add(self, piece: str) -> None:
        room = _FIRST_CHARACTERS - len(self._start)
        self._start += piece[:room]
        self._end = (self._end + piece[room:])[-_LAST_CHARACTERS:]
        self._length += len(piece)

    @property
    def text(self) -> str:
        left_out = self._length - len(self._start) - len(self._end)
        gap = f"\n[{left_out:,} characters are left out]\n" if left_out else ""
        return self._start + gap + self._end


@contextlib.contextmanager
def recording() -> Iterator[PrintedOutput]:
    """Record what Python code writes to standard output and error, and still print it.

    The streams' own ``write`` is wrapped, since a logging handler holds on to the stream that it
    was made with. What C code or another process prints is not recorded: redirecting the file
    descriptors would lose a crashing worker's last words.
    """
    output = PrintedOutput()

    def also_recording(write: Callable[[str], int]) -> Callable[[str], int]:
        def write_and_record(piece: str) -> int:
            written = write(piece)
            output.add(piece)
            return written

        return write_and_record

    writes = {stream: stream.write for stream in (sys.stdout, sys.stderr)}
    for stream, write in writes.items():
        vars(stream)["write"] = also_recording(write)
    try:
        yield output
    finally:
        for stream, write in writes.items():
            vars(stream)["write"] = write
