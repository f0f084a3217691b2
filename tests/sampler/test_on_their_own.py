"""The samplers without the rest of windtune's libraries, and as OptunaHub packages."""

import json
import subprocess
import sys
from pathlib import Path

import optuna
import yaml

from scripts.build_optunahub import PACKAGES, build

# Runs each sampler, guided so that every module is imported, where some packages are missing.
SCRIPT = """
import json, sys
missing, registry, packages = json.loads(sys.argv[1])
sys.modules.update(dict.fromkeys(missing))
import optuna
found = []
for folder, name in packages:
    if registry:
        import optunahub
        module = optunahub.load_local_module("samplers/" + folder, registry_root=registry)
    else:
        import windtune.sampler as module
    study = optuna.create_study(sampler=getattr(module, name)(n_trials=10, seed=0, guided=True))
    study.optimize(lambda trial: trial.suggest_float("x", -9, 9) ** 2, 10)
    found.append([trial.value for trial in study.trials])
print(json.dumps(found))
"""
HEAVY = ["tensorflow", "keras", "pandas", "pydantic", "sklearn", "lightgbm", "matplotlib", "typer"]


def values_without(missing, registry=None):
    packages = [(package.folder, package.kind.__name__) for package in PACKAGES]
    command = [sys.executable, "-c", SCRIPT, json.dumps([missing, registry, packages])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def test_each_package_proposes_what_windtunes_sampler_does():
    for package in PACKAGES:
        readme = (build(package, Path("registry")) / "README.md").read_text()
        assert yaml.safe_load(readme.split("---")[1])["optuna_versions"] == [optuna.__version__]
    assert values_without([*HEAVY, "windtune"], "registry") == values_without(HEAVY)
