"""Whether the live study's trainings are long enough to rank their settings.

On each of its data sets, random settings are trained as in the study, and again for twice its most
epochs without early stopping. The figure is the rank correlation of their validation errors.
"""

from typing import Any

import optuna
import pandas as pd

import windtune
from benchmarks.common import arguments
from benchmarks.live_study_design import EPOCHS, HOURS, SPACE, data_sets, training

_LONGER = {"epochs": 2 * EPOCHS, "patience": 0}


def errors(table: dict[str, Any], how_long: dict[str, Any], count: int, seed: int) -> pd.Series:
    """The validation RMSE of so many random settings, which the ``seed`` fixes."""
    options = {key: value for key, value in table.items() if key != "path"}
    objective = windtune.ForecastObjective(table["path"], space=SPACE, training=how_long, **options)
    sampler = optuna.samplers.RandomSampler(seed)
    study = optuna.create_study(sampler=sampler, pruner=optuna.pruners.NopPruner())
    study.optimize(objective, n_trials=count)
    return pd.Series([trial.value for trial in study.trials])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--settings", type=int, default=20, help="for each data set")
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    found = {}
    for seed, (name, table) in enumerate(data_sets(args.data, HOURS).items(), start=100):
        usual = errors(table, training(name), args.settings, seed)
        longer = errors(table, _LONGER, args.settings, seed)
        found[name] = usual.corr(longer, method="spearman")
        print(f"{name}: {found[name]:.2f}", flush=True)
    print(pd.Series(found).agg(["min", "median", "max"]).round(2).to_string())


if __name__ == "__main__":
    main()
