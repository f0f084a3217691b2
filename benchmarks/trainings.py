"""Real trainings that are small enough to be searched thousands of times.

Each function takes the name of a data set and returns an objective with seven numeric parameters,
several on a log scale. Its value is the validation loss of a classifier, and has a long tail of
bad runs. The training's seed is fixed, so the same settings give the same value.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import lightgbm
import numpy as np
import optuna
from optuna.trial import BaseTrial
from scipy import optimize
from sklearn import datasets
from sklearn.neural_network import MLPRegressor

Objective = Callable[[BaseTrial], float]

_TRAINING_ROWS, _VALIDATION_ROWS, _EPOCHS = 512, 600, 4  # a training takes about 10 ms
_RECORDED = 512  # trainings to which a smooth model is fitted
_WORST_LOSS = 10.0  # given to a training that diverges


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    validation_x: np.ndarray
    validation_y: np.ndarray


def _classes(x: np.ndarray, y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return x, np.digitize(y, np.quantile(y, np.arange(1, count) / count))


_DATA: dict[str, Callable[[], tuple[np.ndarray, np.ndarray]]] = {
    "digits": lambda: datasets.load_digits(return_X_y=True),
    "cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    "diabetes": lambda: _classes(*datasets.load_diabetes(return_X_y=True), 3),
    "friedman1": lambda: _classes(*datasets.make_friedman1(1200, noise=1, random_state=0), 4),
    "friedman2": lambda: _classes(*datasets.make_friedman2(1200, noise=50, random_state=0), 5),
    "friedman3": lambda: _classes(*datasets.make_friedman3(1200, noise=0.1, random_state=0), 3),
    "shells": lambda: datasets.make_gaussian_quantiles(
        n_samples=1200, n_features=5, random_state=0
    ),
    "moons": lambda: datasets.make_moons(1200, noise=0.25, random_state=0),
    "clusters": lambda: datasets.make_classification(
        1200, 30, n_informative=8, n_classes=4, flip_y=0.1, random_state=0
    ),
    "sparse": lambda: datasets.make_classification(1200, 60, n_informative=5, random_state=1),
}


@functools.cache
def _split(name: str) -> Split:
    x, y = _DATA[name]()
    x = ((x - x.mean(axis=0)) / (x.std(axis=0) + 1e-9)).astype("float32")
    rows = np.random.default_rng(0).permutation(len(y))
    cut = min(_TRAINING_ROWS, len(y) // 2)
    training, validation = rows[:cut], rows[cut : cut + _VALIDATION_ROWS]
    return Split(x[training], y[training], x[validation], y[validation])


class _Network:
    """A perceptron with ReLU layers and dropout. The last row of each matrix is its bias."""

    def __init__(self, data: Split, widths: list[int], dropout: float, scale: float) -> None:
        self._data, self._dropout, self._rng = data, dropout, np.random.default_rng(0)
        sizes = [data.x.shape[1], *widths, data.y.max() + 1]
        self.weights = [
            (scale * self._rng.normal(size=(n + 1, m)) / np.sqrt(n)).astype("float32")
            for n, m in itertools.pairwise(sizes)
        ]

    def _forward(self, x: np.ndarray, dropout: float) -> tuple[list[np.ndarray], np.ndarray]:
        """Each layer's input, and the classes' probabilities."""
        inputs = [x]
        for matrix in self.weights[:-1]:
            hidden = np.maximum(inputs[-1] @ matrix[:-1] + matrix[-1], 0)
            kept = self._rng.random(hidden.shape, "float32") >= dropout
            inputs.append(hidden * kept / (1 - dropout))
        logits = inputs[-1] @ self.weights[-1][:-1] + self.weights[-1][-1]
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return inputs, odds / odds.sum(axis=1, keepdims=True)

    def gradients(self, batch_size: int) -> Iterator[tuple[float, list[np.ndarray]]]:
        """For each step of the training, the share of it that is done and the gradients."""
        count = len(self._data.y)
        orders = [self._rng.permutation(count) for _ in range(_EPOCHS)]
        batches = [rows[i : i + batch_size] for rows in orders for i in range(0, count, batch_size)]
        for step, rows in enumerate(batches):
            inputs, error = self._forward(self._data.x[rows], self._dropout)
            error[np.arange(len(rows)), self._data.y[rows]] -= 1
            error /= len(rows)
            gradients = []
            for matrix, x in zip(self.weights[::-1], inputs[::-1], strict=True):
                gradients.append(np.vstack([x.T @ error, error.sum(axis=0)]))
                error = error @ matrix[:-1].T * (x > 0) / (1 - self._dropout)
            yield step / len(batches), gradients[::-1]

    def loss(self) -> float:
        labels = self._data.validation_y
        chances = self._forward(self._data.validation_x, 0)[1][np.arange(len(labels)), labels]
        loss = -np.log(chances + 1e-12).mean()
        return float(loss) if loss < _WORST_LOSS else _WORST_LOSS


def sgd(name: str) -> Objective:
    """A perceptron of any depth, trained with momentum and a cosine schedule."""

    @np.errstate(all="ignore")
    def objective(trial: BaseTrial) -> float:
        batch_size = trial.suggest_int("batch_size", 16, 512, log=True)
        rate = trial.suggest_float("rate", 1e-4, 1, log=True)
        momentum = trial.suggest_float("momentum", 0.1, 0.99)
        decay = trial.suggest_float("decay", 1e-5, 0.1, log=True)
        widths = [trial.suggest_int("units", 8, 96, log=True)] * trial.suggest_int("layers", 1, 4)
        network = _Network(_split(name), widths, trial.suggest_float("dropout", 0, 0.9), 1.0)
        speeds = [np.zeros_like(matrix) for matrix in network.weights]
        for done, gradients in network.gradients(batch_size):
            for matrix, speed, gradient in zip(network.weights, speeds, gradients, strict=True):
                speed[:] = momentum * speed + gradient + decay * matrix
                matrix -= rate * float(1 + np.cos(np.pi * done)) / 2 * speed
        return network.loss()

    return objective


def adam(name: str) -> Objective:
    """A perceptron with two hidden layers, trained with AdamW."""

    @np.errstate(all="ignore")
    def objective(trial: BaseTrial) -> float:
        rate = trial.suggest_float("rate", 1e-5, 1, log=True)
        first = trial.suggest_float("1 - beta1", 1e-3, 1, log=True)
        second = trial.suggest_float("1 - beta2", 1e-4, 1, log=True)
        decay = trial.suggest_float("decay", 1e-4, 10, log=True)
        scale = trial.suggest_float("initial scale", 0.03, 5, log=True)
        widths = [trial.suggest_int("units", 4, 96, log=True)] * 2
        network = _Network(_split(name), widths, trial.suggest_float("dropout", 0, 0.7), scale)
        moments = [np.zeros((2, *matrix.shape), "float32") for matrix in network.weights]
        for step, (_, gradients) in enumerate(network.gradients(48), start=1):
            for matrix, (m, v), gradient in zip(network.weights, moments, gradients, strict=True):
                m += first * (gradient - m)
                v += second * (gradient**2 - v)
                size = np.sqrt(v / (1 - (1 - second) ** step)) + 1e-8
                matrix -= rate * (m / (1 - (1 - first) ** step) / size + decay * matrix)
        return network.loss()

    return objective


def trees(name: str) -> Objective:
    """LightGBM, on whether a row is in the upper half of the classes."""
    data = _split(name)
    y, validation_y = (labels > data.y.max() / 2 for labels in (data.y, data.validation_y))
    fixed = {"num_threads": 1, "verbose": -1, "max_bin": 31, "feature_pre_filter": False}
    rows = lightgbm.Dataset(data.x, y, params=fixed)

    def objective(trial: BaseTrial) -> float:
        settings = {
            "learning_rate": trial.suggest_float("rate", 1e-3, 1, log=True),
            "num_leaves": trial.suggest_int("leaves", 2, 32, log=True),
            "min_data_in_leaf": trial.suggest_int("leaf size", 1, 128, log=True),
            "feature_fraction": trial.suggest_float("columns", 0.1, 1),
            "bagging_fraction": trial.suggest_float("rows", 0.2, 1),
            "lambda_l1": trial.suggest_float("l1", 1e-3, 100, log=True),
            "lambda_l2": trial.suggest_float("l2", 1e-3, 1000, log=True),
        }
        booster = lightgbm.train(
            {**fixed, **settings, "objective": "binary", "bagging_freq": 1}, rows, 25
        )
        chance = booster.predict(data.validation_x, num_threads=1)
        return float(-np.log(np.where(validation_y, chance, 1 - chance) + 1e-12).mean())

    return objective


FAMILIES = {"sgd": sgd, "adam": adam, "trees": trees}


@functools.cache
def _surface(family: str, name: str) -> list[np.ndarray]:
    """The weights and biases of a small network that is fitted to random trainings' log losses."""
    with warnings.catch_warnings(action="ignore"):  # that this sampler is experimental
        study = optuna.create_study(sampler=optuna.samplers.QMCSampler(scramble=True, seed=0))
    study.optimize(FAMILIES[family](name), _RECORDED)

    def share(value: float, kind: Any) -> float:
        low, value, high = (np.log if kind.log else np.array)([kind.low, value, kind.high])
        return (value - low) / (high - low)

    x = [
        [share(t.params[key], kind) for key, kind in t.distributions.items()] for t in study.trials
    ]
    model = MLPRegressor(
        hidden_layer_sizes=(24, 24), activation="tanh", solver="lbfgs", alpha=0.3, random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(4 * np.array(x) - 2, np.log([trial.value for trial in study.trials]))
    return [np.vstack(layer) for layer in zip(model.coefs_, model.intercepts_, strict=True)]


def smoothed(family: str, name: str, part: int, widest: float) -> tuple[Objective, float]:
    """A smooth model of a family's losses, as surrogate benchmarks use, and its least value.

    ``part`` chooses a box that has up to the share ``widest`` of each range, and at least half of
    that. The narrower the box, the more often the optimum lies on a bound.
    """
    layers, rng = _surface(family, name), np.random.default_rng([part, *name.encode()])
    widths = rng.uniform(widest / 2, widest, len(layers[0]) - 1)
    starts = rng.uniform(0, 1 - widths)

    def loss(shares: np.ndarray) -> np.ndarray:
        x = 4 * (starts + widths * shares) - 2
        for layer in layers[:-1]:
            x = np.tanh(x @ layer[:-1] + layer[-1])
        return np.exp(x @ layers[-1][:-1] + layers[-1][-1])[..., 0]

    draws = rng.random((4000, len(widths)))
    least = min(
        optimize.minimize(loss, start, bounds=[(0, 1)] * len(widths)).fun
        for start in draws[np.argsort(loss(draws))[:10]]
    )

    def objective(trial: BaseTrial) -> float:
        shares = [trial.suggest_float(f"x{axis}", 0, 1) for axis in range(len(widths))]
        return float(loss(np.array(shares)))

    return objective, least
