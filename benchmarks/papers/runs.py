"""Runs variations of one recipe, all on one set of workers."""

import copy
import functools
import operator
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import windtune
from benchmarks.common import places
from windtune.report.wording import number
from windtune.service.experiments.experiment_file import merged

ONE_TRIAL = {"samplers": ["random"], "trials": 1}
OURS = ("model", "space", "training", "forecaster", "search")
"""Without these tables, a recipe is the paper's data and split with windtune's defaults."""


class Paper:
    def __init__(self, name: str, data: Path, out: Path) -> None:
        self.data = data
        self.recipe = tomllib.loads(windtune.recipe(name))
        self.storage = places(out, name)["storage"]
        self._names: dict[str, str] = {}

    def add(self, label: str, *, without: tuple[str, ...] = (), **changes: Any) -> None:
        """Submit the recipe, less the dotted keys in ``without``, with ``changes``."""
        tables = copy.deepcopy(self.recipe)
        for *path, last in (key.split(".") for key in without):
            del functools.reduce(operator.getitem, path, tables)[last]
        tables = merged(tables, changes)
        options = tables["search"].get("options", {}) if "search" in tables else {}
        for sampler in set(options) - set(tables.get("search", {}).get("samplers", ())):
            del options[sampler]
        tables["name"] = self._names[label] = f"{self.recipe['name']} {label}"
        windtune.submit(storage=self.storage, **tables)

    def results(self) -> Iterator[tuple[str, dict[str, Any]]]:
        windtune.work(storage=self.storage)
        for label, name in self._names.items():
            yield label, windtune.status(name, storage=self.storage)

    def print_scores(self, metrics: list[str], baselines_of: tuple[str, ...] = ()) -> None:
        """The test scores of every variation, and of the baselines beside some."""
        print("variation", *metrics, "training seconds", "best settings", sep=" | ")
        for label, result in self.results():
            seconds = windtune.query("trials", result["name"], storage=self.storage)[
                "seconds"
            ].sum()
            for model, scores in result["test"].items():
                cells = [number(scores[metric]) for metric in metrics]
                if model == "forecaster":
                    best = result["studies"][0]["best_params"]
                    print(label, *cells, f"{seconds:.0f}", best, sep=" | ", flush=True)
                elif label in baselines_of and model not in ("network", "mean"):
                    print(f"  {model}", *cells, sep=" | ")
