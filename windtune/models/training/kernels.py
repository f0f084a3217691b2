"""Ways to compute a network's outputs from its weights, and the choice between them.

A fused kernel is traced once and then serves every width, lookback, batch size and dropout rate, so
a trial has nearly no set-up. `KerasKernel` runs any network, a little faster than the fused op, but
is compiled anew for each architecture, which takes seconds.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from windtune.models._tensorflow import gpus, tf
from windtune.models.networks.base import Tensor
from windtune.models.networks.blueprint import Blueprint
from windtune.models.networks.seq2seq import NEIGHBOUR_SUMMARY

Engine = Literal["auto", "fused", "keras"]

_FUSED_DIRECTIONS = {"lstm": 1, "bilstm": 2}
_LAYOUT_FREE_SETTINGS = {
    *("learning_rate", "optimizer", "loss", "schedule", "decay", "l2", "weight_decay", "noise"),
    *("clip_norm", "batch_size", "seed", "epochs", "epoch_size", "epoch_windows"),
    *("path", "path_lookback", "path_penalty"),
}
# Weights times steps times windows trained on. Around here XLA's gain repays its compiling.
_WORK_THAT_REPAYS_XLA = 4e11


def _block_lstm(x: Tensor, kernel: Tensor, recurrent_kernel: Tensor, bias: Tensor) -> Tensor:
    """Keras's LSTM over a time-major sequence, as one op.

    This is BlockLSTM with the gates reordered, and not BlockLSTMV2, which has Keras's order:
    TensorFlow registers the first op's gradient for both, so that of the second is silently wrong.
    """
    steps, batch, units = tf.shape(x)[0], tf.shape(x)[1], tf.shape(recurrent_kernel)[0]
    state, no_peephole = tf.zeros([batch, units]), tf.zeros([units])

    def reordered(weights: Tensor) -> Tensor:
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


def _dense(x: Tensor, kernel: Tensor, bias: Tensor) -> Tensor:
    """A dense layer on (steps, batch, channels), as one matrix product."""
    shape = tf.shape(x)
    flat = tf.nn.bias_add(tf.matmul(tf.reshape(x, [-1, shape[2]]), kernel), bias)
    return tf.reshape(flat, [shape[0], shape[1], -1])


def _dropout(x: Tensor, seed: Tensor, rate: Tensor | None) -> tuple[Tensor, Tensor]:
    if rate is None:
        return x, seed
    seed += tf.constant([0, 1], tf.int64)
    kept = tf.random.stateless_uniform(tf.shape(x), seed, alg="philox") >= rate
    return x * (tf.cast(kept, tf.float32) * (1.0 / (1.0 - rate))), seed


def _leads_side_by_side(outputs: Tensor) -> Tensor:
    """(batch, leads * outputs) from (leads, batch, outputs)."""
    return tf.reshape(tf.transpose(outputs, [1, 0, 2]), [tf.shape(outputs)[1], -1])


class _Fused:
    """What the kernels on TensorFlow's fused CPU op share."""

    jit: ClassVar[bool] = False
    any_shape: ClassVar[bool] = True
    time_major: ClassVar[bool] = True

    @staticmethod
    def initial_state(model: Any, seed: int) -> list[Tensor]:
        return [tf.constant([seed % 2**63, 0], tf.int64)]


@dataclass(frozen=True, kw_only=True)
class FusedStack(_Fused):
    """The ``lstm`` and ``bilstm`` networks."""

    layers: int
    directions: int
    leads_from_steps: int
    """The number of leads if each is read from its own step, else 0."""

    def __call__(
        self, weights: Sequence[Tensor], x: Tensor, state: list[Tensor], dropout: Tensor | None
    ) -> tuple[Tensor, list[Tensor]]:
        """The outputs and the next random state. ``dropout`` is None outside training."""
        (seed,) = state
        for layer in range(self.layers):
            own = weights[3 * self.directions * layer :]
            whole = layer < self.layers - 1 or self.leads_from_steps
            forward = _block_lstm(x, *own[:3])
            outputs = [forward if whole else forward[-1]]
            if self.directions == 2:
                backward = _block_lstm(tf.reverse(x, [0]), *own[3:6])
                outputs.append(tf.reverse(backward, [0]) if whole else backward[-1])
            x, seed = _dropout(tf.concat(outputs, axis=-1), seed, dropout)
        kernel, bias = weights[-2:]
        if self.leads_from_steps:
            return _leads_side_by_side(_dense(x[-self.leads_from_steps :], kernel, bias)), [seed]
        return tf.matmul(x, kernel) + bias, [seed]


