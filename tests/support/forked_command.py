"""The ``windtune`` command in a process that is forked with its libraries loaded.

That saves each call some seconds. Its environment, folder, output and exit code are its own.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from windtune._processes import starting

ROOT = Path(__file__).parents[2]
_PRELOAD = [
    "windtune.cli.commands",
    "windtune.api",
    "windtune.report.page",
    "windtune.service.experiments.saving",
    "windtune.service.workers.supervisor",
]
_SERVERS_ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "CUDA_VISIBLE_DEVICES": ""}


def run(words):
    """As `subprocess.run` with captured text."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("stdout", "stderr")]
        process = starting.start(
            __name__, _SERVERS_ENVIRONMENT, preload=_PRELOAD, runs_users_code=True
        )
        try:
            with process.stdin, process.stdout:
                order = [words, dict(os.environ), list(map(str, files))]
                starting.send(process, json.dumps(order).encode())
            code = process.wait()
        finally:
            process.kill()
        return subprocess.CompletedProcess(words, code, *(file.read_text() for file in files))


def main():
    from windtune import cli

    sys.argv[1:], environment, files = json.load(sys.stdin)
    os.environ.clear()
    os.environ.update(environment)
    sys.path.insert(0, str(Path.cwd()))  # as `python -m` does
    for descriptor, file in enumerate(files, start=1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    sys.stdout = os.fdopen(1, "w", closefd=False)
    try:
        cli.main()
    finally:
        sys.stdout.flush()


if __name__ == "__main__":
    main()
