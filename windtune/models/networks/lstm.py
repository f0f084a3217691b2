"""A stacked LSTM, the network that all five papers start from."""

from functools import partial

from windtune.models.networks.base import UNITS, Network
from windtune.models.networks.stack import stack

NETWORK = Network(
    name="lstm",
    space={"layers": {"low": 1, "high": 2}, "units_1": UNITS},
    start={"layers": 1, "units_1": 24},
    build=partial(stack, layer="LSTM"),
)
