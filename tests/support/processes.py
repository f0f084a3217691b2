"""The ``windtune`` command as a user runs it."""

import base64
import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

import psutil
import pytest

from tests.support import forked_command

COMMAND = [sys.executable, "-m", "windtune"]


def objective(name):
    return f"tests.support.objectives:{name}"


def system_program(name):
    """The program's path. A test that needs one that is missing is skipped."""
    path = shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin")
    return path or pytest.skip(f"{name} is not installed. Debian has a package for it.")


def cli(*words, code=0, **options):
    """Run a command to its end. With options for `subprocess.run`, it starts from nothing."""
    words = list(map(str, words))
    if options or not forked_command.can_have(os.environ):
        done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, **options)
    else:
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, name) for name in ("stdout", "stderr")]
            with _ended(forked_command.ForkedCommand(words, os.environ, *files)) as process:
                done = subprocess.CompletedProcess(
                    words, process.wait(), *map(Path.read_text, files)
                )
    assert done.returncode == code, done.stderr
    return done


def cli_json(*words):
    return json.loads(cli(*words, "--json").stdout)


def started(*words, log=None, prefix=(), **environment):
    """A command in the background, which does not outlive the block. ``log`` gets its stderr."""
    words, environment = list(map(str, words)), {**os.environ, **environment}
    with Path(log).open("w") if log else contextlib.nullcontext() as errors:
        if not prefix and forked_command.can_have(environment):
            return _ended(forked_command.ForkedCommand(words, environment, os.devnull, log))
        command = [*prefix, *COMMAND, *words]
        return _ended(
            psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=errors)
        )


@contextlib.contextmanager
def _ended(process):
    try:
        yield process
    finally:
        if process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()


def workers_of(command):
    """The worker processes of a command, which are the children of its fork server."""
    return [worker for server in command.children() for worker in server.children()]


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "The condition never came true."
        time.sleep(0.05)
    return result


def said(log, words):
    """Wait until the words are in the file ``log``, and return its text."""
    until(lambda: words in Path(log).read_text())
    return Path(log).read_text()


def dashboard_token(log):
    """Wait until a dashboard has printed its address to the file ``log``, and return its token."""
    return re.search(r"\?token=(\w+)", said(log, "Ctrl-C stops it"))[1]


def starts(count):
    """The first ``count`` starts of the gated objective, as (pid, number, x)."""
    until(lambda: Path("starts").exists() and Path("starts").read_text().count("\n") >= count)
    return [line.split() for line in Path("starts").read_text().splitlines()][:count]


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def answer(port, path="/api/studies", method="GET", password=None, **headers):
    if password:
        headers["Authorization"] = "Basic " + base64.b64encode(f"me:{password}".encode()).decode()
    request = urllib.request.Request(
        f"http://127.0.0.1:{port}{path}", method=method, headers=headers
    )
    try:
        return urllib.request.urlopen(request).status
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return None
