"""The time of a ``windtune`` command as a whole process, and how busy it keeps the cores.

For example: ``python -m benchmarks.command --against ../old -- predict results/demo scada.csv``.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path


def timed(checkout: Path, words: list[str]) -> tuple[float, float]:
    """The seconds, and the busy share of the cores."""
    command = [sys.executable, "-P", "-m", "windtune", *words]
    environment = {**os.environ, "PYTHONPATH": str(checkout.absolute())}
    before, start = os.times(), time.perf_counter()
    subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    seconds, after = time.perf_counter() - start, os.times()
    busy = sum(after[2:4]) - sum(before[2:4])  # the user and system time of the children
    return seconds, busy / seconds / len(os.sched_getaffinity(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="+", help="the command's own, after --")
    parser.add_argument("--against", type=Path, help="another checkout, which is run in turn")
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    checkouts = [Path(__file__).parent.parent, *filter(None, [args.against])]
    rounds = [[timed(checkout, args.words) for checkout in checkouts] for _ in range(args.runs)]
    for checkout, runs in zip(checkouts, zip(*rounds, strict=True), strict=True):
        seconds, busy = map(statistics.median, zip(*runs, strict=True))
        print(f"{checkout}: {seconds:.2f} s, with the cores {busy:.0%} busy")


if __name__ == "__main__":
    main()
