"""The command ``compare``."""

from pathlib import Path
from typing import Annotated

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
        typer.Option(help="The sampler that the others are tested against. Default: tpe."),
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
    json: Json = False,
) -> None:
    """Rank and test the samplers over several experiments, with tables and figures for a paper."""
    result = windtune.compare(
        names, storage=storage, out=out, reference=reference, by=by, samplers=sampler
    )
    if json:
        printing.as_json(result)
        return
    tests = {test["sampler"]: test for test in result["against_reference"]}
    rows = []
    for name, rank in result.get("repeat_ranks", result["ranks"]).items():
        test = tests.get(name, {})
        counts = [test.get(key) for key in ("wins", "ties", "losses")]
        rows.append([name, f"{rank:.2f}", *counts, f"{test['p']:.2g}" if test else None])
    against = f"p against {result['reference']}"
    printing.table(["sampler", "mean rank", "wins", "ties", "losses", against], rows)
    print(" ".join(result["answer"]) + "\n")
    for warning in result["warnings"]:
        print(f"Warning: {warning}\n")
    print(f"Page:  {Path(result['out'], 'compare.html')}")
