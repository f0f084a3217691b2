"""A study's trials in memory, kept up to date at a cost that does not grow with the study."""

from collections.abc import Iterable

from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from windtune.service.database.transaction import Transaction
from windtune.service.studies import optuna_rows


class StudyMirror:
    """It assumes that trials are never removed. After a failover or a restore, make a new one.

    Attributes:
        trials: All that have been read, in the order of their numbers.
        distributions: The latest distribution of each parameter.
        held: The ids of the trials that this process runs. They are ahead of their rows, and so
            are not read again.
        synced: When it was last brought up to date, by `time.monotonic`. 0 asks for that anew.
    """

    def __init__(self, study_id: int) -> None:
        self.trials: list[FrozenTrial] = []
        self.distributions: dict[str, BaseDistribution] = {}
        self.held: set[int] = set()
        self.synced = 0.0
        self._study_id = study_id
        self._unfinished: set[int] = set()
        self._failed: set[int] = set()

    def find(self, trial_id: int) -> FrozenTrial | None:
        return next((t for t in reversed(self.trials) if t._trial_id == trial_id), None)

    def expect_change(self, trial_id: int) -> None:
        """Read this trial again, even if it was finished when it was last read."""
        self.held.discard(trial_id)
        self._unfinished.add(trial_id)

    def read_changes(self, tx: Transaction) -> list[FrozenTrial]:
        """The new trials, the unfinished ones, and failed ones that have gone back in the queue."""
        also = self._unfinished - self.held
        if self._failed:
            sql = "SELECT trial_id FROM trials WHERE study_id = :study AND state = 'FAIL'"
            also |= self._failed - set(tx.column(sql, study=self._study_id))
        after = self.trials[-1]._trial_id if self.trials else -1
        return optuna_rows.read_trials(tx, self._study_id, after=after, also=list(also))

    def update(self, changed: Iterable[FrozenTrial]) -> None:
        """Take in what `read_changes` returned."""
        for trial in changed:
            self.trials[trial.number : trial.number + 1] = [trial]
            self.distributions.update(trial.distributions)
            self._unfinished.discard(trial._trial_id)
            self._failed.discard(trial._trial_id)
            if not trial.state.is_finished():
                self._unfinished.add(trial._trial_id)
            elif trial.state == TrialState.FAIL:
                self._failed.add(trial._trial_id)
