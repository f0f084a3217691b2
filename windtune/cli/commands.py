"""The commands. Each calls one function of the package and prints what it returns."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import windtune
from windtune.cli import comparing, daily, housekeeping, printing
from windtune.cli.options import (
    DATA,
    MACHINE,
    OBJECTIVE,
    PLUGIN,
    SEARCH,
    Files,
    Given,
    Json,
    Out,
    Storage,
    with_flags,
)
from windtune.cli.reading import INSPECTING, READING, inspection
from windtune.errors import InputError
from windtune.runtime.files import write_atomically

app = typer.Typer(
    help="Tune and test a wind forecaster, or compare hyperparameter search algorithms.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, and so passwords
)

Source = Annotated[
    list[str] | None,
    typer.Argument(metavar="SOURCE", help="An experiment file (.toml), or data files."),
]
Name = Annotated[str, typer.Argument(help="The experiment's name.")]
AcceptCode = Annotated[
    bool,
    typer.Option(
        "--accept-code", help="Go on although your code has changed. Earlier values are kept."
    ),
]
_DATA_READING = {name: flag._replace(key=f"data.{flag.key}") for name, flag in READING.items()}
_DEFINITION = {"Data": DATA, "Search": SEARCH | OBJECTIVE | PLUGIN, "Reading": _DATA_READING}


def _version(asked: bool) -> None:
    if asked:
        print(windtune.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
@with_flags(Search=SEARCH | PLUGIN, Machine=MACHINE)
def demo(given: Given, storage: Storage = None, out: Out = None, json: Json = False) -> None:
    """Compare four metaheuristics with TPE on the bundled turbine. It sets its own budgets."""
    with printing.ProgressDisplay() as progress:
        result = windtune.demo(storage=storage, out=out, on_progress=progress, **given)
    printing.results(result, storage, json)


@app.command()
@with_flags(Data=INSPECTING, Reading=READING)
def inspect(given: Given, files: Files, json: Json = False) -> None:
    """Show how a file is read, and what is wrong with it."""
    (printing.as_json if json else inspection)(windtune.inspect(files, **given))


@app.command()
@with_flags(Reading=READING)
def init(
    given: Given,
    files: Files,
    target: Annotated[str | None, typer.Option(help="The column to forecast.")] = None,
    out: Annotated[
        str, typer.Option(metavar="FILE", help="The file to write, or - to print it.")
    ] = "experiment.toml",
) -> None:
    """Write a commented experiment file to start from."""
    if out != "-" and Path(out).exists():
        raise InputError(f"{out} exists, and is left as it is. Choose another file with --out.")
    text = windtune.init(files, target=target, folder=Path(out).parent, **given)
    if out == "-":
        sys.stdout.buffer.write(text.encode())
    else:
        write_atomically(Path(out), text.encode())
        print(f"Wrote {out}. Look it over, then: {printing.command('run', out)}")


@app.command()
@with_flags(**_DEFINITION, Machine=MACHINE)
def run(
    given: Given,
    source: Source = None,
    storage: Storage = None,
    out: Out = None,
    json: Json = False,
    accept_code: AcceptCode = False,
) -> None:
    """Search hyperparameters, build the forecaster and write the report. Repeat it to resume."""
    with printing.ProgressDisplay() as progress:
        result = windtune.run(
            source, storage=storage, out=out, on_progress=progress, accept_code=accept_code, **given
        )
    printing.results(result, storage, json)


@app.command()
@with_flags(**_DEFINITION)
def submit(
    given: Given,
    source: Source = None,
    storage: Storage = None,
    json: Json = False,
    accept_code: AcceptCode = False,
) -> None:
    """Store an experiment in the database, for workers to run."""
    result = windtune.submit(source, storage=storage, accept_code=accept_code, **given)
    if json:
        printing.as_json(result)
    else:
        from windtune.api.running import worker_flags

        flags = worker_flags(result["name"], storage)
        start = printing.command("worker", "--name", result["name"], *flags, storage=storage)
        print(
            f"Stored {result['name']}: {result['budget'] - result['done']} trials to run. "
            f"Start workers with:\n  {start}"
        )


@app.command()
@with_flags(
    Search={"name": SEARCH["name"], "objective": OBJECTIVE["objective"], **PLUGIN}, Machine=MACHINE
)
def worker(
    given: Given,
    storage: Storage = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Keep running, and wait for new experiments.")
    ] = False,
) -> None:
    """Run the trials of the experiment in --name, or of all open experiments."""
    with printing.ProgressDisplay() as progress:
        ended = windtune.work(storage=storage, wait=wait, on_progress=progress, **given)
    print(
        "\n".join(f"{result['name']}: {result['state']}" for result in ended)
        or "No experiment is open."
    )


@app.command()
def status(
    name: Annotated[
        str | None, typer.Argument(help="The experiment. Default: list them all.")
    ] = None,
    storage: Storage = None,
    json: Json = False,
) -> None:
    """Show an experiment's progress, its workers and the time left."""
    result = windtune.status(name, storage=storage)
    if name is None and not json:
        printing.overview(result["experiments"])
    else:
        printing.results(result, storage, json)


@app.command()
def stop(name: Name, storage: Storage = None) -> None:
    """Start no more trials, and build the forecaster from the results so far."""
    windtune.stop(name, storage=storage)
    print(f"{name} will end after its running trials. Run or submit it again to go on.")


app.command()(housekeeping.delete)
app.command()(housekeeping.doctor)


@app.command()
def report(name: Name, storage: Storage = None, out: Out = None, json: Json = False) -> None:
    """Write the report and the forecaster from the database."""
    printing.results(windtune.write_report(name, storage=storage, out=out), storage, json)


app.command()(comparing.compare)


@app.command()
@with_flags(Search=PLUGIN)
def trial(
    given: Given,
    study: Annotated[str, typer.Argument(help="The study, as EXPERIMENT/SAMPLER/REPEAT.")],
    number: Annotated[int, typer.Argument(help="The trial's number, counted from 0.")],
    storage: Storage = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Write its model.keras here, retraining if needed."),
    ] = None,
    json: Json = False,
) -> None:
    """Show one trial: its settings, curve, attributes, output and traceback."""
    result = windtune.trial(study, number, storage=storage, out=out, **given)
    (printing.as_json if json else printing.trial)(result)


@app.command()
def dashboard(
    storage: Storage = None,
    host: Annotated[
        str,
        typer.Option(
            help="The address to listen on. A public one needs WINDTUNE_DASHBOARD_PASSWORD."
        ),
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")] = 8080,
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse all changes.")] = False,
    trusted_proxy: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Trust the X-Forwarded headers of this proxy."),
    ] = None,
) -> None:
    """Watch the experiments in a browser, and browse their studies and trials."""
    windtune.dashboard(
        storage=storage, host=host, port=port, read_only=read_only, trusted_proxy=trusted_proxy
    )


app.command()(daily.predict)
app.command()(daily.update)
app.command()(daily.score)


@app.command()
def recipe(
    name: Annotated[str | None, typer.Argument(help="The recipe. Default: list them all.")] = None,
    data: Annotated[str | None, typer.Option(help="The path of your copy of its data.")] = None,
    weather: Annotated[str | None, typer.Option(help="The path of its weather file.")] = None,
) -> None:
    """List the experiment files of the papers and competitions, or print one."""
    from windtune.recipes import recipe_titles

    if name is None:
        print("\n".join(f"{key:<12}{title}" for key, title in recipe_titles().items()))
    else:
        sys.stdout.buffer.write(windtune.recipe(name, data=data, weather=weather).encode())
