"""The networks, one a file. A new one is a file that declares a `Network`, and an entry here."""

from windtune.models.networks import (
    attention_lstm,
    bilstm,
    birnn,
    dnn,
    gru,
    lstm,
    mlstm,
    rnn,
    seq2seq,
)
from windtune.models.networks.base import Network

NETWORKS: dict[str, Network] = {
    module.NETWORK.name: module.NETWORK
    for module in (seq2seq, lstm, gru, bilstm, rnn, birnn, dnn, attention_lstm, mlstm)
}
