"""The test functions of Sun et al. (2022), table 3, as Optuna objectives in five dimensions.

Each has its minimum of 0 away from the centre of the space: some algorithms drift towards the
origin, and a centred optimum would flatter them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from optuna.trial import BaseTrial

_OPTIMUM = (0.42, -0.31, 0.57, -0.48, 0.23)  # as shares of the bound


def sphere(x: list[float]) -> float:
    return sum(v * v for v in x)


def ackley(x: list[float]) -> float:
    waves = sum(math.cos(2 * math.pi * v) for v in x) / len(x)
    return 20 + math.e - 20 * math.exp(-0.2 * math.sqrt(sphere(x) / len(x))) - math.exp(waves)


def rastrigin(x: list[float]) -> float:
    return sum(v * v - 10 * math.cos(2 * math.pi * v) + 10 for v in x)


@dataclass(frozen=True, kw_only=True)
class Function:
    formula: Callable[[list[float]], float]
    bound: float
    optimum: tuple[float, ...] = _OPTIMUM

    def __call__(self, trial: BaseTrial) -> float:
        return self.formula(
            [
                trial.suggest_float(f"x{axis}", -self.bound, self.bound) - share * self.bound
                for axis, share in enumerate(self.optimum)
            ]
        )


FUNCTIONS = {
    "sphere": Function(formula=sphere, bound=100.0),
    "ackley": Function(formula=ackley, bound=32.0),
    "rastrigin": Function(formula=rastrigin, bound=5.12),
}
