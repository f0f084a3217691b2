"""A sequence-to-sequence LSTM with an output for each lead, for one series or a whole fleet.

Each step is first mapped to ``2 * units_1`` numbers, together with an embedding of the series and
the series' own projection of its neighbours. One LSTM runs forward from the past into the leads,
and another back from the last lead. A lead's head reads both, its own step and the origin's.
"""

from windtune.data.checks.curtailment import CLEAN_CHOICES
from windtune.models.learner import Hyperparameters
from windtune.models.networks.base import LayerFactory, Network, Shape, Tensor

NEIGHBOUR_SUMMARY = 8  # numbers to which the neighbours are projected; more are no better


def build(window: Tensor, settings: Hyperparameters, shape: Shape, factory: LayerFactory) -> Tensor:
    keras, layers, units = factory.keras, factory.keras.layers, settings["units_1"]

    def by_series(width: int, name: str) -> Tensor:
        start = keras.initializers.RandomNormal(stddev=0.1, seed=factory.seed())
        series = keras.ops.cast(window[:, 0, -1], "int32")
        return layers.Embedding(shape.series, width, start, name=name)(series)

    x = window[:, :, : shape.own]
    if seen := shape.features - shape.own - bool(shape.series):
        projection = by_series(seen * NEIGHBOUR_SUMMARY, "neighbours")
        projection = layers.Reshape((seen, NEIGHBOUR_SUMMARY))(projection)
        summary = keras.ops.matmul(window[:, :, shape.own : -1], projection)
        x = layers.Concatenate()([x, summary])
    x = factory.dense(2 * units, name="step")(x)
    if shape.series:
        x += by_series(2 * units, "series")[:, None]
    x = layers.ReLU()(x)

    at_leads, at_origin = x[:, -shape.leads :], x[:, -shape.future_steps - 1]
    forward = factory.recurrent("LSTM", units, return_sequences=True, name="forward")(x)
    backward = factory.recurrent(
        "LSTM", units, return_sequences=True, go_backwards=True, name="backward"
    )(at_leads)
    x = layers.Concatenate()([forward[:, -shape.leads :], keras.ops.flip(backward, 1), at_leads])
    x = factory.dense(2 * units, name="lead")(x)
    x += factory.dense(2 * units, use_bias=False, name="origin")(at_origin)[:, None]
    return factory.head(factory.dropout(layers.ReLU()(x), settings["dropout"]), shape)


# The usual settings overfit a single site with weather forecasts. On ten such sites, this short and
# strongly regularised training had a lower error on average, in about half of the time.
_BRIEF = {
    "lookback": 2,
    "units_1": 32,
    "epoch_size": 0.35,
    "learning_rate": 0.02,
    "weight_decay": 1.0,
    "noise": 0.05,
}

NETWORK = Network(
    name="seq2seq",
    space={
        "lookback": {"low": 2, "high": 16, "log": True},
        "units_1": {"low": 12, "high": 48, "log": True},
        "dropout": {"low": 0.0, "high": 0.3},
        "learning_rate": {"low": 2e-3, "high": 3e-2, "log": True},
        "batch_size": {"choices": [32, 64, 128]},
        # The mean of the quantiles has a lower RMSE than a network that is trained for it.
        "loss": "pinball",
        "schedule": "one-cycle",
        "epoch_size": {"low": 0.2, "high": 1.0, "log": True},
        "weight_decay": {"low": 0.03, "high": 2.0, "log": True},
        "noise": {"low": 0.0, "high": 0.5},
        "recency": {"low": 0.0, "high": 2.0},
        "clean": {"choices": list(CLEAN_CHOICES)},
        "path": {"choices": ["none", "linear"]},
        "measured": {"choices": [True, False]},
        "wind": {"choices": [True, False]},
        "earlier_runs": {"choices": [True, False]},
        "season": {"choices": [False, True]},
        "lead": {"choices": [True, False]},
        "neighbours": {"choices": [0, 3, 9]},
        "clip_norm": 1.0,
    },
    start={
        "units_1": 24,
        "dropout": 0.0,
        "batch_size": 64,
        "epoch_size": 1.0,
        "weight_decay": 0.3,
        "noise": 0.1,
        "neighbours": 9,
    },
    portfolio=[
        _BRIEF,
        _BRIEF | {"clean": "curtailment"},
        _BRIEF | {"path": "linear", "recency": 1.0},
        {"lookback": 4, "weight_decay": 0.05},  # for the next steps, where there is more to learn
        _BRIEF | {"units_1": 16, "noise": 0.15, "season": True},
    ],
    build=build,
    can_be_padded=("units", "lookback"),
    sequence_readout=True,
)
