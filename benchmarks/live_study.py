"""The papers' five samplers against TPE and other modern ones, in live studies of plain LSTMs.

Every study runs through the service, with no warm start and no pruner. `live_study_design` has the
data, the space and the training. The tables and figures go to `--out`, and benchmarks/results has
those of the defaults.

The defaults take about two hours of one core. Run the same command again to resume, or with more
`--repeats`, and run `windtune worker` on other machines to help. Other `--hours` need a database of
their own. The sampler `cmaes` needs the package of that name.
"""

import argparse

import pandas as pd

import windtune
from benchmarks.common import arguments
from benchmarks.live_study_design import HOURS, SAMPLERS, SPACE, data_sets, training
from benchmarks.live_study_tables import against_tpe, gains, picks

# One network and no trees, since the study needs only each winner's scores on fresh seeds.
_FORECASTER = {"members": 1, "blend": False, "refit": False, "tree_trials": 0}


def run_studies(args: argparse.Namespace) -> list[str]:
    """Run an experiment on each data set to its end, and return their names."""
    search = {
        "samplers": args.samplers,
        "repeats": args.repeats,
        "trials": args.trials,
        "pruner": "none",
        "warm_start": False,
    }
    tables = data_sets(args.data, args.hours)
    # With one seed for all, a sampler's lucky first draws would count once for each data set.
    for seed, (name, table) in enumerate(tables.items()):
        windtune.submit(
            name=name,
            storage=args.storage,
            data=table,
            model={"name": "lstm"},
            space=SPACE,
            training=training(name),
            forecaster=_FORECASTER,
            search=search | {"seed": seed},
        )
    windtune.work(storage=args.storage, workers=args.workers)
    return list(tables)


def saved_picks(args: argparse.Namespace, name: str) -> pd.DataFrame:
    """`picks`, which trains networks, and so is kept for a run that resumes."""
    file = args.out / f"picks/{name}-{'-'.join(args.samplers)}-{args.repeats}-{args.trials}.csv"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        picks(args.storage, name).to_csv(file, index=False)
    return pd.read_csv(file)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--storage", required=True, help="the URL of a PostgreSQL database")
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--hours", type=int, default=HOURS, help="of each data set")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    names = run_studies(args)
    for by in ("trials", "seconds"):
        result = windtune.compare(names, storage=args.storage, by=by, out=args.out / f"by-{by}")
        print(f"By {by}:", *result["answer"], *result["warnings"], sep="\n  ", flush=True)
    studies = pd.concat(saved_picks(args, name) for name in names)
    tables = {"studies": studies, "gains": gains(studies), "against-tpe": against_tpe(studies)}
    for name, table in tables.items():
        table.to_csv(args.out / f"{name}.csv", index=False, float_format="%.5g")


if __name__ == "__main__":
    main()
