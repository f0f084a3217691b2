"""A worker in the test's own process, so that a test decides what happens between its steps."""

import uuid
from unittest import mock

from windtune.objectives.functions import FUNCTIONS
from windtune.service.database.connection import Database
from windtune.service.scheduling.leases import Identity
from windtune.service.scheduling.scheduler import claim
from windtune.service.workers.trial_runner import ExperimentRunner


class InlineWorker:
    """Works on the experiment ``name``, whose objective ``sphere`` is replaced in each `run`."""

    def __init__(self, storage=None, name="sphere", team="inline"):
        self.db, self._name = Database(storage, patient=True), name
        self.identity = Identity(id=uuid.uuid4().hex, team=team, device="cpu")
        self._runner = None

    def claim(self):
        return self.db.write(lambda tx: claim(tx, self.identity, self._name))

    def run(self, claimed, objective):
        self._runner = self._runner or ExperimentRunner(self.db, self.identity, claimed.experiment)
        with mock.patch.dict(FUNCTIONS, sphere=objective):
            self._runner.run(claimed)

    def finish(self, objective):
        """Run all the trials that are left."""
        while claimed := self.claim():
            self.run(claimed, objective)
