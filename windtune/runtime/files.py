"""Writing files so that neither a crash nor a full disk leaves half of one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

StrPath = str | os.PathLike[str]


def write_atomically(path: Path, content: bytes) -> None:
    """Replace ``path`` with ``content``, or leave it as it was.

    Raises:
        OSError: It cannot be written. The error's ``filename`` is ``path``.
    """
    draft = path.with_name(f".windtune.{uuid.uuid4().hex}")
    with errors_naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            write_to_disk(draft, content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_to_disk(path: Path, content: bytes) -> None:
    """Write a file, and return only when a power cut could no longer lose its content."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Make an `OSError` name ``path``. That of a full disk names no file, and others a draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
