"""Reads a million rows with this checkout and with another, in turn, and gives the ratio of times.

    git worktree add ../before COMMIT
    python -m benchmarks.reading_speed ../before

The time is that of the processor, over all threads, so that other work on the machine counts less.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

# Each line of input is a file to read, and the answer is the seconds that it took.
_READER = """
import sys, time
from windtune.data.config import Reading
from windtune.io import read

for line in sys.stdin:
    started = time.process_time()
    read(line.strip(), Reading(series="7" if "turbines" in line else None))
    print(time.process_time() - started, flush=True)
"""


def write_files(folder: Path, rows: int) -> list[Path]:
    rng = np.random.default_rng(0)
    speed = (8 * rng.weibull(2, rows)).round(2)
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2005-01-01", periods=rows, freq="10min"),
            "wind_speed": speed,
            "wind_direction": rng.uniform(0, 360, rows).round(1),
            "temperature": rng.normal(10, 6, rows).round(1),
            "power": np.minimum(speed**3, 2000).round(1),
        }
    )
    frame.to_csv(folder / "plain.csv", index=False)
    frame.to_csv(
        folder / "german.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y %R"
    )
    frame.to_parquet(folder / "typed.parquet")
    turbines = {"time": frame["time"].to_numpy().repeat(10)[:rows], "turbine": np.arange(rows) % 10}
    frame.assign(**turbines).to_csv(folder / "turbines.csv", index=False)
    return sorted(folder.iterdir())


def start_reader(checkout: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _READER],
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def seconds(reader: subprocess.Popen[str], path: Path) -> float:
    assert reader.stdin and reader.stdout
    print(path, file=reader.stdin, flush=True)
    return float(reader.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the checkout to compare with")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=7, help="the quickest counts")
    given = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        start_reader(Path(__file__).parents[1]) as ours,
        start_reader(given.other) as theirs,
    ):
        print("| File | This, s | Other, s | Ratio |\n|---|---|---|---|")
        for path in write_files(Path(folder), given.rows):
            times = [[seconds(ours, path), seconds(theirs, path)] for _ in range(given.repeats)]
            this, other = np.min(times, axis=0)
            print(f"| {path.name} | {this:.2f} | {other:.2f} | {this / other:.2f} |", flush=True)


if __name__ == "__main__":
    main()
