"""Builds an OptunaHub package for each of the papers' samplers, from the source in windtune/.

Each package is a folder that needs only Optuna, NumPy and SciPy. It holds the sampler's module
and those that it imports, with their imports made relative.
"""

import argparse
import importlib.metadata
import inspect
import json
import re
from pathlib import Path
from typing import NamedTuple

import windtune
from windtune import sampler

_SOURCE = Path(windtune.__file__).parent
_LICENSE = Path(__file__).parents[1] / "LICENSE"
_IMPORT = re.compile(r"^( *)from windtune(?:\.sampler)?(?:\.(\w+))? import (\w+|\()", re.MULTILINE)

_README = """---
author: The windtune authors
title: {title}
description: {description}
tags: [sampler, metaheuristic]
optuna_versions: [{optuna_version}]
license: MIT License
---

## Abstract

{abstract}

It searches floats, integers and categories, also conditional ones. Each proposal is a function of
the study's history and the seed, so several workers with the same seed share one search.
This package is generated from windtune {windtune_version}.

## APIs

`{name}(*, n_trials=100, seed=None, guided=False, ...)`

`n_trials` is the study's planned budget, which sets the schedules. With `guided=True`, a Gaussian
process chooses among many draws of each move.

```text
{documentation}
```

## Installation

```shell
pip install optunahub scipy
```

## Example

```python
{example}```
"""

_EXAMPLE = """import optuna
import optunahub

module = optunahub.load_module("samplers/{folder}")
study = optuna.create_study(sampler=module.{name}(n_trials=60, seed=0))
study.optimize(lambda trial: (trial.suggest_float("x", -9, 9) - 2) ** 2, n_trials=60)
print(study.best_params)
"""


class Package(NamedTuple):
    folder: str
    title: str
    kind: type


PACKAGES = [
    Package("windtune_sa", "Simulated Annealing", sampler.SimulatedAnnealingSampler),
    Package("windtune_mpso", "Modified Particle Swarm Optimization", sampler.MPSOSampler),
    Package("windtune_fwa", "Fireworks Algorithm", sampler.FireworksSampler),
    Package("windtune_sfs_pso", "Stochastic Fractal Search with PSO", sampler.SFSPSOSampler),
    Package("windtune_ga", "Genetic Algorithm", sampler.GeneticSampler),
]


def modules_needed(first: str) -> dict[str, str]:
    """The text of this module and of all that it imports from windtune, by their names."""
    texts, waiting = {}, [first]
    while waiting:
        name = waiting.pop()
        if name not in texts:
            folder = _SOURCE if name == "errors" else _SOURCE / "sampler"
            text = (folder / f"{name}.py").read_text(encoding="utf-8")
            waiting += [module or imported for _, module, imported in _IMPORT.findall(text)]
            texts[name] = _IMPORT.sub(r"\1from .\2 import \3", text)
    return texts


def build(package: Package, registry: Path) -> Path:
    """Write one package under ``registry``, and return its folder."""
    name, module = package.kind.__name__, package.kind.__module__.rpartition(".")[2]
    example = _EXAMPLE.format(folder=package.folder, name=name)
    abstract = inspect.getdoc(inspect.getmodule(package.kind)) or ""
    files = {f"{own}.py": text for own, text in modules_needed(module).items()}
    files["__init__.py"] = f'from .{module} import {name}\n\n__all__ = ["{name}"]\n'
    files["example.py"] = example
    files["requirements.txt"] = "optuna>=5.0\nscipy\n"
    files["LICENSE"] = _LICENSE.read_text(encoding="utf-8")
    files["README.md"] = _README.format(
        title=package.title,
        description=json.dumps(abstract.splitlines()[0], ensure_ascii=False),  # quoted, for YAML
        optuna_version=importlib.metadata.version("optuna"),
        windtune_version=windtune.__version__,
        abstract=abstract,
        name=name,
        documentation=inspect.getdoc(package.kind),
        example=example,
    )
    folder = registry / "samplers" / package.folder
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        (folder / file).write_text(text, encoding="utf-8")
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("registry", type=Path, help="the folder in which samplers/ is made")
    registry = parser.parse_args().registry
    for package in PACKAGES:
        print(build(package, registry))


if __name__ == "__main__":
    main()
