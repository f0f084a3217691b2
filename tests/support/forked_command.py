"""The ``windtune`` command in a process that is forked with its libraries loaded.

That saves each call some seconds. Its environment, folder, output and exit code are its own.
"""

import atexit
import math
import os
import sys
from pathlib import Path

import psutil

from windtune.runtime import processes

_ROOT = Path(__file__).parents[2]
_TOY_SITE = _ROOT / "tests/support/toy_site"  # which acts only in the workers
_PRELOAD = [
    "alembic.script",
    "cmaes",
    "optuna.storages._rdb.models",
    "sqlalchemy.dialects.postgresql",
    "sqlalchemy.dialects.sqlite",
    "windtune.cli.commands",
    "windtune.api",
    "windtune.report.page",
    "windtune.report.paper",
    "windtune.service.dashboard.server",
    "windtune.service.experiments.saving",
    "windtune.service.workers.supervisor",
]
_SERVERS_ENVIRONMENT = {**os.environ, "PYTHONPATH": str(_ROOT), "CUDA_VISIBLE_DEVICES": ""}


def can_have(environment):
    """Whether the variables that Python reads as it starts are those of the server."""

    def read_at_the_start(variables):
        return {
            name: value.removeprefix(f"{_TOY_SITE}{os.pathsep}")
            for name, value in variables.items()
            if name.startswith(("PYTHON", "LANG", "LC_", "LD_", "TZ"))
        }

    return read_at_the_start(environment) == read_at_the_start(_SERVERS_ENVIRONMENT)


class ForkedCommand(psutil.Process):
    """Like `psutil.Popen`. ``stdout`` and ``stderr`` are files' names, or None for the test's."""

    def __init__(self, words, environment, stdout, stderr):
        order = [words, dict(environment), str(stdout), stderr and str(stderr)]
        self._process = processes.Process(
            main, _SERVERS_ENVIRONMENT, preload=_PRELOAD, runs_users_code=True
        )
        assert self._process.has_started()
        super().__init__(self._process.pid)
        self._process.send(order)

    def poll(self):
        return self._process.poll()

    def wait(self, timeout=math.inf):
        if not self._process.ends_within(timeout):
            raise psutil.TimeoutExpired(timeout)
        return self.poll()


def main(test):
    from windtune import cli

    sys.argv[1:], environment, *files = test.recv()
    test.close()
    os.environ.clear()
    os.environ.update(environment)
    sys.path.insert(0, str(Path.cwd()))  # as `python -m` does
    for descriptor, file in enumerate(files, start=1):
        if file:
            os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    sys.stdout = os.fdopen(1, "w", closefd=False)
    try:
        cli.main()
    except SystemExit as ending:
        if isinstance(ending.code, str):
            raise
        atexit._run_exitfuncs()
        sys.stdout.flush()
        os._exit(ending.code or 0)  # which spares the tenths of a second that unloading takes
