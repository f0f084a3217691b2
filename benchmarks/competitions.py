"""The two competitions' recipes, unchanged but for the place of the data.

GEFCom2012's hidden hours are kept out of the project. Its stand-in hides hours of the second half
of 2010 in the same pattern, and learns from what is left, as entrants could.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import windtune
from benchmarks.common import arguments, places
from benchmarks.tasks import tasks

Search = dict[str, Any]

_MEASURED_HOURS, _HIDDEN_HOURS = 36, 48
_STAND_IN = {"split": ["2010-03-01", "2010-07-01"], "first_hidden": "2010-07-01 01:00"}


def gefcom2014(data: Path, out: Path, search: Search) -> None:
    recipe, start = out / "gefcom2014.toml", time.perf_counter()
    recipe.write_text(windtune.recipe("gefcom2014", data=data / "gefcom2014/zone*.csv"))
    result = windtune.run(recipe, search=search, **places(out, "gefcom2014"))
    print(f"GEFCom2014 in {(time.perf_counter() - start) / 60:.1f} minutes; pinball loss:")
    for model, scores in (result["test"] | result["controls"]).items():
        print(f"  {model}: {scores['pinball']:.5f}")
    months = [scores["forecaster"]["pinball"] for scores in result["test_by_month"].values()]
    print(f"  as the mean over months, the official way: {np.mean(months):.5f}")
    print("  by month:", *(f"{value:.4f}" for value in months))
    print(f"  the 80% interval covers {result['test']['forecaster']['coverage']:.1%}")


def _power(data: Path) -> pd.DataFrame:
    power = pd.read_csv(data / "gefcom2012_power.csv", index_col="date", dtype={"date": str})
    return power.set_axis(pd.to_datetime(power.index, format="%Y%m%d%H"))


def _errors(forecasts: pd.DataFrame, power: pd.DataFrame) -> pd.Series:
    """Those of the hours that were measured."""
    actual = power.stack().reindex(pd.MultiIndex.from_frame(forecasts[["time", "series"]]))
    return (forecasts["forecast"] - actual.to_numpy()).dropna()


def gefcom2012(data: Path, out: Path, search: Search) -> None:
    power = _power(data)[:"2010-12-31"]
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
        search=search,
        **places(out, "gefcom2012"),
    )
    minutes = (time.perf_counter() - start) / 60
    issued = power.index[hidden & (place == 0)][:-1] - pd.Timedelta("1h")
    errors = _errors(windtune.predict(result["out"], file, weather, issued=issued), power)
    rmse = np.sqrt(np.mean(errors**2))
    print(
        f"GEFCom2012's stand-in in {minutes:.1f} minutes: RMSE {rmse:.4f} on {len(errors):,} hours"
    )


def further_year(data: Path, out: Path, search: Search) -> None:
    """What `update` gains on GEFCom2012's measured hours of 2012, by learning from 2011."""
    power, table = _power(data), tasks(data)["gefcom2012-2010"]
    weather = table["weather"]["path"]
    old = windtune.run(data=table, search=search | {"trials": 5}, **places(out, "2010"))["out"]
    power[:"2011-12-31"].to_csv(file := out / "until_2012.csv", date_format="%Y%m%d%H")
    new = windtune.update(old, file, weather, out=out / "2011", overwrite=True)["out"]
    later = power.loc["2012"].index
    issued = later[(later.hour % 12 == 0) & (later < later[-1] - pd.Timedelta("2D"))]
    for forecaster, year in ((old, 2010), (new, 2011)):
        forecasts = windtune.predict(forecaster, table["path"], weather, issued=issued)
        print(f"Fitted up to {year}: RMSE {np.sqrt(np.mean(_errors(forecasts, power) ** 2)):.4f}")


def main() -> None:
    parts = {part.__name__: part for part in (gefcom2014, gefcom2012, further_year)}
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--time-limit", help="for each part, such as 30m")
    parser.add_argument("--trials", type=int, help="in place of the recipes' 40")
    args = parser.parse_args()
    search = {"time_limit": args.time_limit} if args.time_limit else {}
    search |= {"trials": args.trials} if args.trials else {}
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        parts[name](args.data.absolute(), args.out.absolute(), search)


if __name__ == "__main__":
    main()
