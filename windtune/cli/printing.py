"""Results for standard output, and progress for standard error."""

import json
import math
import shlex
import statistics
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from windtune.runtime.user_code import is_reference

_LINE_SECONDS = 10  # between two lines of progress in a log
_LEAKS = "These scores leak: a real forecast will be worse."
_SCORES = {"pinball": "pinball", "rmse": "RMSE", "mae": "MAE", "skill": "skill"}


def as_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, indent=1))


def command(*words: str, storage: str | None = None) -> str:
    """A command to paste, which works outside the virtual environment too."""
    import shutil

    from windtune.service.database import urls

    program = "windtune"
    if Path(sys.argv[0]).stem == program and not shutil.which(program):
        program = sys.argv[0]
    flags = ["--storage", urls.shown(urls.parse(storage))] if storage else []
    return shlex.join([program, *words, *flags])


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g}" if abs(value) < 1e5 else f"{value:,.0f}"
    if value is None:
        return "-"
    return "".join(character if character.isprintable() else "?" for character in str(value))


def p_value(p: float | None) -> str | None:
    return None if p is None else f"{p:.2g}"


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    lines = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip())
    print()


def _time_left(summary: dict[str, Any]) -> str | None:
    seconds = summary["seconds_left"]
    if seconds is None:
        return None
    return f"{seconds:.0f} s" if seconds < 90 else f"{seconds / 60:.0f} min"


def _size(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:.0f} kB"


def stored_size(summary: dict[str, Any]) -> str:
    """How much an experiment keeps in the database, beside its trials."""
    return _size(sum(summary["stored_bytes"].values()))


def _best(summary: dict[str, Any]) -> dict[str, Any] | None:
    scored = [study for study in summary["studies"] if study["best_value"] is not None]
    pick = min if summary["direction"] == "minimize" else max
    return pick(scored, key=lambda study: study["best_value"], default=None)


def _state(summary: dict[str, Any]) -> str:
    parts = [f"{summary['done']}/{summary['budget']} trials"]
    if best := _best(summary):
        parts.append(f"best {summary['metric']} {cell(best['best_value'])} ({best['sampler']})")
    is_between_jobs = summary["state"] == "open" and summary["jobs_done"]
    if is_between_jobs or any(worker["task"] == "final" for worker in summary["workers"]):
        parts.append(f"fitting the forecaster, jobs done: {summary['jobs_done']}")
    elif left := _time_left(summary):
        parts.append(f"about {left} left")
    if summary["leaks"]:
        parts.append("LEAKING")
    return ", ".join(parts)


def scores(title: str, by_model: dict[str, dict[str, Any]], network: str | None = None) -> None:
    """A table of the main metrics: the forecaster, and then the others from the best on.

    Args:
        network: The label of the best network. If that is the user's own, it comes first.
    """
    shown = [metric for metric in by_model["forecaster"] if is_reference(metric)]  # the user's own
    shown += [metric for metric in _SCORES if metric in by_model["forecaster"]]
    leading = ["forecaster"]
    names = {"network": "best network alone"}
    if network and network != "network":
        names["network"] = network
        if is_reference(network.split()[0]):
            leading.insert(0, "network")

    def error(model: str) -> float:
        value = by_model[model].get(shown[0])
        return math.inf if value is None else value

    models = dict.fromkeys([*leading, *sorted(by_model, key=error)])
    table(
        [title, *(_SCORES.get(metric, metric) for metric in shown)],
        ([names.get(model, model), *map(by_model[model].get, shown)] for model in models),
    )


def _forecaster_commands(result: dict[str, Any], forecaster: Path) -> None:
    from windtune.forecaster.serving.folder import flags_needed

    for_predict, for_update = flags_needed(forecaster)
    print(f"Forecast:   {command('predict', str(forecaster), 'FILE', *for_predict)}")
    if until := result.get("fitted_until"):
        print(f"            It is fitted to the data up to {until}.")
    if steps := result.get("unseen_steps"):
        update = command("update", str(forecaster), "FILE", *for_update, "--overwrite")
        print(f"Update:     {update}")
        print(f"            The data goes on for {steps:,} more steps, which this adds.")


def _samplers(result: dict[str, Any]) -> None:
    """A row for each sampler: its trials in all, and the median of its repeats' best values."""
    studies: dict[str, list[dict[str, Any]]] = {}
    for study in result["studies"]:
        studies.setdefault(study["sampler"], []).append(study)
    repeated = any(len(own) > 1 for own in studies.values())
    heading = "best value" if result["metric"] == "value" else f"best validation {result['metric']}"
    if repeated:
        heading = f"median {heading}"
    compared = {row["sampler"]: row for row in result.get("samplers", ())}
    rows = []
    for sampler in dict.fromkeys([*compared, *studies] if repeated else studies):
        own = studies[sampler]
        row: dict[str, Any] = {"sampler": sampler, "repeats": len(own) if repeated else None}
        for state in ("complete", "infeasible", "pruned", "failed", "running"):
            occurs = any(study.get(state) for study in result["studies"])
            row[state] = sum(study[state] for study in own) if occurs else None
        row[heading] = _median_best(own, result["direction"])
        if len(compared) > 1:
            found = compared.get(sampler, {})
            row[heading] = found.get("median")  # at the equal budget, as the ranks are
            row["on fresh seeds"] = found.get("fresh_validation")
            if repeated:
                row["mean rank"] = f"{found['rank']:.2f}" if found else None
                row[f"p against {result['reference']}"] = p_value(found.get("p"))
        rows.append(row)
    keys = [key for key in next(iter(rows), ()) if any(row[key] is not None for row in rows)]
    if keys:
        table(keys, ([row[key] for key in keys] for row in rows))


