"""Workers that are killed, and a database that is restarted, at seeded points of an experiment."""

import contextlib
import random
import time

import windtune
from tests.support.processes import objective, started, until, workers_of

_LAST_FAULT_AT = 0.8  # of the work, so that each fault still finds some to disturb


def share_of_trials(status):
    return status["done"] / status["budget"]


def work_under_faults(
    server, url, name, *, kills, restarts, workers=4, flags=(), progress=share_of_trials, seed=0
):
    """Work on a submitted experiment until it ends. Give it enough ``tries`` for the kills.

    Args:
        server: The `Postgres` to restart. ``url`` may lead to it through a pooler.
        flags: More flags for ``windtune worker``.
        progress: From the experiment's status, the share of the work that is done. The faults are
            spread evenly over it. To strike the final fit, count ``jobs_done``.

    Returns:
        How many faults struck before the experiment ended.
    """
    rng, struck = random.Random(seed), 0
    faults = ["kill"] * kills + ["restart"] * restarts
    rng.shuffle(faults)
    words = "worker", "--name", name, "--workers", 1, *flags
    environment = {"WINDTUNE_STORAGE": url, "WINDTUNE_GRACE": "4", "NAP": "0.4"}
    with contextlib.ExitStack() as stack:
        running = [stack.enter_context(started(*words, **environment)) for _ in range(workers)]

        def is_open_at(share):
            """Wait for this much progress. Commands that have ended are started again."""
            while (status := until(lambda: _status(url, name)))["state"] == "open":
                for place, process in enumerate(running):
                    if process.poll() is not None:
                        running[place] = stack.enter_context(started(*words, **environment))
                if progress(status) >= share:
                    return True
                time.sleep(0.2)
            return False

        for place, fault in enumerate(faults, start=1):
            if not is_open_at(_LAST_FAULT_AT * place / len(faults)):
                break
            struck += 1
            time.sleep(rng.random() / 4)
            if fault == "restart":
                server.stop(rng.choice(["fast", "immediate"]))
                time.sleep(rng.random())
                server.start()
            else:
                _kill(rng.choice(running), only_its_worker=rng.random() < 0.5)
        is_open_at(float("inf"))
    return struck


def _status(url, name):
    with contextlib.suppress(windtune.InputError):  # a pooler takes a moment to find its server
        return windtune.status(name, storage=url)


def _kill(command, *, only_its_worker):
    if command.poll() is None:
        children = workers_of(command) if only_its_worker else []
        [*children, command][0].kill()


def chaos(server, *, trials, kills, restarts, workers=4, port=None):
    """A search under faults, perhaps by a pooler's ``port``: its trials, and the faults' count."""
    url, code = server.through(port or server.port, server.new_database()), objective("sleepy")
    search = {"trials": trials, "samplers": "mpso", "tries": 10}
    windtune.submit(name="chaos", objective=code, storage=url, search=search)
    struck = work_under_faults(
        server,
        url,
        "chaos",
        kills=kills,
        restarts=restarts,
        workers=workers,
        flags=("--objective", code),
    )
    return windtune.trials("chaos", storage=url), struck
