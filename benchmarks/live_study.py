"""The papers' five samplers, TPE, random search and `auto`, in live studies of Keras LSTMs.

Every study runs through the service, on each data set, with no warm start. There are up to four
comparisons: a space as wide as the papers' or the default one, at equal trials or at equal time.
Each ends in a folder of `windtune compare` under `--out`, with validation and test errors.

It takes many hours. Run the same command again to resume, and `windtune worker` on other machines
to help.
"""

import argparse
import itertools
import tomllib
from pathlib import Path
from typing import Any

import windtune
from benchmarks.common import arguments
from benchmarks.tasks import tasks
from windtune.cli.printing import Progress

SAMPLERS = ["sa", "mpso", "fwa", "sfs-pso", "ga", "tpe", "random", "auto"]

SPACES: dict[str, dict[str, Any]] = {
    # Each range covers those of all five recipes.
    "wide": {
        "lookback": {"low": 1, "high": 500, "log": True},
        "layers": {"low": 1, "high": 3},
        **{f"units_{layer}": {"low": 1, "high": 256, "log": True} for layer in (1, 2, 3)},
        "learning_rate": {"low": 1e-4, "high": 1e-2, "log": True},
        "batch_size": {"choices": [32, 64, 128, 256, 512]},
        "dropout": {"low": 0.0, "high": 0.5},
    },
    "default": {},
}
# One network and one baseline, since the study needs only each winner's scores on fresh seeds.
_FORECASTER = {"members": 1, "blend": False, "refit": False, "baselines": ["ridge"]}
_NO_LIMIT = 10_000  # trials, so that it is the time that ends a study


def data_sets(folder: Path) -> dict[str, dict[str, Any]]:
    """The papers' data, in time order. Shao's is private, so its recipe's stand-in is used."""
    found = {name: table for name, table in tasks(folder).items() if not name.endswith("-power")}
    speed = tomllib.loads(windtune.recipe("shao2021"))["data"]
    return found | {"haute-borne-speed": {key: speed[key] for key in ("path", "target", "inputs")}}


def submit(args: argparse.Namespace, space: str, by: str) -> list[str]:
    """Store one comparison's experiments, or find them stored, and return their names."""
    search = {"samplers": args.samplers, "repeats": args.repeats, "warm_start": False}
    if by == "trials":
        search |= {"trials": args.trials}
    else:
        search |= {"trials": _NO_LIMIT, "study_seconds": args.seconds}
    names = []
    for data_set in args.data_sets:
        names.append(f"{data_set} {space} {by}")
        windtune.submit(
            name=names[-1],
            storage=args.storage,
            data=data_sets(args.data)[data_set],
            model={"name": "lstm"},
            space=SPACES[space],
            training={"epochs": args.epochs, "engine": "keras"},
            forecaster=_FORECASTER,
            search=search,
        )
    return names


def main() -> None:
    known, budgets = list(data_sets(Path())), ["trials", "seconds"]
    parser = arguments(__doc__)
    parser.add_argument("--storage", required=True, help="the URL of a PostgreSQL database")
    parser.add_argument("--data-sets", nargs="+", default=known, choices=known)
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS)
    parser.add_argument("--spaces", nargs="+", default=list(SPACES), choices=list(SPACES))
    parser.add_argument("--by", nargs="+", default=budgets, choices=budgets)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--seconds", type=float, default=120, help="of training, for each study")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    for space, by in itertools.product(args.spaces, args.by):
        names = submit(args, space, by)
        with Progress() as progress:
            windtune.work(storage=args.storage, workers=args.workers, on_progress=progress)
        result = windtune.compare(names, storage=args.storage, out=args.out / f"{space}-{by}")
        print(f"{result['out']}:", *result["answer"], *result["warnings"], sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
