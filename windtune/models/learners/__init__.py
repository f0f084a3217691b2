"""The learners, one a file. A new one is a file with a `Learner`, and an entry in `LEARNERS`."""

from windtune.errors import unknown_name
from windtune.models.learner import Learner
from windtune.models.learners.arima import Arima
from windtune.models.learners.climatology import Climatology
from windtune.models.learners.network import NetworkLearner
from windtune.models.learners.persistence import Persistence
from windtune.models.learners.regressors import MAX_CASES, Regressor
from windtune.models.learners.ridge import Ridge
from windtune.models.learners.rivals import Rivals
from windtune.models.learners.trees import Trees
from windtune.models.networks import NETWORKS, network_named
from windtune.runtime.user_code import is_reference

TREES = ("gradient_boosting", "boosted_ridge")

LEARNERS: dict[str, Learner] = {
    "persistence": Persistence(),
    "mean": Climatology(always_mean=True),
    "climatology": Climatology(),
    "ridge": Ridge(),
    "gradient_boosting": Trees("last", "none"),
    "boosted_ridge": Trees("linear"),
    "rivals": Rivals(),
    "arima": Arima(),
    **{kind: Regressor(kind) for kind in MAX_CASES},
    **{name: NetworkLearner(network) for name, network in NETWORKS.items()},
}
"""By name. All but the networks and ``rivals`` can be named in ``forecaster.baselines``."""


def learner_named(name: str) -> Learner:
    """One of `LEARNERS`, or the learner of a user's network, ``module:function``."""
    if is_reference(name):
        return NetworkLearner(network_named(name))
    if name not in LEARNERS:
        raise unknown_name("learner", name, LEARNERS)
    return LEARNERS[name]
