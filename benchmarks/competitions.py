"""The two competitions' recipes, unchanged but for the place of the data.

GEFCom2012's hidden hours are kept out of the project. Its stand-in hides hours of the second half
of 2010 in the same pattern, and learns from what is left, as entrants could.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import windtune
from benchmarks.common import arguments, places

_MEASURED_HOURS, _HIDDEN_HOURS = 36, 48
_STAND_IN = {"split": ["2010-03-01", "2010-07-01"], "first_hidden": "2010-07-01 01:00"}


def gefcom2014(data: Path, out: Path) -> None:
    recipe, start = out / "gefcom2014.toml", time.perf_counter()
    recipe.write_text(windtune.recipe("gefcom2014", data=data / "gefcom2014/zone*.csv"))
    result = windtune.run(recipe, **places(out, "gefcom2014"))
    print(f"GEFCom2014 in {(time.perf_counter() - start) / 60:.1f} minutes; pinball loss:")
    for model, scores in (result["test"] | result["controls"]).items():
        print(f"  {model}: {scores['pinball']:.5f}")
    months = [scores["forecaster"]["pinball"] for scores in result["test_by_month"].values()]
    print(f"  as the mean over months, the official way: {np.mean(months):.5f}")
    print("  by month:", *(f"{value:.4f}" for value in months))
    print(f"  the 80% interval covers {result['test']['forecaster']['coverage']:.1%}")


def gefcom2012(data: Path, out: Path) -> None:
    power = pd.read_csv(data / "gefcom2012_power.csv", index_col="date", dtype={"date": str})
    power = power.set_axis(pd.to_datetime(power.index, format="%Y%m%d%H"))[:"2010-12-31"]
    hours = (power.index - pd.Timestamp(_STAND_IN["first_hidden"])) // pd.Timedelta("1h")
    place = hours % (_MEASURED_HOURS + _HIDDEN_HOURS)
    hidden = (hours >= 0) & (place < _HIDDEN_HOURS)
    power[~hidden].to_csv(file := out / "stand_in.csv", date_format="%Y%m%d%H")
    weather, recipe = data / "gefcom2012_forecasts_farm*.csv", out / "gefcom2012.toml"
    recipe.write_text(windtune.recipe("gefcom2012", data=file, weather=weather))
    start = time.perf_counter()
    result = windtune.run(
        recipe,
        data={"split": _STAND_IN["split"]},
        forecaster={"refit_every": "5mo"},  # as in the recipe, the last fit lacks one month
        **places(out, "gefcom2012"),
    )
    minutes = (time.perf_counter() - start) / 60
    issued = power.index[hidden & (place == 0)][:-1] - pd.Timedelta("1h")
    table = windtune.predict(result["out"], file, weather, issued=issued)
    actual = power.stack().loc[list(zip(table["time"], table["series"], strict=True))].to_numpy()
    rmse = np.sqrt(np.mean((table["forecast"] - actual) ** 2))
    print(
        f"GEFCom2012's stand-in in {minutes:.1f} minutes: RMSE {rmse:.4f} on {len(table):,} hours"
    )


def main() -> None:
    parts = {part.__name__: part for part in (gefcom2014, gefcom2012)}
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        parts[name](args.data.absolute(), args.out.absolute())


if __name__ == "__main__":
    main()
