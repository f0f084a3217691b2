"""Six metaheuristics and a Bayesian search as Optuna samplers, for any objective.

They need only Optuna, NumPy and SciPy.
"""

from windtune.sampler._history import History
from windtune.sampler._turn import Member, Turn
from windtune.sampler.base import MetaheuristicSampler
from windtune.sampler.bayes import BayesianSampler
from windtune.sampler.checks import check_sampler
from windtune.sampler.fwa import FireworksSampler
from windtune.sampler.ga import GeneticSampler
from windtune.sampler.mpso import MPSOSampler
from windtune.sampler.pso import PSOSampler
from windtune.sampler.registry import SAMPLER_NAMES, create_sampler
from windtune.sampler.sa import SimulatedAnnealingSampler
from windtune.sampler.sfs_pso import SFSPSOSampler

__all__ = [
    "SAMPLER_NAMES",
    "BayesianSampler",
    "FireworksSampler",
    "GeneticSampler",
    "History",
    "MPSOSampler",
    "Member",
    "MetaheuristicSampler",
    "PSOSampler",
    "SFSPSOSampler",
    "SimulatedAnnealingSampler",
    "Turn",
    "check_sampler",
    "create_sampler",
]
