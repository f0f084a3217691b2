"""A default run on two day-ahead sites with curtailment, frozen values and a vendor's forecast.

It gives the forecaster's RMSE over the vendor's and over that of the blend without a search, on
all measured rows. Judge a design with `--before-test`, and score the test periods only once.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import windtune
from benchmarks.common import arguments, places
from benchmarks.refusals import sound_files
from benchmarks.tasks import before_test
from windtune.data.config import DataConfig
from windtune.data.loading import load

VENDOR = "PREPOWER"
# Site 11 was curtailed and then stood still until this day, which tests the recovery.
BACK_FROM = {"site11": pd.Timestamp("2022-06-05", tz="Asia/Shanghai")}


def over_the_vendor(forecasts: pd.DataFrame, table: dict[str, Any]) -> float:
    """The RMSE of these rows of ``forecasts.parquet``, over the vendor's on the same rows."""
    panel = load(DataConfig.parse(table)).panel
    place = [column.name for column in panel.plan.columns].index(VENDOR)
    vendor = pd.Series(panel.values[0, :, place], panel.plan.stamps(panel.time))
    rows = forecasts.assign(vendor=vendor[forecasts["time"]].to_numpy()).dropna(subset="actual")
    errors = rows[["forecast", "vendor"]].sub(rows["actual"], axis=0)
    rmse = np.sqrt((errors**2).mean())
    return float(rmse["forecast"] / rmse["vendor"])


def figures(site: str, table: dict[str, Any], out: Path, trials: int) -> dict[str, Any]:
    """One site's figures. An interrupted run goes on from its database."""
    result = windtune.run(data=table, search={"trials": trials}, **places(out, site))
    rmse = {name: own["rmse"] for name, own in (result["test"] | result["controls"]).items()}
    forecasts = pd.read_parquet(out / site / "forecasts.parquet")
    row = {
        "site": site,
        "over the vendor": over_the_vendor(forecasts, table),
        "over no_search": rmse["forecaster"] / rmse["no_search"],
    }
    if site in BACK_FROM and forecasts["time"].max() > BACK_FROM[site]:
        row["over the vendor, once back"] = over_the_vendor(
            forecasts[forecasts["time"] >= BACK_FROM[site]], table
        )
    return row


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sites", nargs="*", default=["site01", "site11"])
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--before-test", action="store_true", help="leave the test periods out")
    args = parser.parse_args()
    for site in args.sites:
        table = sound_files(args.data.absolute())[site]
        if args.before_test:
            table = before_test(table)
        print(figures(site, table, args.out, args.trials), flush=True)


if __name__ == "__main__":
    main()
