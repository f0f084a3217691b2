"""Runs any Keras model, on a processor or a GPU, with many batches in each call to the device.

On JAX, the trainings of a `windtune.runtime.batching.Batch` share those calls, as their *members*.
A training that is alone is a call with one member, so both take the same steps.
"""

import contextlib
import contextvars
import functools
import json
import math
import re
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cachetools
import numpy as np

from windtune.data.cases import Cases
from windtune.models._keras import backend, keras
from windtune.models.backends import can_batch
from windtune.models.devices import on_cpu, uses_gpu
from windtune.models.features.windows import Windows
from windtune.models.keras_layers import layers_of
from windtune.models.networks.base import COMMON_SPACE
from windtune.models.networks.blueprint import Blueprint, flattened, unflattened
from windtune.models.own_code import PARAMS
from windtune.models.plain import Floats
from windtune.models.training import methods, padding
from windtune.models.training.engine import (
    STEPS_PER_CHUNK,
    Batches,
    Progress,
    Rates,
    TrainingSet,
    WindowReader,
)
from windtune.models.training.program import Examples, Part, Program, State, dropout_layers
from windtune.runtime import batching, user_code

# XLA compiles for each shape. So an epoch of any length is run as parts with room for this many.
_WINDOWS_PER_CALL = 16_384
# Batches times the steps of a window. XLA saves an LSTM some 0.1 ms on each, and compiles for 2 s.
_WORK_THAT_REPAYS_XLA = 20_000
_STEPS_PER_CHUNK_ON_A_GPU = 1_000_000  # of all members; with 64 units their gates take 1 GB

_programs = cachetools.LRUCache[Hashable, Program](32)
_largest = cachetools.LRUCache[Hashable, padding.Sizes](256)
"""For each kind of call, the sizes that it has had. It keeps them, and so compiles seldom."""


@dataclass(eq=False)
class _OnDevice:
    arrays: Any


_on_device = weakref.WeakValueDictionary[Hashable, _OnDevice]()
"""The data that some engine is using."""


class _Epoch(NamedTuple):
    engine: "KerasEngine"
    start: Progress
    training_set: TrainingSet
    batches: Batches
    rates: Rates
    seed: int


class KerasEngine:
    """An `windtune.models.training.engine.Engine` that takes the steps of ``model.fit``."""

    def __init__(self, blueprint: Blueprint, model: Any, windows: Windows) -> None:
        self.blueprint = blueprint
        self.model = model
        self.windows = windows
        self.on_gpu = uses_gpu()
        self.is_own = user_code.is_reference(blueprint.network.name)
        has_own_optimizer = blueprint.settings["optimizer"] in methods.OWN_OPTIMIZERS
        self.is_padded = can_batch() and has_own_optimizer and not self.is_own
        # cuDNN rules out XLA, and refuses any mask but padding at a window's end.
        has_masks = any(isinstance(layer, keras.layers.Masking) for layer in layers_of(model))
        self.cudnn = backend.HAS_CUDNN and self.on_gpu and not has_masks
        self.may_use_xla = all(
            layer.supports_jit or (hasattr(layer, "use_cudnn") and not self.cudnn)
            for layer in layers_of(model)
        )
        least = padding.Sizes(members=1, rows=1, units=1, lookback=1)
        self.architecture = _architecture(
            padding.padded(blueprint, least) if self.is_padded else blueprint
        )
        self.held: dict[str, _OnDevice] = {}
        self.places: dict[Program, padding.Places] = {}
        variables = [] if self.is_padded else model.non_trainable_variables
        self.model_state = [np.asarray(variable) for variable in variables]
        self.optimizer_state: list[Floats] | None = None
        place_of = {id(variable): place for place, variable in enumerate(variables)}
        self._weight_places = [place_of[id(weight)] for weight in model.non_trainable_weights]

    @property
    def non_trainable(self) -> Floats:
        return flattened(self.model_state[place] for place in self._weight_places)

    def outputs(self, weights: Floats, cases: Cases) -> Floats:
        state = list(self.model_state)
        shapes = [state[place].shape for place in self._weight_places]
        trainable, rest = np.split(weights, [len(weights) - sum(map(math.prod, shapes))])
        for place, values in zip(self._weight_places, unflattened(rest, shapes), strict=True):
            state[place] = values.astype(state[place].dtype)
        compute = functools.partial(_outputs, cases)
        outputs: Floats = self._shared(cases, compute, (self, trainable, state), is_short=True)
        return outputs

    def epoch(
        self, start: Progress, training_set: TrainingSet, batches: Batches, rates: Rates, seed: int
    ) -> tuple[Progress, float]:
        epoch = _Epoch(self, start, training_set, batches, rates, seed)
        if self.optimizer_state is None:
            self._begin(epoch)
        rows = None if self.is_padded else batches.cases.shape[1]
        end: State = self._shared((training_set.digest, rows), _epochs, epoch)
        self.model_state = end.model
        self.optimizer_state = end.optimizer
        return end.progress, float(end.total_loss) / len(batches.cases)

    def _begin(self, epoch: _Epoch) -> None:
        """A user's trials differ in their parameters, and yet many compute the same on JAX."""
        program = Program(self.blueprint, self.model, cudnn=self.cudnn, is_padded=False)
        self.optimizer_state = program.first_optimizer_state()
        if self.is_own and can_batch():
            call = _Call([self], epoch.batches.cases.shape[1], program)
            data = call.source(), call.examples(epoch.training_set)
            self.architecture = program.fingerprint(*data, call.part(epoch, 0), call.state(epoch))
        if not self.is_padded:
            _programs.setdefault(self.kind_of_call, program)

    @property
    def kind_of_call(self) -> Hashable:
        return self.architecture, self.is_padded, self.on_gpu

    def _shared(
        self, data: Hashable, compute: Callable[[list[Any]], list[Any]], item: Any, **options: bool
    ) -> Any:
        context = contextvars.copy_context()  # a shared call is made in another thread

        def on_its_device(items: list[Any]) -> list[Any]:
            with contextlib.nullcontext() if self.on_gpu else on_cpu():
                return compute(items)

        if not can_batch():
            return on_its_device([item])[0]
        key = self.kind_of_call, self.windows.key, data
        return batching.shared_call(
            key, lambda items: context.run(on_its_device, items), item, **options
        )


