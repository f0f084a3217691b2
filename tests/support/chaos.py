"""Workers that are killed, and a database that is restarted, at seeded points of a search."""

import contextlib
import random
import time

import windtune
from tests.support.processes import objective, started, until


def chaos(server, *, trials, kills, restarts, workers=4, seed=0):
    """Returns the trials at the end, and how many faults struck before the search was done."""
    rng, url, code = random.Random(seed), server.new_database(), objective("sleepy")
    windtune.submit(
        name="chaos",
        objective=code,
        storage=url,
        search={"trials": trials, "samplers": "mpso", "tries": 10},
    )
    faults = ["kill"] * kills + ["restart"] * restarts
    rng.shuffle(faults)
    struck = 0
    with contextlib.ExitStack() as stack:

        def worker():
            words = "worker", "--objective", code, "--workers", 1
            return stack.enter_context(
                started(*words, WINDTUNE_STORAGE=url, WINDTUNE_GRACE="4", NAP="0.4")
            )

        def status():
            return windtune.status("chaos", storage=url)

        running = [worker() for _ in range(workers)]
        for place, fault in enumerate(faults, start=1):
            until(lambda: status()["done"] >= 0.8 * trials * place / len(faults))  # noqa: B023
            time.sleep(rng.random() / 4)
            struck += status()["state"] == "open"
            victim = rng.randrange(workers)
            if fault == "restart":
                server.stop(rng.choice(["fast", "immediate"]))
                time.sleep(rng.random())
                server.start()
            elif rng.random() < 0.5 and (children := running[victim].children()):
                children[0].kill()
            else:
                running[victim].kill()
                running[victim].wait()
            running = [process if process.poll() is None else worker() for process in running]
        while status()["state"] == "open":  # one that started during a restart has given up
            running = [process if process.poll() is None else worker() for process in running]
            time.sleep(0.2)
    return windtune.query("trials", "chaos", storage=url), struck
