"""The commands that use a finished forecaster. They need no database."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import windtune
from windtune.cli import printing
from windtune.cli.options import MACHINE, PLUGIN, Files, Given, Json, weather_by_source, with_flags
from windtune.cli.reading import READING
from windtune.errors import InputError
from windtune.runtime.spreadsheets import spreadsheet_safe

_SCORES_SHOWN = ("count", "rmse", "mae", "mbe", "skill", "pinball", "coverage")
_COMPARISONS_SHOWN = ("forecast_rmse", "forecast_mae", "p")

Folder = Annotated[str, typer.Argument(help="The forecaster's folder, or its results folder.")]
Weather = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE", help="The weather forecasts. For several sources, repeat it as NAME=FILE."
    ),
]
Strict = Annotated[bool, typer.Option("--strict", help="Refuse input that looks wrong.")]


@with_flags(Reading=READING, Machine=PLUGIN)
def predict(
    given: Given,
    forecaster: Folder,
    files: Files,
    weather: Weather = None,
    issued: Annotated[
        list[str] | None,
        typer.Option(metavar="TIME", help="Forecast as if it were this time, or now. Repeatable."),
    ] = None,
    quantiles: Annotated[
        str | None,
        typer.Option(metavar="LEVELS", help="The quantile levels to give, such as 0.37,0.5."),
    ] = None,
    scenarios: Annotated[
        int | None, typer.Option(metavar="N", help="Add N scenarios, as the columns s1 to sN.")
    ] = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Add what each group of inputs contributes.")
    ] = False,
    strict: Strict = False,
) -> None:
    """Forecast from the end of the data, and print CSV."""
    frame = windtune.predict(
        forecaster,
        files,
        weather_by_source(weather),
        issued=issued,
        quantiles=quantiles,
        scenarios=scenarios,
        explain=explain,
        strict=strict,
        **given,
    )
    stamps = {name: [stamp.isoformat() for stamp in frame[name]] for name in ("issued", "time")}
    spreadsheet_safe(frame).assign(**stamps).to_csv(sys.stdout, index=False, float_format="%.8g")


@with_flags(
    Reading=READING, Machine={"workers": MACHINE["workers"], "gpus": MACHINE["gpus"], **PLUGIN}
)
def update(
    given: Given,
    forecaster: Folder,
    files: Annotated[
        list[str] | None, typer.Argument(metavar="FILE", help="One or more data files.")
    ] = None,
    weather: Weather = None,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The new forecaster's folder.")
    ] = None,
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Replace the forecaster in --out, or else the old one."),
    ] = False,
    undo: Annotated[
        bool,
        typer.Option("--undo", help="Bring back the forecaster that --overwrite replaced last."),
    ] = False,
    strict: Strict = False,
    json: Json = False,
) -> None:
    """Retrain a forecaster on newer data, without a new search."""
    if undo:
        if files or weather or out or overwrite:
            raise InputError("--undo takes only the forecaster's folder, and trains nothing.")
        _undo(Path(forecaster), json=json)
        return
    if not files:
        raise InputError("Give the files to train on, after the forecaster's folder.")
    result = windtune.update(
        forecaster,
        files,
        weather_by_source(weather),
        out=out,
        overwrite=overwrite,
        strict=strict,
        **given,
    )
    if json:
        printing.as_json(dict(result))
        return
    if old := result["old"]:
        print(
            f"The old forecaster on {result['new_forecasts']:,} new forecasts, where its interval "
            f"held {old['forecaster']['coverage']:.0%} of the values:\n"
        )
        printing.scores("new rows", old)
    else:
        print("The data has no new rows on which to score the old forecaster.")
    for note in result["notes"]:
        print(printing.cell(note))
    print(f"Wrote {result['out']}, fitted to the data up to {result['fitted_until']}.")


def _undo(forecaster: Path, *, json: bool) -> None:
    from windtune.forecaster.serving import folder  # which the other commands can start without

    undone = folder.undo(forecaster)
    restored = folder.read(undone.parent).id
    if json:
        printing.as_json({"out": str(undone.parent), "forecaster": restored, "undone": str(undone)})
        return
    print(f"{undone.parent} holds the forecaster {restored} again.")
    if undone.exists():
        print(f"The one that it replaces is in {undone}.")


@with_flags(Reading=READING)
def score(
    given: Given,
    forecasts: Annotated[
        list[str], typer.Argument(help="Saved output of predict: files, or a pattern.")
    ],
    actuals: Annotated[str, typer.Argument(help="The measurements: a file, or a pattern.")],
    target: Annotated[str, typer.Option(metavar="COLUMN", help="The column that was forecast.")],
    rival: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Someone else's forecasts in the actuals. Repeatable."),
    ] = None,
    json: Json = False,
) -> None:
    """Score saved forecasts against measurements, by series, lead and month."""
    result = windtune.score(forecasts, actuals, target=target, rival=rival, **given)
    if json:
        printing.as_json(dict(result))
        return
    keys = [key for key in _SCORES_SHOWN if key in result["scores"]]
    for title, rows in (
        ("forecasts", {"all": result["scores"]}),
        ("series", result["by_series"]),
        ("lead", result["by_lead"]),
        ("month", result["by_month"]),
        ("forecaster", result["by_forecaster"]),
        ("rival", result["rivals"]),
    ):
        if not rows:
            continue
        shown = keys + [key for key in _COMPARISONS_SHOWN if any(key in r for r in rows.values())]
        printing.table([title, *shown], ([n, *map(own.get, shown)] for n, own in rows.items()))
    for reason, count in result["left_out"].items():
        print(f"Left out, {reason}: {count:,} values.")
