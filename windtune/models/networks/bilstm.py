"""A stacked LSTM that reads the window in both directions; units are per direction."""

from functools import partial

from windtune.models.networks.base import Network
from windtune.models.networks.stack import stack

NETWORK = Network(
    name="bilstm",
    space={"layers": {"low": 1, "high": 2}, "units_1": {"low": 8, "high": 48, "log": True}},
    start={"layers": 1, "units_1": 16},
    build=partial(stack, layer="LSTM", bidirectional=True),
)
