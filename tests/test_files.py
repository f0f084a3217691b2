"""The one way to write a file."""

import os
import stat
from pathlib import Path

import pytest

from windtune.runtime.files import replacing, write_atomically, write_to_disk


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


@pytest.fixture(autouse=True)
def _usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("permissions", [0o600, 0o640, 0o664, 0o400])
def test_a_file_keeps_its_permissions_even_as_a_draft(permissions):
    write_atomically(path := Path("out/report.html"), b"old")
    assert mode(path) == 0o644
    path.chmod(permissions)
    with replacing(path) as file:
        assert [mode(each) for each in path.parent.iterdir()] == [permissions] * 2
        file.write(b"new")
    assert (path.read_bytes(), mode(path)) == (b"new", permissions)
    write_to_disk(Path("draft"), b"newer", like=path)
    assert mode("draft") == permissions


@pytest.mark.skipif(os.geteuid() != 0, reason="Only root can give a file away.")
def test_a_file_keeps_its_owner_and_group():
    write_atomically(path := Path("report.html"), b"old")
    os.chown(path, 1234, 4321)
    write_atomically(path, b"new")
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 4321)


def test_an_error_while_writing_leaves_the_old_file_and_no_draft():
    write_atomically(path := Path("report.html"), b"old")
    with pytest.raises(ZeroDivisionError), replacing(path) as file:
        file.write(b"half")
        file.write(bytes(1 // 0))
    assert (list(Path().iterdir()), path.read_bytes()) == ([path], b"old")
