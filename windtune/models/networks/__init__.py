"""The networks, one a file. A new one is a file that declares a `Network`, and an entry here."""

from windtune.errors import unknown_name
from windtune.models.networks import (
    attention_lstm,
    bilstm,
    birnn,
    custom,
    dnn,
    gru,
    lstm,
    mlstm,
    rnn,
    seq2seq,
)
from windtune.models.networks.base import Network
from windtune.runtime.user_code import checked_reference, is_reference

NETWORKS: dict[str, Network] = {
    module.NETWORK.name: module.NETWORK
    for module in (seq2seq, lstm, gru, bilstm, rnn, birnn, dnn, attention_lstm, mlstm)
}


def network_named(name: str) -> Network:
    """One of `NETWORKS`, or a user's ``module:function``, which is imported only to build it."""
    if is_reference(name):
        return custom.network(checked_reference(name))
    if name not in NETWORKS:
        raise unknown_name("network", name, [*NETWORKS, "module:function"])
    return NETWORKS[name]
