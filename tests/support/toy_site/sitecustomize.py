"""With this folder on the PYTHONPATH, worker processes use `toy_forecasting`."""

import sys

if any(word.endswith("fork_server.py") for word in sys.orig_argv):
    from tests.support import toy_forecasting
    from windtune.service import workers

    sys.modules["windtune.service.workers.forecasting"] = workers.forecasting = toy_forecasting
    sys.modules["windtune.models.preloading"] = None
