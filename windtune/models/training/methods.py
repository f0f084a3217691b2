"""Which loss and optimiser train a network: those of its settings, or those that it compiles."""

from typing import Any

from windtune.models.learner import Hyperparameters
from windtune.models.networks.custom import AS_COMPILED, compiled_within

# Keras's names are listed, since loading Keras to check an experiment file would take seconds.
# ScheduleFreeAdamW must be compiled: its first state is one model's weights, and cannot be shared.
OPTIMIZERS = (
    *("adam", "rmsprop", "sgd", "adamw", "nadam", "adamax", "adagrad", "adadelta", "adafactor"),
    *("ftrl", "lamb", "lion", "muon"),
)
LOSSES = (
    *("mse", "mae", "pinball", "huber", "log_cosh", "mape", "msle", "poisson", "kl_divergence"),
    *("cosine_similarity", "binary_crossentropy", "binary_focal_crossentropy", "hinge"),
    *("squared_hinge", "categorical_hinge", "categorical_crossentropy", "dice", "tversky"),
    "categorical_focal_crossentropy",
)
_LONG_NAMES = {
    "meansquarederror": "mse",
    "meanabsoluteerror": "mae",
    "meanabsolutepercentageerror": "mape",
    "meansquaredlogarithmicerror": "msle",
}

OWN_OPTIMIZERS = ("adam", "rmsprop")
OWN_LOSSES = ("mse", "mae", "pinball")
"""These are written out in both engines, which is faster than Keras's classes."""

COMPILED = "compiled"
"""For an engine, as ``optimizer`` or ``loss``: the object that the user's model holds."""

_NO_RATE_SETTINGS = {"schedule": "constant", "decay": 1.0, "weight_decay": 0.0, "clip_norm": 0.0}
RATE_SETTINGS = ("learning_rate", *_NO_RATE_SETTINGS)
"""The settings whose place a compiled optimiser takes."""


def short_name(name: str) -> str:
    """A loss's or an optimiser's name in the lists above, from any of Keras's spellings.

    >>> short_name("AdamW"), short_name("LogCosh"), short_name("mean_squared_error")
    ('adamw', 'log_cosh', 'mse')
    """
    known = {each.replace("_", ""): each for each in (*OPTIMIZERS, *LOSSES)} | _LONG_NAMES
    return known.get(name.replace("_", "").lower(), name)


def compiled_optimizer(settings: Hyperparameters, model: Any) -> Any | None:
    """The optimiser of the user's ``compile``, unless the settings name another."""
    compiled = compiled_within(model)
    return compiled.optimizer if compiled and settings["optimizer"] == AS_COMPILED else None


def with_methods(settings: Hyperparameters, model: Any, *, median: bool) -> Hyperparameters:
    """The settings as an engine follows them, with no ``auto`` left.

    Args:
        model: The network, as built from ``settings``.
        median: The goal is the median, so the usual loss is the absolute error.
    """
    settled = dict(settings)
    if (optimizer := compiled_optimizer(settings, model)) is not None:
        settled |= {**_NO_RATE_SETTINGS, **_settings_for(optimizer)}
    elif settings["optimizer"] == AS_COMPILED:
        settled["optimizer"] = "adam"
    if settings["loss"] == AS_COMPILED:
        compiled = compiled_within(model)
        if compiled and compiled.loss is not None:
            settled["loss"] = _name_of_loss(compiled)
        else:
            settled["loss"] = "mae" if median else "mse"
    return settled


def _settings_for(optimizer: Any) -> Hyperparameters:
    """A plain Adam or RMSprop goes by its name, so that the CPU accelerator can take its steps."""
    from windtune.models._keras import keras

    kind = type(optimizer)
    if kind in (keras.optimizers.Adam, keras.optimizers.RMSprop):
        config = optimizer.get_config()
        rate = config["learning_rate"]
        if isinstance(rate, float) and config == kind(rate, name=optimizer.name).get_config():
            name = kind.__name__.lower()
            return {"optimizer": name, "learning_rate": rate, "average_weights": False}
    # As the average, the engine gives the weights with which `fit` would end.
    return {"optimizer": COMPILED, "average_weights": True}


def _name_of_loss(compiled: Any) -> str:
    from windtune.models._keras import keras

    loss = compiled.loss
    is_stock = type(loss) in (keras.losses.MeanSquaredError, keras.losses.MeanAbsoluteError)
    if is_stock and loss.reduction == "sum_over_batch_size":
        loss = type(loss).__name__
    name = short_name(loss) if isinstance(loss, str) else COMPILED
    if name in ("mse", "mae") and compiled.get_compile_config()["loss_weights"] is None:
        return name
    return COMPILED
