"""The check of a network by its shape alone, until the workers call `own_code.check`."""

from windtune.models.networks import custom
from windtune.models.networks.custom import NetworkShape
from windtune.models.own_code import OwnTrial

__all__ = ["NetworkShape", "require_usable"]


def require_usable(reference: str, shape: NetworkShape) -> None:
    custom.built(reference, OwnTrial.replaying({}), shape)
