"""The commands ``delete`` and ``doctor``."""

import sys
from typing import Annotated

import typer

import windtune
from windtune.cli import printing
from windtune.cli.options import Json, Storage
from windtune.errors import InputError


def delete(
    name: Annotated[str, typer.Argument(help="The experiment's name.")],
    storage: Storage = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
) -> None:
    """Remove an experiment with its studies, data and models."""
    if not yes:
        summary = windtune.status(name, storage=storage)
        what = f"{name}, with {summary['done']} trials and {printing.stored_size(summary)}"
        if not sys.stdin.isatty():
            raise InputError(f"There is no terminal to ask on. To delete {what}, add --yes.")
        typer.confirm(f"Delete {what}?", abort=True, err=True)
    windtune.delete(name, storage=storage)
    print(f"Deleted {name}.")


def doctor(
    storage: Storage = None,
    json: Json = False,
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Also find the fastest number of processes.")
    ] = False,
) -> None:
    """Check this machine and the database before a long run."""
    result = windtune.doctor(storage=storage, benchmark=benchmark)
    if json:
        printing.as_json(dict(result))
    else:
        for check in result["checks"]:
            print(f"{check['status']:<9}{check['name']:<13}{check['found']}")
            if check["remedy"]:
                print(f"{'':<22}{check['remedy']}")
    raise typer.Exit(0 if result["ok"] else 1)
