"""Made-up objectives with what tuning has: integers, categories, plateaus, cliffs and noise.

Each function takes the number of an instance and returns its loss, which is at least 0 and has
no noise. `benchmarks.problems` adds the noise.
"""

import math
from collections.abc import Callable

import numpy as np
from optuna.trial import BaseTrial

Loss = Callable[[BaseTrial], float]


def _share(trial: BaseTrial, name: str, kind: str) -> float:
    """Ask for a parameter of this kind, and give its place in its range, from 0 to 1."""
    if kind == "log":
        return math.log10(trial.suggest_float(name, 1e-4, 1, log=True)) / 4 + 1
    if kind == "width":
        return math.log2(trial.suggest_int(name, 8, 256, log=True) / 8) / 5
    if kind == "count":
        return trial.suggest_int(name, 0, 4) / 4
    return trial.suggest_float(name, 0, 1)


def mixed(instance: int) -> Loss:
    """8 to 20 parameters of unequal weight: a tilted, lopsided valley that categories move."""
    rng = np.random.default_rng([1, instance])
    size = 8 + 4 * (instance % 4)
    kinds = rng.choice(["log", "float", "width", "count"], size - size // 3)
    choices = rng.choice([2, 2, 3, 5], size // 3).tolist()
    n = len(kinds)
    optimum = np.clip(rng.uniform(-0.1, 1.1, n), 0, 1)
    weights, lopsided = rng.lognormal(0, 1.2, n), rng.lognormal(0, 0.8, n)
    tilt = np.eye(n) + rng.normal(0, 0.5, (n, n)) * (rng.random((n, n)) < 2 / n)
    penalties = [rng.permutation(np.arange(k)) / k * rng.lognormal(-1.5, 1) for k in choices]
    shifts = [rng.normal(0, 0.2, (k, n)) * (rng.random(n) < 0.2) for k in choices]
    power, plateau = rng.uniform(1.2, 2.2), rng.uniform(0.3, 1.5, n)

    def loss(trial: BaseTrial) -> float:
        x = np.array([_share(trial, f"x{i}", kind) for i, kind in enumerate(kinds)])
        picks = [trial.suggest_categorical(f"c{i}", range(k)) for i, k in enumerate(choices)]
        z = tilt @ (x - optimum - sum(s[pick] for s, pick in zip(shifts, picks, strict=True)))
        z = np.minimum(np.abs(z) * np.where(z > 0, lopsided, 1 / lopsided), plateau)
        cliff = 10.0 * (x[0] > optimum[0] + 0.35)
        return float(weights @ z**power + cliff + sum(map(np.take, penalties, picks)))

    return loss


def categories(instance: int) -> Loss:
    """6 to 10 categories, with effects of their own and in pairs."""
    rng = np.random.default_rng([2, instance])
    size, count = 6 + 2 * (instance % 3), 5 - instance % 3
    own = rng.normal(size=(size, count)) * rng.lognormal(0, 0.6, (size, 1))
    pairs = [(*rng.choice(size, 2, False), rng.normal(0, 0.5, (count, count))) for _ in range(size)]

    def score(picks: np.ndarray) -> np.ndarray:
        together = sum(table[picks[a], picks[b]] for a, b, table in pairs)
        return together + sum(own[axis, picks[axis]] for axis in range(size))

    least = score(np.indices([count] * size)).min()

    def loss(trial: BaseTrial) -> float:
        picks = [trial.suggest_categorical(f"c{i}", range(count)) for i in range(size)]
        return float(np.expm1((score(np.array(picks)) - least) / 10))

    return loss


def network(instance: int) -> Loss:
    """A caricature of tuning a forecasting network, with 14 to 16 parameters.

    Too little capacity underfits, too much overfits unless it is regularised, the best rate
    depends on the batch, a high rate diverges, and two parameters are conditional. Instances are
    like sites: the same laws with other constants.
    """
    rng = np.random.default_rng([3, instance])
    best_rate, best_size, best_lookback = rng.normal([-2.6, 6.0, 4.0], [0.4, 0.8, 0.7])
    inputs = np.array([0.3, 0.12, 0.04, -0.06]) * rng.lognormal(0, 0.5, 4)
    cells = np.array([0.0, 0.01, 0.06, 0.1]) + rng.uniform(0, 0.05, 4)
    scarcity = rng.lognormal(0, 0.4)

    def loss(trial: BaseTrial) -> float:
        rate = math.log10(trial.suggest_float("rate", 1e-4, 1e-1, log=True))
        batch = math.log2(trial.suggest_int("batch", 16, 256, log=True))
        units = math.log2(trial.suggest_int("units", 8, 256, log=True))
        layers = trial.suggest_int("layers", 1, 3)
        lookback = math.log2(trial.suggest_int("lookback", 2, 96, log=True))
        dropout = trial.suggest_float("dropout", 0, 0.5)
        decay = math.log10(trial.suggest_float("decay", 1e-6, 1e-1, log=True))
        cell = trial.suggest_categorical("cell", range(4))
        shown = np.array([trial.suggest_categorical(f"input{i}", [False, True]) for i in range(4)])
        annealed = trial.suggest_categorical("schedule", ["flat", "cosine", "cycle"]) != "flat"
        skip = trial.suggest_categorical("skip", [False, True])
        taper = trial.suggest_float("taper", 0.25, 1) if layers > 1 else 1.0
        heads = trial.suggest_int("heads", 1, 8) if cell == 1 else 4

        size = units + math.log2(1 + taper * (layers - 1)) - best_size
        restraint = 4 * dropout + 0.5 * max(decay + 4, 0)
        speed = rate - best_rate - 0.15 * (batch - 6) + 0.1 * size - 0.3 * annealed
        error = 0.03 * math.log1p(math.exp(restraint - 2 * size - 1))
        error += 0.04 * scarcity * math.log1p(math.exp(size + 0.3 * shown.sum() - 1.5 * restraint))
        error += 0.15 * speed**2 * (1 if speed > 0 else 0.6) + 0.03 * (not annealed)
        error += 0.04 * max(best_lookback - lookback, 0) + 0.01 * max(lookback - best_lookback, 0)
        error += cells[cell] - cells.min() + 0.003 * abs(heads - 4) + 0.03 * layers * (not skip)
        error += np.maximum(inputs, 0).sum() - inputs @ shown
        return 2.0 if speed > 1.1 else float(error)

    return loss
