"""What a trial of a batch costs the host, which limits the rate of any GPU. It needs none.

The device's functions are replaced by ones that compute nothing. The trials are those of
`benchmarks.gpu`, without a database, and the figure is processor time.
"""

import os

os.environ["KERAS_BACKEND"] = "jax"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in a worker

import argparse
import copy
import time
from typing import Any

import numpy as np
import optuna

import windtune
from benchmarks.gpu import DATA, EPOCHS, SPACES
from windtune.models.training import keras_engine
from windtune.models.training.program import Program
from windtune.runtime import batching

_STEPS_PER_CHUNK = 15_000  # about what a card takes for each of 64 members


class _IdleProgram(Program):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        leads = self.blueprint.shape.leads
        self.outputs = lambda source, at, members: np.zeros(
            (len(members[0]), len(at.origin), leads)
        )

    def train(self, xla: bool) -> Any:
        return lambda source, examples, parts, states, count: states


def seconds_a_trial(space: str, size: int) -> float:
    """In the second batch, when the libraries are loaded and the data is prepared."""
    training = {"epochs": EPOCHS, "patience": 0}
    data = windtune.bundled_turbine()
    objective = windtune.ForecastObjective(data, training=training, **SPACES[space], **DATA)
    sampler = optuna.samplers.RandomSampler(0)
    study = optuna.create_study(sampler=sampler, pruner=optuna.pruners.NopPruner())
    trials = [lambda: copy.copy(objective)(study.ask())] * size
    batching.run_together(trials)
    start = time.process_time()
    batching.run_together(trials)
    return (time.process_time() - start) / size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=16, help="of the batch")
    size = parser.parse_args().size
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    keras_engine.Program = _IdleProgram
    keras_engine.STEPS_PER_CHUNK = _STEPS_PER_CHUNK
    for space in SPACES:
        seconds = seconds_a_trial(space, size)
        print(f"{space}: {seconds:.2f} s a trial, so at most {60 / seconds:.0f} trials a minute")


if __name__ == "__main__":
    main()
