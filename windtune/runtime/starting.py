"""The former home of this name, until its caller has moved."""

from windtune.runtime.processes import TRAINING_LIBRARIES

__all__ = ["TRAINING_LIBRARIES"]
