"""Recurrent cells that Keras lacks. Importing this package lets Keras load models that use them."""

from windtune.models.cells import attention, modified

__all__ = ["attention", "modified"]
