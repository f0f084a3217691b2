"""Damages files and reads them. Each must soon give a table or an InputError.

    python -m benchmarks.fuzz_reading --files 5000 --grids 300

A file that fails is kept in ``--out``. Grids are slower, since each starts a process.
"""

import faulthandler
import json
import random
import resource
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import arguments
from benchmarks.dialects import written
from tests.support import grids
from windtune import InputError, inspect

_HANG = 120  # seconds; twice what the reader of grids waits for its libraries
_INSERTS = [
    *(bytes([byte]) for byte in b'",;\t\n\r\0\xff-:.[]{}'),
    *(b"1e999", b"9" * 30, b"-1", b"0", b"null", b"true", b"24:00", b"0000-00-00", b"9999-12-31"),
    *(b"[" * 5000, b'{"a":' * 200, b"," * 5000, b" " * 5000, b"1" * 5000, b"\xff" * 4),
]
_OPTIONS: list[dict[str, Any]] = [
    *[{}] * 4,
    {"timezone": "Europe/London"},
    {"layout": "matrix"},
    {"series": "all"},
    {"start_date": "2020-01-01", "date_order": "dmy"},
]

Case = tuple[bytes, dict[str, Any]]
"""A file's content, and the options with which it is read."""


def damaged(content: bytes, rng: random.Random, *, keep_length: bool = False) -> bytes:
    """With a few cuts, insertions, overwritten bytes or repeated parts, mostly near the start."""
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        at = int(len(content) * rng.random() ** rng.choice([1, 3]))
        head, tail, span = content[:at], content[at:], rng.choice([1, 4, 30, 1000])
        overwritten = head + rng.randbytes(min(span, 4)) + tail[min(span, 4) :]
        others = [
            head,
            head + tail[span:],
            head + tail[:span] * rng.choice([2, 50]) + tail[span:],
            head + rng.choice(_INSERTS) + tail,
            head + rng.choice(_INSERTS) + tail[span:],
            content.replace(tail[:2] or b"\n", rng.choice(_INSERTS)[:30]),
        ]
        content = overwritten if keep_length else rng.choice([overwritten, *others])[:2_000_000]
    return content


def text_case(seed: int) -> Case:
    rng = random.Random(seed)
    return damaged(written(seed).content, rng), rng.choice(_OPTIONS)


def grid_cases(seeds: range) -> Iterator[Case]:
    runs, sound = grids.invented_runs(pd.date_range("2024-01-01", periods=1), [3, 6]), []
    for write, options in [
        (grids.write_grib, {"edition": 1}),
        (grids.write_grib, {"edition": 2}),
        (grids.write_netcdf, {"classic": True}),
        (grids.write_netcdf, {"classic": False}),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            write(runs, folder, **options)
            sound.append(next(Path(folder).iterdir()).read_bytes())
    for seed in seeds:
        rng = random.Random(seed)
        content = damaged(sound[seed % len(sound)], rng, keep_length=rng.random() < 0.8)
        yield content, {"coordinates": grids.PLACES["north"]}


def outcome(case: Case, path: Path) -> str:
    """``read`` or ``refused``. Anything else is raised, a library's warning too."""
    path.write_bytes(case[0])
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            json.dumps(inspect(path, **case[1]), allow_nan=False)
    except InputError:
        return "refused"
    return "read"


def main() -> None:
    parser = arguments(__doc__, data=False)
    parser.add_argument("--files", type=int, default=5000, help="how many text and JSON files")
    parser.add_argument("--grids", type=int, default=300, help="how many GRIB and NetCDF files")
    parser.add_argument("--seed", type=int, default=0, help="that of the first file")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    kinds = {
        "text": map(text_case, range(given.seed, given.seed + given.files)),
        "grid": grid_cases(range(given.seed, given.seed + given.grids)),
    }
    failed = False
    for kind, cases in kinds.items():
        counts, slowest = Counter[str](), (0.0, 0)
        for seed, case in enumerate(cases, given.seed):
            path, started = given.out / f"{kind}_{seed}", time.perf_counter()
            faulthandler.dump_traceback_later(_HANG, exit=True)
            try:
                counts[outcome(case, path)] += 1
                path.unlink()
            except Exception:
                counts["failed"], failed = counts["failed"] + 1, True
                print(path, case[1], traceback.format_exc(limit=-3), flush=True)
            slowest = max(slowest, (time.perf_counter() - started, seed))
        print(f"{kind}: {dict(counts)}, the slowest in {slowest[0]:.1f} s (seed {slowest[1]})")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Peak memory, without the child that reads grids: {peak:.0f} MB")
    sys.exit(failed)


if __name__ == "__main__":
    main()
