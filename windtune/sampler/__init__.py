"""Six metaheuristics and a Bayesian search as Optuna samplers, for any objective.

They need only Optuna, NumPy and SciPy.
"""

from windtune.sampler.bayes import BayesianSampler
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
    "MPSOSampler",
    "PSOSampler",
    "SFSPSOSampler",
    "SimulatedAnnealingSampler",
    "create_sampler",
]
