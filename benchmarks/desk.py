"""What a trading desk needs: several weather sources, late input, totals, scenarios and rivals.

Each forecaster comes from one trial with the usual settings, so no figure owes to a search.
"""

import functools
import logging
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import windtune
from benchmarks.common import arguments, places
from benchmarks.refusals import sound_files
from benchmarks.tasks import day_ahead_tasks

_LEVELS = np.arange(1, 10) / 10
_COLUMNS = [f"q{level}" for level in _LEVELS]
_KEYS = ["issued", "time"]
_SCENARIOS = 100
_RESAMPLES = 1000
_VENDOR = "PREPOWER"
_MEASURED = ["YD15", "ROUND(A.POWER,0)", "ROUND(A.WS,1)"]
_CAPACITY = {"site01": 100_000, "site11": 201_000}  # in kW


def _run(out: Path, name: str, data: dict[str, Any], **forecaster: Any) -> dict[str, Any]:
    return windtune.run(
        **places(out, name),
        data=data,
        workers=1,
        search={"trials": 1},
        training={"epochs": 8},
        forecaster={"quantiles": 9, "tree_trials": 1, **forecaster},
    )


def _backtest(result: dict[str, Any]) -> pd.DataFrame:
    return pd.read_parquet(Path(result["out"], "forecasts.parquet")).dropna()


def _pinball(table: pd.DataFrame) -> float:
    errors = table[["actual"]].to_numpy() - table[_COLUMNS].to_numpy()
    return float(np.maximum(_LEVELS * errors, (_LEVELS - 1) * errors).mean())


def _coverage(table: pd.DataFrame) -> float:
    return float(table["actual"].between(table["lower"], table["upper"]).mean())


def _margin(measure: Callable[..., float], *tables: pd.DataFrame) -> str:
    """A 95% interval for a measure of tables with the same rows, from resampling whole days."""
    days = list(tables[0].groupby("issued").indices.values())
    draws = np.random.default_rng(0).integers(len(days), size=(_RESAMPLES, len(days)))
    samples = (np.concatenate([days[day] for day in drawn]) for drawn in draws)
    found = [measure(*(table.iloc[rows] for table in tables)) for rows in samples]
    return "({:.1%} to {:.1%})".format(*np.quantile(found, [0.025, 0.975]))


def _change(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    return _pinball(ours) / _pinball(theirs) - 1


def sources(folder: Path, out: Path) -> None:
    """CNR's farm 1 at 09:00 for the next day, on the forecasts that all the forecasters made."""
    files = {f"nwp{n}": str(folder / f"cnr/farm1_nwp{n}.csv") for n in (1, 2, 3, 4)}
    power = str(folder / "cnr/farm1.csv")

    def trained(names: list[str]) -> dict[str, Any]:
        weather = [{"name": name, "path": files[name], "delay": "0h"} for name in names]
        data = {"path": power, "target": "Production", "issue_at": "09:00", "weather": weather}
        return _run(out, "cnr-" + "-".join(names), data | {"delivery": "next-day"})

    def shared(*tables: pd.DataFrame) -> list[pd.DataFrame]:
        rows = pd.concat([table[_KEYS] for table in tables])
        rows = rows[rows.groupby(_KEYS).cumcount() == len(tables) - 1]
        return [rows.merge(table) for table in tables]

    whole = trained(list(files))
    ours, *singles = shared(_backtest(whole), *(_backtest(trained([name])) for name in files))
    print(f"four sources: pinball {_pinball(ours):.4f} on {ours['issued'].nunique()} days")
    for name, single in zip(files, singles, strict=True):
        margin = _margin(_change, ours, single)
        print(f"  against {name} alone: {_change(ours, single):+.1%} {margin}", flush=True)
    for gone in files:
        left = {name: file for name, file in files.items() if name != gone}
        table = windtune.predict(whole["out"], power, left, issued=ours["issued"].unique())
        table = table.merge(ours[[*_KEYS, "actual"]])
        table, rival = shared(table, _backtest(trained(list(left))))
        print(
            f"  {gone} gone, against training without it: "
            f"{_change(table, rival):+.1%}, coverage {_coverage(table):.1%}",
            flush=True,
        )


def _variogram_score(paths: np.ndarray, actual: np.ndarray) -> float:
    """Of order 0.5 (Scheuerer and Hamill 2015), over all pairs of one issue's values."""
    expected = (np.abs(paths[:, None] - paths[None]) ** 0.5).mean(axis=-1)
    return float(np.mean((np.abs(actual[:, None] - actual[None]) ** 0.5 - expected) ** 2))


def totals(folder: Path, out: Path) -> None:
    """Two fleets' totals against summed quantiles, and scenarios against independent draws."""
    for name in ("cnr", "gefcom2014-2012"):
        data = day_ahead_tasks(folder)[name]
        result = _run(out, f"total-{name}", data, total=True)
        table = _backtest(result)
        total, farms = table[table["series"] == "total"], table[table["series"] != "total"]
        summed = total[_KEYS].merge(farms.groupby(_KEYS, as_index=False).sum())
        print(
            f"{name}: the total covers {_coverage(total):.1%} {_margin(_coverage, total)} "
            f"(summed quantiles {_coverage(summed):.1%}, the farms {_coverage(farms):.1%}), "
            f"with a pinball loss {_change(total, summed):+.1%} of theirs"
        )
        issued = total["issued"].unique()
        drawn = windtune.predict(result["out"], data["path"], issued=issued, scenarios=_SCENARIOS)
        drawn = drawn.merge(farms[["series", *_KEYS, "actual"]])
        random, scores = np.random.default_rng(0), []
        for _, issue in drawn.groupby("issued"):
            paths, actual = issue.filter(regex=r"^s\d").to_numpy(), issue["actual"].to_numpy()
            scores.append(
                [_variogram_score(p, actual) for p in (paths, random.permuted(paths, axis=1))]
            )
        ours, independent = np.mean(scores, axis=0)
        print(
            f"  variogram score against independent draws: {ours / independent - 1:+.1%}",
            flush=True,
        )


def rivals(folder: Path, out: Path) -> None:
    """Elia's wind, with its three published medians as inputs and rivals."""
    names = [f"s{n}_q50_b1r1" for n in (1, 2, 3)]
    weather = {"path": str(folder / "elia_wind_forecasts.csv"), "columns": names}
    data = {"path": str(folder / "elia_wind.csv"), "target": "b1r1", "rivals": names}
    data |= {"weather": weather | {"known_ahead": True}}
    for label, job in (
        ("up to 6 h", {"horizon": 24}),
        ("without past power", {"horizon": 24, "past_target": False}),
    ):
        test = _run(out, f"elia {label}".replace(" ", "-"), data | job)["test"]
        best = min(test[name]["rmse"] for name in names)
        print(
            f"Elia, {label}: RMSE {test['forecaster']['rmse'] / best - 1:+.1%} of the best rival's"
        )


def _rmse(table: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((table["forecast"] - table["actual"]) ** 2)))


