"""The papers' five samplers, TPE, random search and `auto`, in live studies of Keras LSTMs.

Every study runs through the service, on each data set, with no warm start: first in a wide space
like the papers', then in the default one. Each space ends in two folders of `windtune compare`
under `--out`, one at equal trials and one at equal processor time, and in two tables with the
validation and test errors. benchmarks/results has those of the defaults.

The defaults take about 35 minutes of one core. The flags make a larger study; other `--hours`,
`--epochs` or `--widest` need a database of their own. Run the same command again to resume, and
`windtune worker` on other machines to help.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

import windtune
from benchmarks.common import arguments
from benchmarks.live_study_tables import BUDGETS, against_tpe, picks
from benchmarks.tasks import tasks

SAMPLERS = ["sa", "mpso", "fwa", "sfs-pso", "ga", "tpe", "random", "auto"]

SPACES = ["wide", "default"]

# Two papers search further than the others: Muneeb the lookback, and Sun et al. the units. Each of
# those ranges makes a study several times as long, so it is used on that paper's own data alone.
_OWN_RANGES = {"gefcom2012": {"lookback": 500}, "nrel": {"units": 256}}
_WIDEST = {name: most for ranges in _OWN_RANGES.values() for name, most in ranges.items()}
# One network and one baseline, since the study needs only each winner's scores on fresh seeds.
_FORECASTER = {"members": 1, "blend": False, "refit": False, "baselines": ["ridge"]}


def wide_space(lookback: int = 40, units: int = 128) -> dict[str, Any]:
    """All that any of the five papers searches, at once.

    As in the papers, the LSTM has no linear path beside it, which makes most settings equally good.
    """
    return {
        "path": "none",
        "lookback": {"low": 1, "high": lookback, "log": True},
        "layers": {"low": 1, "high": 3},
        **{f"units_{layer}": {"low": 1, "high": units, "log": True} for layer in (1, 2, 3)},
        "learning_rate": {"low": 1e-4, "high": 1e-2, "log": True},
        "batch_size": {"choices": [32, 64, 128, 256, 512]},
        "dropout": {"low": 0.0, "high": 0.5},
    }


def data_sets(folder: Path, hours: int) -> dict[str, dict[str, Any]]:
    """The five papers' data and an offshore farm: so many ``hours`` of each, an hour ahead.

    Shao's data is private, so the wind speed at La Haute Borne stands in, as in its recipe.
    """
    known = tasks(folder)
    speed = known["haute-borne"] | {"target": "wind_speed", "inputs": []}
    offshore = {key: known["horns-rev"][key] for key in ("path", "target", "known_ahead")}
    tables_and_starts = {
        "turkey": (known["turkey"], "2018-02-01"),
        "nrel": (known["nrel"], "2007-01-01"),
        "toolkit": (known["toolkit"], "2010-01-01"),
        "gefcom2012": (known["farm1-weather"], "2009-07-03"),
        "haute-borne": (speed, "2015-01-01"),
        "horns-rev": (offshore, "2015-01-01"),
    }
    alike = {"step": "1h", "horizon": 1, "split": [0.5, 0.25, 0.25], "folds": 1}
    return {
        name: table | alike | {"start": start, "end": _later(start, hours)}
        for name, (table, start) in tables_and_starts.items()
    }


def _later(start: str, hours: int) -> str:
    return (pd.Timestamp(start) + pd.Timedelta(hours=hours)).isoformat()


def run_studies(args: argparse.Namespace, space: str) -> list[str]:
    """Run one space's experiments to their end, a data set at a time, and return their names."""
    search = {"samplers": args.samplers, "repeats": args.repeats, "trials": args.trials}
    names = []
    # With one seed for all, a sampler's lucky first draws would count once for each data set.
    for seed, (data_set, table) in enumerate(data_sets(args.data, args.hours).items()):
        names.append(f"{data_set} {space}")
        wide = wide_space(**(_WIDEST if args.widest else _OWN_RANGES.get(data_set, {})))
        windtune.submit(
            name=names[-1],
            storage=args.storage,
            data=table,
            model={"name": "lstm"},
            space=wide if space == "wide" else {},
            training={"epochs": args.epochs, "engine": args.engine, "clock": "processor"},
            forecaster=_FORECASTER,
            search=search | {"warm_start": False, "seed": seed},
        )
    windtune.work(storage=args.storage, workers=args.workers)
    return names


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--storage", required=True, help="the URL of a PostgreSQL database")
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS)
    parser.add_argument("--spaces", nargs="+", default=SPACES, choices=SPACES)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--trials", type=int, default=15)
    parser.add_argument("--hours", type=int, default=1128, help="of each data set")
    parser.add_argument("--widest", action="store_true", help=f"{_WIDEST} on every data set")
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--engine", default="auto", choices=["auto", "keras"])
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    for space in args.spaces:
        names = run_studies(args, space)
        for by in BUDGETS:
            out = args.out / f"{space}-{by}"
            result = windtune.compare(names, storage=args.storage, by=by, out=out)
            print(f"{out}:", *result["answer"], *result["warnings"], sep="\n  ", flush=True)
        studies = pd.concat(picks(args.storage, name) for name in names)
        for kind, table in (("studies", studies), ("against-tpe", against_tpe(studies))):
            table.to_csv(args.out / f"{space}-{kind}.csv", index=False, float_format="%.6g")


if __name__ == "__main__":
    main()
