"""Two ways to compute a network's forecast from its weights, and the choice between them.

`FusedLSTM` is traced once and then serves every width, lookback, batch size and dropout rate, so a
trial has nearly no set-up. `KerasKernel` runs any network, a little faster than the fused op, but
is compiled anew for each architecture, which takes seconds.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from windtune.models._tensorflow import gpus, tf
from windtune.models.blueprint import Blueprint

Engine = Literal["auto", "fused", "keras"]

_FUSED_DIRECTIONS = {"lstm": 1, "bilstm": 2}
_RUN_TIME_SETTINGS = {"learning_rate", "optimizer", "loss", "decay", "l2", "clip_norm"}
# Weights times steps times windows trained on. Around here XLA's gain repays its compiling.
_WORK_THAT_REPAYS_XLA = 4e11


def _block_lstm(x: Any, kernel: Any, recurrent_kernel: Any, bias: Any) -> Any:
    """Keras's LSTM over a time-major sequence, as one op.

    This is BlockLSTM with the gates reordered, and not BlockLSTMV2, which has Keras's order:
    TensorFlow registers the first op's gradient for both, so that of the second is silently wrong.
    """
    steps, batch, units = tf.shape(x)[0], tf.shape(x)[1], tf.shape(recurrent_kernel)[0]
    state, no_peephole = tf.zeros([batch, units]), tf.zeros([units])

    def reordered(weights: Any) -> Any:
        i, f, c, o = tf.split(weights, 4, axis=-1)
        return tf.concat([i, c, f, o], axis=-1)

    return tf.raw_ops.BlockLSTM(
        seq_len_max=tf.cast(steps, tf.int64),
        x=x,
        cs_prev=state,
        h_prev=state,
        w=reordered(tf.concat([kernel, recurrent_kernel], axis=0)),
        wci=no_peephole,
        wcf=no_peephole,
        wco=no_peephole,
        b=reordered(bias),
        forget_bias=0.0,
        cell_clip=-1.0,
        use_peephole=False,
    ).h


@dataclass(frozen=True, kw_only=True)
class FusedLSTM:
    """The ``lstm`` and ``bilstm`` networks on TensorFlow's fused CPU op."""

    layers: int
    directions: int
    leads_from_steps: int
    """The horizon if each lead is read from its own step, else 0."""

    jit: ClassVar[bool] = False
    any_shape: ClassVar[bool] = True
    time_major: ClassVar[bool] = True

    @staticmethod
    def initial_state(model: Any, seed: int) -> list[Any]:
        return [tf.constant([seed % 2**63, 0], tf.int64)]

    def __call__(
        self, weights: Sequence[Any], x: Any, state: list[Any], dropout: Any | None
    ) -> tuple[Any, list[Any]]:
        """The forecast and the next random state. ``dropout`` is None outside training."""
        (seed,) = state
        for layer in range(self.layers):
            own = weights[3 * self.directions * layer :]
            whole = layer < self.layers - 1 or self.leads_from_steps
            forward = _block_lstm(x, *own[:3])
            outputs = [forward if whole else forward[-1]]
            if self.directions == 2:
                backward = _block_lstm(tf.reverse(x, [0]), *own[3:6])
                outputs.append(tf.reverse(backward, [0]) if whole else backward[-1])
            x = tf.concat(outputs, axis=-1)
            if dropout is not None:
                seed += tf.constant([0, 1], tf.int64)
                kept = tf.random.stateless_uniform(tf.shape(x), seed, alg="philox") >= dropout
                x *= tf.cast(kept, tf.float32) * (1.0 / (1.0 - dropout))
        kernel, bias = weights[-2:]
        if self.leads_from_steps:
            leads = tf.reduce_sum(x[-self.leads_from_steps :] * kernel[:, 0], axis=2)
            return tf.transpose(leads) + bias, [seed]
        return tf.matmul(x, kernel) + bias, [seed]


class KerasKernel:
    """Any Keras model, under XLA unless that would cost it cuDNN. Equal architectures are equal."""

    any_shape = False
    time_major = False

    def __init__(self, blueprint: Blueprint, model: Any) -> None:
        self.jit = not (blueprint.network.cudnn and gpus())
        self._model = model
        fixed = (item for item in blueprint.settings.items() if item[0] not in _RUN_TIME_SETTINGS)
        self._architecture: Hashable = (blueprint.shape, frozenset(fixed))

    def __hash__(self) -> int:
        return hash(self._architecture)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KerasKernel) and self._architecture == other._architecture

    @staticmethod
    def initial_state(model: Any, seed: int) -> list[Any]:
        return [tf.convert_to_tensor(variable.value) for variable in model.non_trainable_variables]

    def __call__(
        self, weights: Sequence[Any], x: Any, state: list[Any], dropout: Any | None
    ) -> tuple[Any, list[Any]]:
        """The forecast and the next random state. The dropout rate is the model's own."""
        forecast, state = self._model.stateless_call(
            weights, state, x, training=dropout is not None
        )
        return forecast, [tf.convert_to_tensor(value) for value in state]


Kernel = FusedLSTM | KerasKernel


def choose_kernel(blueprint: Blueprint, model: Any, *, windows: int, engine: Engine) -> Kernel:
    """The kernel that will be done soonest with a job of about ``windows`` windows."""
    directions = _FUSED_DIRECTIONS.get(blueprint.network.name)
    if engine == "auto":
        work = model.count_params() * blueprint.steps * windows
        engine = "fused" if work < _WORK_THAT_REPAYS_XLA and not gpus() else "keras"
    if directions is None or engine == "keras":
        return KerasKernel(blueprint, model)
    shape = blueprint.shape
    return FusedLSTM(
        layers=blueprint.settings["layers"],
        directions=directions,
        leads_from_steps=shape.horizon if shape.step_per_lead else 0,
    )