@dataclass(frozen=True, kw_only=True)
class FusedSeq2seq(_Fused):
    """The ``seq2seq`` network. ``layers`` names the layer that each weight belongs to."""

    layers: tuple[str, ...]
    leads: int
    future_steps: int

    def __call__(
        self, weights: Sequence[Tensor], x: Tensor, state: list[Tensor], dropout: Tensor | None
    ) -> tuple[Tensor, list[Tensor]]:
        """The outputs and the next random state. ``dropout`` is None outside training."""

        def of(layer: str) -> list[Tensor]:
            return [w for name, w in zip(self.layers, weights, strict=True) if name == layer]

        if of("series"):
            series, x = tf.cast(x[0, :, -1], tf.int32), x[:, :, :-1]
        if of("neighbours"):
            projection = tf.gather(*of("neighbours"), series)
            projection = tf.reshape(projection, [tf.size(series), -1, NEIGHBOUR_SUMMARY])
            own, seen = tf.split(x, [-1, tf.shape(projection)[1]], axis=2)
            summary = tf.matmul(tf.transpose(seen, [1, 0, 2]), projection)
            x = tf.concat([own, tf.transpose(summary, [1, 0, 2])], axis=2)
        x = _dense(x, *of("step"))
        x = tf.nn.relu(x + tf.gather(*of("series"), series) if of("series") else x)

        at_leads, at_origin = x[-self.leads :], x[-self.future_steps - 1]
        forward = _block_lstm(x, *of("forward"))[-self.leads :]
        backward = tf.reverse(_block_lstm(tf.reverse(at_leads, [0]), *of("backward")), [0])
        x = _dense(tf.concat([forward, backward, at_leads], axis=2), *of("lead"))
        x, seed = _dropout(tf.nn.relu(x + tf.matmul(at_origin, *of("origin"))), state[0], dropout)
        return _leads_side_by_side(_dense(x, *weights[-2:])), [seed]


class KerasKernel:
    """Any Keras model, under XLA unless that would cost it cuDNN. Equal architectures are equal."""

    any_shape = False
    time_major = False

    def __init__(self, blueprint: Blueprint, model: Any) -> None:
        self.jit = not (blueprint.network.cudnn and gpus())
        self._model = model
        fixed = (
            item for item in blueprint.settings.items() if item[0] not in _LAYOUT_FREE_SETTINGS
        )
        self._architecture: Hashable = (blueprint.shape, frozenset(fixed))

    def __hash__(self) -> int:
        return hash(self._architecture)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KerasKernel) and self._architecture == other._architecture

    @staticmethod
    def initial_state(model: Any, seed: int) -> list[Tensor]:
        return [tf.convert_to_tensor(variable.value) for variable in model.non_trainable_variables]

    def __call__(
        self, weights: Sequence[Tensor], x: Tensor, state: list[Tensor], dropout: Tensor | None
    ) -> tuple[Tensor, list[Tensor]]:
        """The outputs and the next random state. The dropout rate is the model's own."""
        outputs, state = self._model.stateless_call(weights, state, x, training=dropout is not None)
        return outputs, [tf.convert_to_tensor(value) for value in state]


Kernel = FusedStack | FusedSeq2seq | KerasKernel


def choose_kernel(blueprint: Blueprint, model: Any, *, windows: int, engine: Engine) -> Kernel:
    """The kernel that will be done soonest with a job of about ``windows`` windows."""
    name, shape = blueprint.network.name, blueprint.shape
    if engine == "auto":
        dense = (w for w in model.trainable_variables if w.name != "embeddings")
        work = sum(w.value.shape.num_elements() for w in dense) * blueprint.steps * windows
        engine = "fused" if work < _WORK_THAT_REPAYS_XLA and not gpus() else "keras"
    if engine == "fused" and name == "seq2seq":
        owners = [layer.name for layer in model.layers for _ in layer.trainable_variables]
        # The head's name differs from model to model, and equal kernels must be equal.
        layers = (*owners[:-2], "head", "head")
        return FusedSeq2seq(layers=layers, leads=shape.leads, future_steps=shape.future_steps)
    if engine == "fused" and name in _FUSED_DIRECTIONS:
        return FusedStack(
            layers=blueprint.settings["layers"],
            directions=_FUSED_DIRECTIONS[name],
            leads_from_steps=shape.leads if shape.step_per_lead else 0,
        )
    return KerasKernel(blueprint, model)
