"""The networks. A new one is a file that declares a `Network`, and an entry here."""

from windtune.errors import unknown_name
from windtune.models.learner import Hyperparameters
from windtune.models.networks import attention_lstm, custom, mlstm, seq2seq, stacks
from windtune.models.networks.base import Network
from windtune.runtime.user_code import checked_reference, is_reference

NETWORKS: dict[str, Network] = {
    network.name: network
    for network in (seq2seq.NETWORK, *stacks.NETWORKS, attention_lstm.NETWORK, mlstm.NETWORK)
}

_ADDED_BY_PATH = {"linear": " + ridge", "last": " + persistence", "none": ""}


def network_named(name: str) -> Network:
    """One of `NETWORKS`, or a user's ``module:function``, which is imported only to build it."""
    if is_reference(name):
        return custom.network(checked_reference(name))
    if name not in NETWORKS:
        raise unknown_name("network", name, [*NETWORKS, "module:function"])
    return NETWORKS[name]


def label(settings: Hyperparameters) -> str:
    """What runs under a network's settings: its name, and any forecast that it only corrects.

    >>> label({"network": "lstm", "path": "linear"})
    'lstm + ridge'
    """
    return str(settings["network"]) + _ADDED_BY_PATH[settings["path"]]
