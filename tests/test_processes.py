"""Processes that are forked from a server behave like those that start on their own."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from tests.support.processes import is_gone, until
from windtune.errors import InputError, SearchFailed
from windtune.runtime import starting
from windtune.runtime.pool import Pool

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a fork server")

RUN_ONE_LINE = """
import os, sys, json, time

def main():
    exec(sys.stdin.readline())

if __name__ == "__main__":
    main()
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modules")
    (folder / "one_line.py").write_text(RUN_ONE_LINE)
    (folder / "crashing.py").write_text("import os\nos.write(2, b'No AVX')\nos.abort()\n")
    (folder / "never_loaded.py").write_text("import time\ntime.sleep(600)\n")
    (folder / "optional.py").write_text(
        "try:\n    import sklearn\nexcept ImportError:\n    sklearn = None\n"
    )
    return {**os.environ, "PYTHONPATH": f"{folder}:{Path(__file__).parent.parent}"}


def started(line, environment, preload=(), runs_users_code=False):
    process = starting.start(
        "one_line", environment, preload=preload, runs_users_code=runs_users_code
    )
    process.stdin.write(line.encode() + b"\n")
    return process


def answer(expression, *arguments, **options):
    process = started(f"print(json.dumps({expression}), flush=True)", *arguments, **options)
    with process.stdin, process.stdout:
        assert process.wait() == 0
        return json.loads(process.stdout.read())


def test_processes_share_a_server_and_have_their_own_folder_and_random_numbers(
    environment, monkeypatch
):
    facts = "[os.getppid(), os.getcwd(), sys.modules['numpy'].random.rand()]"
    first = answer(facts, environment, ["numpy.random"])
    Path("other").mkdir()
    monkeypatch.chdir("other")
    second = answer(facts, environment, ["numpy.random"])
    assert first[0] == second[0] != os.getpid() and first[2] != second[2]
    assert [first[1], second[1]] == [str(Path.cwd().parent), str(Path.cwd())]
    assert answer("os.environ['NEW']", environment | {"NEW": "yes"}) == "yes"


def test_a_process_for_a_gpu_is_not_forked(environment):
    assert answer("os.getppid()", environment | {"CUDA_VISIBLE_DEVICES": "0"}) == os.getpid()


def test_only_users_code_waits_for_the_libraries_optional_features(environment):
    has_all = "bool(sys.modules['optional'].sklearn)"
    assert not answer(has_all, environment, ["optional"])
    assert answer(has_all, environment, ["optional"], runs_users_code=True)


@pytest.mark.parametrize(
    ("line", "code"),
    [("pass", 0), ("sys.exit(3)", 3), ("1 / 0", 1), ("os.kill(os.getpid(), 15)", -signal.SIGTERM)],
)
def test_the_exit_code_arrives(environment, line, code):
    assert started(line, environment).wait() == code


def test_a_server_that_crashes_gives_its_cause_and_is_replaced(environment, caplog):
    assert started("pass", environment, ["crashing"]).wait() == -signal.SIGABRT
    assert "No AVX" in caplog.text
    assert answer("1", environment, ["no_such_module"]) == 1


def test_a_process_can_be_killed_before_its_libraries_are_loaded(environment):
    process = started("pass", environment, ["never_loaded"], runs_users_code=True)
    assert process.pid is None
    process.kill()
    assert process.wait() == -signal.SIGKILL


def test_nothing_outlives_a_caller_that_is_killed(environment):
    script = (
        "import os, time; from windtune.runtime.starting import start\n"
        "process = start('one_line', os.environ, preload=[], runs_users_code=False)\n"
        "process.stdin.write(b'time.sleep(600)\\n'); time.sleep(600)"
    )
    caller = psutil.Process(subprocess.Popen([sys.executable, "-c", script], env=environment).pid)
    until(lambda: len(caller.children(recursive=True)) == 2)
    others = caller.children(recursive=True)
    caller.kill()
    until(lambda: all(is_gone(process.pid) for process in others))


class NeedsTwoArguments(Exception):
    def __init__(self, first, second):
        super().__init__(first)


def test_a_pool_gives_results_errors_and_deaths_from_its_own_processes():
    def fail(error):
        raise error

    with Pool(2, preload=[], runs_users_code=False) as pool:
        large = [pool.submit(lambda n=n: (os.getpid(), bytes([n]) * 10**6)) for n in range(4)]
        assert [future.result()[1] for future in large] == [bytes([n]) * 10**6 for n in range(4)]
        pids = {future.result()[0] for future in large}
        assert len(pids) == 2 and os.getpid() not in pids
        with pytest.raises(InputError, match="too short"):
            pool.submit(lambda: fail(InputError("too short"))).result()
        with pytest.raises(SearchFailed, match="NeedsTwoArguments: one"):
            pool.submit(lambda: fail(NeedsTwoArguments("one", "two"))).result()
        pool.submit(lambda: time.sleep(600))
        with pytest.raises(SearchFailed, match="perhaps for running out of memory"):
            pool.submit(lambda: os.kill(os.getpid(), signal.SIGKILL)).result()
    assert all(map(is_gone, pids))
