"""The recorded benchmark: its tables are those of today's network, and replay as trainings do."""

import optuna
import pytest

from benchmarks.recorded.compare import search, table_of
from benchmarks.recorded.table import CURVE, TABLES
from benchmarks.recorded.tasks import SHIPPED, LiveTask


def test_the_tables_are_small():
    assert 0 < sum(file.stat().st_size for file in TABLES.iterdir()) < 5e6


@pytest.mark.xdist_group("tensorflow")
@pytest.mark.parametrize("name", SHIPPED)
def test_a_recorded_training_can_be_repeated(name):
    live, table = LiveTask(name), table_of(name)
    assert live.space.entries == table.space.entries
    row = table.rows.to_dict("records")[0]
    again = live.train(row, row["seed"])
    for column in (CURVE[-1], "test"):
        assert again[column] == pytest.approx(row[column], rel=0.02)


def test_a_replay_has_the_luck_of_its_seed_and_a_pruned_trial_costs_less():
    table = table_of("power")
    trials, again, other = (search(table, "random", seed) for seed in (0, 0, 1))
    assert [t.value for t in trials] == [t.value for t in again] != [t.value for t in other]
    pruned = next(t for t in trials if t.state == optuna.trial.TrialState.PRUNED)
    whole = table.expected("seconds", pruned.params)
    assert pruned.user_attrs["seconds"] == pytest.approx(whole * pruned.last_step / len(CURVE))
    assert table.fidelity(CURVE[-1]) > 0.7
