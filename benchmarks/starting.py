"""How long two workers take to have TensorFlow ready, by three ways to start a process.

Each way is timed in a new program, for a first pair and then for a second, as after a crash.
"""

import argparse
import importlib
import multiprocessing
import statistics
import subprocess
import sys
import time
from multiprocessing.connection import Connection

from windtune.runtime import processes

WAYS = ("windtune", "forkserver", "spawn")
LIBRARIES = ["windtune.service.workers.process", processes.TRAINING_LIBRARIES]


def get_ready(caller: Connection) -> None:
    for module in LIBRARIES:
        importlib.import_module(module)
    importlib.import_module("windtune.service.workers.forecasting").load_libraries()
    caller.send("ready")


def seconds_for_a_pair(way: str) -> float:
    clock = time.monotonic()
    if way == "windtune":
        environment = processes.environment_for(None)
        pair = [processes.Process(get_ready, environment, preload=LIBRARIES) for _ in range(2)]
        connections = [process.connection for process in pair]
    else:
        context = multiprocessing.get_context(way)
        context.set_forkserver_preload(LIBRARIES)
        pipes = [context.Pipe() for _ in range(2)]
        pair = [context.Process(target=get_ready, args=(theirs,)) for _, theirs in pipes]
        connections = [ours for ours, _ in pipes]
        for process in pair:
            process.start()
    for connection in connections:
        connection.recv()
    seconds = time.monotonic() - clock
    for process in pair:
        process.kill()
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--way", choices=WAYS, help="Time this way once, in this program.")
    arguments = parser.parse_args()
    if arguments.way:
        print(seconds_for_a_pair(arguments.way), seconds_for_a_pair(arguments.way))
        return
    times: dict[str, list[list[float]]] = {way: [] for way in WAYS}
    for _ in range(arguments.rounds):
        for way in WAYS:
            command = [sys.executable, "-m", "benchmarks.starting", "--way", way]
            printed = subprocess.run(command, capture_output=True, check=True).stdout
            times[way].append([float(word) for word in printed.split()])
    for way, rounds in times.items():
        first, second = map(statistics.median, zip(*rounds, strict=True))
        print(f"{way}: {first:.1f} s for the first pair, and {second:.2f} s for the second")


if __name__ == "__main__":
    main()