def _median_best(studies: list[dict[str, Any]], direction: str) -> float | None:
    """Of the studies that have ended a trial. One without a result counts as the worst."""
    worst = math.inf if direction == "minimize" else -math.inf
    values = [
        worst if study["best_value"] is None else study["best_value"]
        for study in studies
        if study["complete"] or study["pruned"] or study["failed"]
    ]
    median = statistics.median(values or [worst])
    return median if math.isfinite(median) else None


def trial(result: dict[str, Any]) -> None:
    """What `windtune.trial` returns."""
    value = "" if result["value"] is None else f", with the value {cell(result['value'])}"
    print(f"Trial {result['number']} of {cell(result['study'])} is {result['state']}{value}.\n")
    if result["leaks"]:
        print(_LEAKS + "\n")
    attributes = dict(result["attributes"])
    metrics = attributes.pop("metrics") if isinstance(attributes.get("metrics"), dict) else {}
    for header, rows in (
        (["setting", "value"], result["params"].items()),
        (["step", "value"], [point.values() for point in result["curve"]]),
        (["metric", "value"], metrics.items()),
        (["attribute", "value"], attributes.items()),
    ):
        if rows:
            table(header, rows)
    for key in ("output", "traceback"):
        if result[key]:
            lines = result[key].expandtabs().splitlines()
            print(f"{key.capitalize()}:", *(f"  {cell(line)}" for line in lines), "", sep="\n")
    if "model" in result:
        how = "trained again" if result["retrained"] else "as it was kept"
        print(f"Model:  {result['model']} ({how})")


def results(result: dict[str, Any], storage: str | None, json: bool) -> None:
    if json:
        as_json(result)
        return
    print(f"{result['name']} is {result['state']}: {_state(result)}. {result['reason'] or ''}\n")
    if result["leaks"] and "answer" not in result:  # which says so, with the reasons
        print(_LEAKS + "\n")
    _samplers(result)
    if result["workers"]:
        table(["worker", "process", "device", "task"], (w.values() for w in result["workers"]))
    elif any(study["running"] for study in result["studies"]):
        print("No worker is alive. The next one takes over the trials that were left running.\n")
    if best := _best(result):
        settings = (
            f"{name}={'None' if value is None else cell(value)}"
            for name, value in best["best_params"].items()
        )
        print(f"Best settings: {', '.join(settings)}\n")
    if test := result.get("test"):
        title = "test period (leaks)" if result["leaks"] else "test period"
        scores(title, test | result.get("ablations", {}), result.get("network_label"))
    for sentence in result.get("answer", ()):
        print(cell(sentence) + "\n")
    if any(result["stored_bytes"].values()) and "out" not in result:
        sizes = (f"{part} {_size(count)}" for part, count in result["stored_bytes"].items())
        print(f"Stored: {', '.join(sizes)}")
    if out := result.get("out"):
        print(f"Report:     {Path(out, 'report.html')}")
        if test:
            _forecaster_commands(result, Path(out, "forecaster"))
        print(f"Dashboard:  {command('dashboard', storage=storage)}")


def overview(experiments: list[dict[str, Any]]) -> None:
    def row(summary: dict[str, Any]) -> list[Any]:
        best = _best(summary)
        state = f"{summary['state']}, leaks" if summary["leaks"] else summary["state"]
        done = f"{summary['done']}/{summary['budget']}"
        return [
            summary["name"],
            state,
            done,
            best and best["best_value"],
            len(summary["workers"]),
            _time_left(summary),
            stored_size(summary),
        ]

    header = ["experiment", "state", "trials", "best", "workers", "time left", "stored"]
    table(header, map(row, experiments))


class ProgressDisplay:
    """A live bar on a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.BarColumn(20),
            progress.TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
            disable=not sys.stderr.isatty(),
        )
        self._starting: Any = self._bar.add_task(
            "Reading the data and starting the workers", total=None
        )
        self._tasks: dict[str, Any] = {}
        self._printed: dict[str, tuple[float, str]] = {}

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, kind: Any, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()
        if kind is KeyboardInterrupt:
            print("Interrupted. Run the same command to resume.", file=sys.stderr)

    def __call__(self, summary: dict[str, Any]) -> None:
        name = summary["name"]
        line = f"{name}: {_state(summary)}"
        self._bar.update(self._starting, visible=False)
        if name not in self._tasks:
            self._tasks[name] = self._bar.add_task(line)
        self._bar.update(
            self._tasks[name],
            description=line,
            completed=summary["done"],
            total=summary["budget"] + 1,
        )
        when, last = self._printed.get(name, (-_LINE_SECONDS, ""))
        due = time.monotonic() - when >= _LINE_SECONDS or summary["state"] != "open"
        if self._bar.disable and due and line != last:
            print(line, file=sys.stderr)
            self._printed[name] = time.monotonic(), line
