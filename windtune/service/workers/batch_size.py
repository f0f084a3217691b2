"""How many trials each process runs at once: fewer after a fault, until its experiment ends."""

from windtune.errors import InputError
from windtune.service.database.connection import log

_MAX_TRIALS = 1024  # each has a thread, a sampler and a row in the database


class BatchSize:
    """``trials`` is the size for a new process. It begins as ``wanted``."""

    def __init__(self, wanted: int) -> None:
        if not 1 <= wanted <= _MAX_TRIALS:
            raise InputError(f"--batch-trials must be from 1 to {_MAX_TRIALS:,}.")
        self.trials = wanted
        self._wanted = wanted
        self._open: set[str] = set()
        self._suspects: set[str] = set()
        """The experiments that were open at the last fault."""

    def shrink(self, trials: int, cause: str) -> None:
        """A smaller batch may fit the memory, and a batch of one shows which trial is at fault."""
        self._suspects = self._open
        if trials < self.trials:
            self.trials = trials
            log.warning("%s Its trials run again, and --batch-trials falls to %d.", cause, trials)

    def restore(self, open_experiments: list[str]) -> bool:
        """Return to the full size if the suspects have ended and other work is open. True if so."""
        self._open = set(open_experiments)
        if self.trials == self._wanted or not self._open or self._open & self._suspects:
            return False
        self.trials = self._wanted
        log.info("--batch-trials is back at %d.", self.trials)
        return True
