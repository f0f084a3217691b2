"""A worker whose trials fail where others' succeed gives them back. Bad settings stay failed."""

from pathlib import Path

import pytest

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.objectives import are_whole, quick
from tests.support.processes import objective, started, until
from windtune.service.scheduling import leases

FRAGILE = objective("fragile")
WORKER = "worker", "--objective", FRAGILE, "--workers", 1


def submit(storage, **search):
    windtune.submit(objective=FRAGILE, storage=storage, search={"samplers": "random", **search})


def counts(storage):
    return windtune.query("trials", storage=storage)["state"].value_counts().to_dict()


@pytest.mark.parametrize(
    ("storage", "card", "cause"),
    [("postgres", "bad", "out of memory"), ("sqlite", "crashing", "exited with code 3")],
    indirect=["storage"],
)
def test_a_broken_worker_gives_its_trials_back(storage, card, cause):
    submit(storage, trials=10**4, tries=1)
    with started(*WORKER, "--storage", storage, NAP="0.05"):
        until(Path("sound").exists)
        with started(*WORKER, "--storage", storage, CARD=card, log="log") as broken:
            until(lambda: counts(storage).get("failed") == 3)
            Path("open").touch()
            assert broken.wait(120) == 1
        assert "failed" not in counts(storage)
    assert are_whole(windtune.trials("fragile", storage=storage))
    last_line = Path("log").read_text().splitlines()[-1]
    assert "stands down" in last_line and cause in last_line


def test_trials_that_fail_anywhere_stay_failed_and_no_worker_stands_down():
    def doomed(trial):
        return quick(trial) / (trial.number > 2)

    windtune.submit(objective="sphere", search={"samplers": "random", "trials": 8})
    first, second = InlineWorker(team="first"), InlineWorker(team="second")
    for _ in range(3):
        first.run(first.claim(), doomed)
    assert first.claim()  # with no other team about, it goes on
    assert counts(None) == {"failed": 3, "running": 1}
    first.db.write(lambda tx: leases.revoke(tx, first.identity.id, None))
    earlier = windtune.query("trials")["started"]
    second.finish(doomed)
    assert windtune.status("sphere")["state"] == "finished"
    assert counts(None) == {"complete": 5, "failed": 3}
    ran_again = windtune.query("trials")["started"][:3] > earlier[:3]
    assert ran_again.tolist() == [True, False, False]
