"""optuna-dashboard on a windtune database, with a login, a read-only mode and a few repairs."""

from windtune.service.dashboard.server import serve

__all__ = ["serve"]
