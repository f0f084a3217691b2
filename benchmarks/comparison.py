"""All six metaheuristics, auto, TPE and random on one LSTM objective, through the product itself.

The LSTM forecasts the bundled turbine alone, with no linear path and no known-good first trial, so
that the settings matter. Nine repeats are the fewest at which eight tests can be significant.
"""

import windtune
from benchmarks.common import arguments, places

SAMPLERS = ["sa", "pso", "mpso", "fwa", "sfs-pso", "ga", "auto", "tpe", "random"]


def main() -> None:
    parser = arguments(__doc__, data=False)
    parser.add_argument("--repeats", type=int, default=9)
    args = parser.parse_args()
    result = windtune.run(
        windtune.bundled_turbine(),
        data={"target": "power", "end": "2014-12-31", "split": [0.5, 0.25, 0.25]},
        model={"name": "lstm", "path": "none"},
        space={
            "lookback": {"low": 2, "high": 12, "log": True},
            "units_1": {"low": 4, "high": 32, "log": True},
            "units_2": {"low": 4, "high": 32, "log": True},
            "dropout": {"low": 0.0, "high": 0.6},
            "learning_rate": {"low": 1e-3, "high": 0.1, "log": True},
        },
        training={"epochs": 8, "patience": 2},
        search={"samplers": SAMPLERS, "trials": 40, "repeats": args.repeats, "warm_start": False},
        **places(args.out, "comparison"),
    )
    print(*result["answer"], *result["samplers"], sep="\n")


if __name__ == "__main__":
    main()
