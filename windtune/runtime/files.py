"""Writing files, so that no crash or full disk leaves half of one, and a private one stays so."""

import contextlib
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

StrPath = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write to, which becomes ``path`` if the block ends without an error.

    It keeps the permissions of the file that it replaces. Missing folders are made.

    Raises:
        OSError: It cannot be written. The error's ``filename`` is ``path``.
    """
    draft = path.with_name(f".windtune.{uuid.uuid4().hex}")
    with errors_naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with _new_file(draft, like=path) as file:
                yield file
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    """Replace ``path`` with ``content``, or leave it as it was. See `replacing`."""
    with replacing(path) as file:
        file.write(content)


def write_to_disk(path: Path, content: bytes, *, like: Path) -> None:
    """Write a draft that the caller will rename, with the permissions of ``like`` if it exists."""
    with _new_file(path, like=like) as file:
        file.write(content)


@contextlib.contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Make an `OSError` name ``path``. That of a full disk names no file, and others a draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextlib.contextmanager
def _new_file(path: Path, *, like: Path) -> Iterator[BinaryIO]:
    """The block ends only when a power cut could no longer lose the file's content."""
    replaces_a_file = like.is_file()
    # It is private from the start, since whoever opens it early could read on.
    mode = 0o600 if replaces_a_file else 0o666
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if replaces_a_file:
            _copy_permissions(like, path)
        yield file
        file.flush()
        os.fsync(file.fileno())


def _copy_permissions(source: Path, target: Path) -> None:
    old = source.stat()
    with contextlib.suppress(OSError):  # which needs a member of that group
        shutil.chown(target, group=old.st_gid)
    with contextlib.suppress(OSError):  # some file systems have no permissions
        shutil.copystat(source, target)  # with the access control list
        os.utime(target)
        if target.stat().st_gid != old.st_gid:  # another group must not get that group's rights
            target.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)
    with contextlib.suppress(OSError):  # only root may give a file away
        shutil.chown(target, user=old.st_uid)
