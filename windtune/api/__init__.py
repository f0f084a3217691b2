"""The commands as functions. ``storage`` is a URL, else ``WINDTUNE_STORAGE``, else windtune.db."""

from windtune.api.demonstration import demo
from windtune.api.results import compare, dashboard, query, status, trial, trials, write_report
from windtune.api.running import run, stop, submit, work

__all__ = [
    "compare",
    "dashboard",
    "demo",
    "query",
    "run",
    "status",
    "stop",
    "submit",
    "trial",
    "trials",
    "work",
    "write_report",
]
