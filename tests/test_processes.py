"""Processes that are forked from a server behave like those that start on their own."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

from tests.support.processes import is_gone, until
from windtune.errors import InputError, SearchFailed
from windtune.runtime.pool import Pool, ProcessDied
from windtune.runtime.processes import Process

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux preloads libraries")


@pytest.fixture
def environment(monkeypatch):
    """One for each test, so that no test meets another's server."""
    Path("crashing.py").write_text("import os\nos.write(2, b'No AVX')\nos.abort()\n")
    Path("never_loaded.py").write_text("import time\nopen('loading', 'w')\ntime.sleep(600)\n")
    Path("optional.py").write_text("try:\n    import matplotlib\nexcept ImportError:\n    pass\n")
    monkeypatch.syspath_prepend(Path.cwd())
    return {**os.environ, "TEST_FOLDER": str(Path.cwd())}


def answer(question, environment, **options):
    process = Process(lambda caller: caller.send(question()), environment, **options)
    result = process.connection.recv()
    assert process.wait() == 0
    return result


def test_processes_share_a_server_and_have_their_own_folder_and_random_numbers(
    environment, monkeypatch
):
    def facts():
        return os.getppid(), Path.cwd(), sys.modules["numpy.random"].rand()

    first = answer(facts, environment, preload=["numpy.random"])
    Path("other").mkdir()
    monkeypatch.chdir("other")
    second = answer(facts, environment, preload=["numpy.random"])
    assert first[0] == second[0] != os.getpid() and first[2] != second[2]
    assert [first[1], second[1]] == [Path.cwd().parent, Path.cwd()]
    assert answer(lambda: os.environ["NEW"], environment | {"NEW": "yes"}) == "yes"
    with_more = environment | {"PYTHONPATH": "/added"}
    assert answer(lambda: sys.path, with_more) == ["/added", *sys.path]


def test_nothing_is_loaded_before_the_fork_of_a_process_for_a_gpu(environment):
    on_gpu = environment | {"CUDA_VISIBLE_DEVICES": "0"}
    assert not answer(lambda: "optional" in sys.modules, on_gpu, preload=["optional"])


def test_only_users_code_waits_for_the_libraries_optional_features(environment):
    def has_all():
        return hasattr(sys.modules["optional"], "matplotlib")

    assert not answer(has_all, environment, preload=["optional"])
    assert answer(has_all, environment, preload=["optional"], runs_users_code=True)


@pytest.mark.parametrize(
    ("main", "code"),
    [
        (lambda _: sys.exit(3), 3),
        (lambda _: 1 / 0, 1),
        (lambda _: os.kill(os.getpid(), signal.SIGTERM), -signal.SIGTERM),
    ],
)
def test_the_exit_code_arrives(environment, main, code):
    assert Process(main, environment).wait() == code


@pytest.mark.parametrize(("quiet", "shown"), [(False, "hello\n"), (True, "")])
def test_what_a_process_prints_goes_to_standard_error(environment, capfd, quiet, shown):
    answer(lambda: print("hello"), environment, quiet=quiet)
    assert tuple(capfd.readouterr()) == ("", shown)


def test_an_object_that_holds_locks_arrives_with_free_ones(environment):
    locks = [threading.Lock(), threading.RLock()]
    with locks[0], locks[1]:
        assert answer(lambda: [lock.acquire(False) for lock in locks], environment) == [True, True]


def test_a_server_that_crashes_gives_its_cause_and_is_replaced(environment, caplog):
    assert Process(print, environment, preload=["crashing"]).wait() == -signal.SIGABRT
    assert "No AVX" in caplog.text
    assert answer(lambda: 1, environment, preload=["no_such_module"]) == 1


def test_a_process_can_be_killed_before_its_libraries_are_loaded(environment):
    process = Process(print, environment, preload=["never_loaded"])
    assert process.pid is None
    process.kill()
    assert process.wait() == -signal.SIGKILL


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.parametrize(("preload", "count"), [([], 2), (["never_loaded"], 1)])
def test_nothing_outlives_a_script_which_needs_no_guard(environment, ending, preload, count):
    Path("script.py").write_text(
        "import signal, time; from windtune.runtime.pool import Pool\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "print('once', flush=True)\n"
        f"pool = Pool(1, preload={preload})\n"
        "with pool: pool.submit(lambda: __import__('never_loaded')).result()"
    )
    caller = psutil.Popen([sys.executable, "script.py"], stdout=subprocess.PIPE)
    until(Path("loading").exists)
    others = caller.children(recursive=True)
    assert len(others) == count
    caller.send_signal(ending)
    assert caller.communicate()[0] == b"once\n"
    until(lambda: all(is_gone(process.pid) for process in others))


class NeedsTwoArguments(Exception):
    def __init__(self, first, second):
        super().__init__(first)


def test_a_pool_gives_results_errors_and_deaths_from_its_own_processes():
    def fail(error):
        raise error

    with Pool(2) as pool:
        large = [pool.submit(lambda n=n: (os.getpid(), bytes([n]) * 10**6)) for n in range(4)]
        assert [future.result()[1] for future in large] == [bytes([n]) * 10**6 for n in range(4)]
        pids = {future.result()[0] for future in large}
        assert len(pids) == 2 and os.getpid() not in pids
        with pytest.raises(InputError, match="too short"):
            pool.submit(lambda: fail(InputError("too short"))).result()
        with pytest.raises(SearchFailed, match="NeedsTwoArguments: one"):
            pool.submit(lambda: fail(NeedsTwoArguments("one", "two"))).result()
        with pytest.raises(SearchFailed, match="no licence"):
            pool.submit(lambda: sys.exit("no licence")).result()
        pool.submit(lambda: time.sleep(600))
        with pytest.raises(ProcessDied, match="perhaps for running out of memory"):
            pool.submit(lambda: os.kill(os.getpid(), signal.SIGKILL)).result()
    assert all(map(is_gone, pids))
