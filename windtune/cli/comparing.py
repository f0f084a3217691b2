"""The command ``compare``."""

from pathlib import Path
from typing import Annotated, Any

import typer

import windtune
from windtune.cli import printing
from windtune.cli.options import Json, Storage


def compare(
    names: Annotated[list[str], typer.Argument(metavar="NAME", help="One or more experiments.")],
    storage: Storage = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="The folder to write to. Default: results/comparison."),
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            help="The sampler to test against, by default tpe. With --models, an experiment."
        ),
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="BUDGET",
            help="The budget to hold equal: trials or seconds. Default: the experiments' own.",
        ),
    ] = None,
    sampler: Annotated[
        str | None, typer.Option(help="Compare only these, such as mpso,tpe. Default: all.")
    ] = None,
    models: Annotated[
        bool,
        typer.Option("--models", help="Compare the experiments' best networks, not the samplers."),
    ] = False,
    json: Json = False,
) -> None:
    """Rank and test the samplers over several experiments, with tables and figures for a paper."""
    result = windtune.compare(
        names, storage=storage, out=out, reference=reference, by=by, samplers=sampler, models=models
    )
    if json:
        printing.as_json(result)
    elif models:
        _print_models(result)
    else:
        _print_samplers(result)


def _print_models(result: dict[str, Any]) -> None:
    rows = [
        [row["label"], row["rmse"], row["mae"], printing.p_value(row["p_holm"])]
        for row in result["models"]
        if row["lead"] is None
    ]
    printing.table(["test period", "RMSE", "MAE", f"p against {result['reference']}"], rows)
    print(" ".join(result["answer"]) + "\n")
    print(f"Page:  {Path(result['out'], 'models.html')}")


def _print_samplers(result: dict[str, Any]) -> None:
    tests = {test["sampler"]: test for test in result["against_reference"]}
    rows = []
    for name, rank in result.get("repeat_ranks", result["ranks"]).items():
        test = tests.get(name, {})
        counts = [test.get(key) for key in ("wins", "ties", "losses")]
        rows.append([name, f"{rank:.2f}", *counts, printing.p_value(test.get("p"))])
    against = f"p against {result['reference']}"
    printing.table(["sampler", "mean rank", "wins", "ties", "losses", against], rows)
    print(" ".join(result["answer"]) + "\n")
    for warning in result["warnings"]:
        print(f"Warning: {warning}\n")
    print(f"Page:  {Path(result['out'], 'compare.html')}")
