"""A stacked Elman network in both directions, a rival in Shao et al. (2021)."""

from functools import partial

from windtune.models.networks.base import Network
from windtune.models.networks.stack import stack

NETWORK = Network(
    name="birnn",
    space={"layers": {"low": 1, "high": 2}, "units_1": {"low": 8, "high": 48, "log": True}},
    start={"layers": 1, "units_1": 16},
    build=partial(stack, layer="SimpleRNN", bidirectional=True),
)