def _architecture(blueprint: Blueprint) -> Hashable:
    """All of a network's settings that its compiled functions depend on."""
    settings = blueprint.settings
    name = blueprint.network.name
    own = blueprint.network.space.keys() - COMMON_SPACE.keys()
    names = [key for key in settings if key in own or re.fullmatch(r"lookback|units_\d+", key)]
    layout = {key: settings[key] for key in (*names, "loss", "optimizer")}
    layout["noise"] = bool(settings.get("noise"))
    layout["dropout"] = bool(settings.get("dropout"))
    if settings["optimizer"] not in methods.OWN_OPTIMIZERS:
        layout["weight_decay"] = bool(settings["weight_decay"])
    code = None
    if user_code.is_reference(name):  # which may have been defined anew, and may draw constants
        code = user_code.load(name)
        layout |= {PARAMS: settings.get(PARAMS), "seed": settings["seed"]}
    return name, blueprint.shape, json.dumps(layout, sort_keys=True), code


class _Call:
    """The program that serves some engines together, and their arguments for it."""

    def __init__(
        self, engines: list[KerasEngine], rows: int = 1, program: Program | None = None
    ) -> None:
        self._engines = engines
        first = engines[0]
        key = first.kind_of_call
        self.sizes = padding.Sizes.holding([engine.blueprint for engine in engines], rows)
        if batching.size() > 1:
            self.sizes = padding.Sizes(*map(max, self.sizes, _largest.get(key, self.sizes)))
            _largest[key] = self.sizes
        self.rows = self.sizes.rows if first.is_padded else rows
        blueprint = first.blueprint
        if first.is_padded:
            blueprint = padding.padded(blueprint, self.sizes)
            key = key, _architecture(blueprint)
        if program is None and key not in _programs:
            model = blueprint.build() if first.is_padded else first.model
            _programs[key] = Program(blueprint, model, cudnn=first.cudnn, is_padded=first.is_padded)
        self.program = program or _programs[key]
        self.reader = WindowReader(first.windows, blueprint.history)

    def stacked(self, members: list[Any]) -> Any:
        """The last member is repeated, to fill the call."""
        return backend.stacked(members + members[-1:] * (self.sizes.members - len(members)))

    def _held(self, name: str, key: Hashable, make: Callable[[], Any]) -> Any:
        first = self._engines[0]
        key = name, key, first.windows.key, self.reader.history, first.on_gpu
        found = _on_device.get(key) or _OnDevice(backend.on_device(make()))
        _on_device[key] = found
        for engine in self._engines:
            engine.held[name] = found
        return found.arrays

    def source(self) -> Any:
        return self._held("source", None, lambda: self.reader.source)

    def examples(self, training_set: TrainingSet) -> Any:
        def make() -> Examples:
            cases = training_set.cases
            # As many as the panel can have, so that all its folds share a compiled function.
            which = np.minimum(np.arange(self._engines[0].windows.most_cases), len(cases) - 1)
            targets = training_set.truth, cases.mask, training_set.low, training_set.high
            at = self.reader.index(cases, which)
            return Examples(at, *(values[which].astype(np.float32) for values in targets))

        return self._held("examples", training_set.digest, make)

    def places(self, engine: KerasEngine) -> padding.Places:
        wide = self.program
        if wide not in engine.places:
            if engine.is_padded:
                places = padding.Places.of(
                    engine.blueprint, engine.model, wide.blueprint, wide.model
                )
            else:
                size = sum(math.prod(variable.shape) for variable in wide.model.trainable_variables)
                places = padding.Places(np.arange(size), size)
            engine.places = {wide: places}
        return engine.places[wide]

    @property
    def room(self) -> int:
        """The batches in each part of an epoch."""
        return max(_WINDOWS_PER_CALL // self.rows, 1)

    def state(self, epoch: _Epoch) -> State:
        engine = epoch.engine
        progress = _each_weight(epoch.start, self.places(engine).widened)
        return State(progress, engine.model_state, engine.optimizer_state or [], np.float32(0))

    def part(self, epoch: _Epoch, first: int) -> Part:
        engine = epoch.engine

        def filled(values: Floats, *row: int) -> Floats:
            some = values[first : first + self.room]
            whole = np.zeros((self.room, *row), some.dtype)
            whole[tuple(map(slice, some.shape))] = some
            return whole

        dropout = [layer.rate for layer in dropout_layers(engine.model)]
        if engine.is_padded:
            dropout = [engine.blueprint.settings["dropout"]] * len(
                dropout_layers(self.program.model)
            )
        return Part(
            batches=Batches(
                cases=filled(epoch.batches.cases, self.rows),
                weights=filled(epoch.batches.weights.astype(np.float32), self.rows),
            ),
            rates=epoch.rates._replace(
                learning_rate=filled(epoch.rates.learning_rate),
                averaging=filled(epoch.rates.averaging),
            ),
            dropout=np.array(dropout, np.float32),
            lookback=np.int32(engine.blueprint.history),
            seed=np.int32(epoch.seed),
            first=np.int32(first),
        )


def _each_weight(progress: Progress, change: Callable[[Floats], Floats]) -> Progress:
    vectors = {
        name: change(values) for name, values in progress._asdict().items() if name != "step"
    }
    return progress._replace(**vectors)


def _epochs(epochs: list[_Epoch]) -> list[State]:
    """Each member's state after its epoch."""
    engine = epochs[0].engine
    rows = max(epoch.batches.cases.shape[1] for epoch in epochs)
    longest = max(len(epoch.batches.cases) for epoch in epochs)
    call = _Call([epoch.engine for epoch in epochs], rows)
    data = call.source(), call.examples(epochs[0].training_set)
    work = longest * engine.blueprint.settings["epochs"] * engine.blueprint.steps
    xla = can_batch() or (engine.may_use_xla and longest > 1 and work >= _WORK_THAT_REPAYS_XLA)
    states = call.stacked([call.state(epoch) for epoch in epochs])
    try:
        for first in range(0, longest, call.room):
            parts = call.stacked([call.part(epoch, first) for epoch in epochs])
            count = backend.on_device(np.int32(min(call.room, longest - first)))
            states = call.program.train(xla)(*data, parts, states, count)
    except Exception as error:
        if not (xla and backend.lacks_xla_op(error)):
            raise
        engine.may_use_xla = False  # for an op in a user's layer
        return _epochs(epochs)
    ends = backend.unstacked(states, len(epochs))
    return [
        end._replace(progress=_each_weight(end.progress, call.places(epoch.engine).narrowed))
        for epoch, end in zip(epochs, ends, strict=True)
    ]


def _outputs(cases: Cases, members: list[tuple[KerasEngine, Floats, list[Floats]]]) -> list[Floats]:
    """The outputs for ``cases`` of each engine, with those weights and that state."""
    call = _Call([engine for engine, _, _ in members])
    on_device = call.stacked(
        [
            (call.places(engine).widened(weights), state, np.int32(engine.blueprint.history))
            for engine, weights, state in members
        ]
    )
    steps = STEPS_PER_CHUNK
    if members[0][0].on_gpu:
        steps = _STEPS_PER_CHUNK_ON_A_GPU // call.sizes.members
    source = call.source()
    chunks = [
        backend.unstacked(
            call.program.outputs(source, backend.on_device(at), on_device), len(members)
        )
        for at in call.reader.chunks(cases, steps)
    ]
    return [np.concatenate(own)[: len(cases)] for own in zip(*chunks, strict=True)]