def _quick_run(out: Path, name: str, data: dict[str, Any]) -> dict[str, Any]:
    """Without quantiles and with few epochs, since a day has 96 leads here."""
    return windtune.run(
        **places(out, name),
        data=data,
        workers=1,
        search={"trials": 1},
        training={"epochs": 2},
        forecaster={"tree_trials": 1},
    )


def _mornings(
    result: dict[str, Any], rows: pd.DataFrame, late: str, columns: list[str] = _MEASURED
) -> pd.DataFrame:
    """The test period's forecasts, each from the file as it stood with these columns so late."""
    tested = _backtest(result)[[*_KEYS, "actual"]]
    forecaster = windtune.Forecaster.load(result["out"])
    tables = [
        forecaster.predict(_morning(rows, issued, late, columns), issued=issued)
        for issued in tested["issued"].unique()
    ]
    return pd.concat(tables).merge(tested)


def _morning(
    rows: pd.DataFrame, issued: pd.Timestamp, late: str, columns: list[str]
) -> pd.DataFrame:
    age = issued.tz_localize(None) - rows["DATATIME"]
    known = rows[age.between(pd.Timedelta("-2D"), pd.Timedelta("34D"))].copy()
    known.loc[age <= pd.Timedelta(0), _MEASURED] = np.nan
    known.loc[age <= pd.Timedelta(late), columns] = np.nan
    return known


def late(folder: Path, out: Path) -> None:
    """Two day-ahead sites with late measurements or without their vendor, and --explain's time."""
    for site in ("site11", "site01"):
        data = sound_files(folder)[site]
        rows = pd.read_csv(data["path"]).dropna(subset="DATATIME")
        rows["DATATIME"] = pd.to_datetime(rows["DATATIME"], dayfirst=site == "site01")
        whole = _quick_run(out, site, data)
        on_time = _mornings(whole, rows, "0h")
        for delay in ("45min", "1h", "6h", "24h"):
            table = _mornings(whole, rows, delay)
            moved = (table["forecast"] - on_time["forecast"]).abs() / _CAPACITY[site]
            width = (table["upper"] - table["lower"]).sum()
            print(
                f"{site}, {delay} late: moves {moved.mean():.1%} of capacity, at most "
                f"{moved.max():.1%}; RMSE {_rmse(table) / _rmse(on_time) - 1:+.1%}; width "
                f"{width / (on_time['upper'] - on_time['lower']).sum() - 1:+.1%}",
                flush=True,
            )

        inputs = [name for name in data["known_ahead"] if name != _VENDOR]
        others = data | {"known_ahead": inputs}  # the vendor is still a rival, and so no input
        trained = _backtest(_quick_run(out, f"{site}-no-vendor", others))
        for label, delay in (("for tomorrow", "0h"), ("from all rows", "99D")):
            gone = _mornings(whole, rows, delay, [_VENDOR]).merge(trained[_KEYS])
            change = _rmse(gone) / _rmse(trained.merge(gone[_KEYS])) - 1
            print(f"  the vendor missing {label}, against training without it: RMSE {change:+.1%}")

        issued = on_time["issued"].iloc[-1]
        forecaster = windtune.Forecaster.load(whole["out"])
        morning = _morning(rows, issued, "0h", _MEASURED)
        ask = functools.partial(forecaster.predict, morning, issued=issued)
        plain, explained = (
            min(timeit.repeat(functools.partial(ask, explain=explain), number=1, repeat=7))
            for explain in (False, True)
        )
        print(f"  --explain: {explained:.3f} s, against {plain:.3f} s", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (sources, totals, rivals, late)}
    parser = arguments(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    logging.getLogger("windtune").setLevel(logging.ERROR)
    for name in args.parts:
        parts[name](args.data, args.out)


if __name__ == "__main__":
    main()
