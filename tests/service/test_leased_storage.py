"""What an objective, a sampler, a pruner or a callback can do with the study that a worker has."""

import optuna
import pytest
from optuna.trial import TrialState

import windtune
from tests.support.inline_worker import InlineWorker
from tests.support.objectives import quick
from windtune.sampler import create_sampler
from windtune.service.database.errors import LeaseLost
from windtune.service.scheduling import leases
from windtune.service.studies import optuna_rows
from windtune.service.studies.leased_storage import LeasedStorage, asked_to_stop

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


class Driver:
    """A worker with a sampler and a pruner of the test's choice, as `ask` and `tell`."""

    def __init__(self, url, sampler=None, pruner=None):
        self.worker, self._parts, self.study = InlineWorker(url), (sampler, pruner), None

    def ask(self):
        claimed = self.worker.claim()
        if self.study is None:
            self.storage = LeasedStorage(self.worker.db, claimed.study, "minimize")
            self.study = optuna.Study(claimed.study.name, self.storage, *self._parts)
        self._trial_id = claimed.trial_id
        self.storage.begin(self.study, claimed.trial_id, claimed.lease)
        return optuna.Trial(self.study, claimed.trial_id)

    def tell(self, value, state=TrialState.COMPLETE):
        def finish(tx):
            self.storage.write_pending(tx, release=True)
            optuna_rows.finish_trial(tx, self._trial_id, state.name, value)

        self.study.sampler.after_trial(self.study, self.storage.own_trial(), state, [value])
        self.was_stopped = asked_to_stop(self.study)
        self.worker.db.write(finish)
        self.storage.end(self.study)

    def stock(self):
        """The same study through Optuna's own storage."""
        return optuna.load_study(study_name=None, storage=self.worker.db.optuna_storage())


def drivers(url, count, sampler=lambda: None, pruner=lambda: None):
    windtune.submit(objective="sphere", storage=url, search={"samplers": "random", "trials": 99})
    return [Driver(url, sampler(), pruner()) for _ in range(count)]


def test_after_its_trial_a_worker_sees_the_study_as_optunas_own_storage_does(storage):
    first, second = drivers(storage, 2)
    for driver, value in ((second, 3.0), (first, 2.0), (second, 4.0), (first, 1.0)):
        trial = driver.ask()
        quick(trial)
        trial.report(float("inf"), 0)
        trial.set_user_attr("note", [1, "a"])
        driver.tell(value)
    study, stock = first.study, first.stock()
    assert first.storage.own_trial() == study.best_trial == stock.best_trial
    assert (study.best_value, study.best_trial.state) == (1.0, TrialState.COMPLETE)
    assert study.trials_dataframe().equals(stock.trials_dataframe())
    assert (study.user_attrs, study.metric_names) == (stock.user_attrs, ["value"])
    assert optuna.get_all_study_names(first.storage) == [stock.study_name]
    with pytest.raises(optuna.exceptions.UpdateFinishedTrialError):
        trial.set_user_attr("late", 1)


def test_attributes_and_trials_can_be_added_during_a_trial_and_after_it(storage):
    (driver,) = drivers(storage, 1)
    value = quick(trial := driver.ask())
    trial.study.set_user_attr("during", 1)
    trial.study.enqueue_trial({"x": 1.5, "n": 2}, user_attrs={"why": "a hunch"})
    driver.tell(value)
    driver.study.set_user_attr("after", 2)
    driver.study.add_trial(driver.study.best_trial)
    trial = driver.ask()
    assert (quick(trial), trial.user_attrs["why"]) == (2.25, "a hunch")
    stock = driver.stock()
    assert (stock.user_attrs["during"], stock.user_attrs["after"]) == (1, 2)
    assert [(t.number, t.value) for t in stock.trials] == [(0, value), (1, None), (2, value)]
    assert stock.trials[2].params == stock.trials[0].params


def test_no_write_gets_past_a_lost_lease_or_reaches_another_trial():
    (driver,) = drivers(None, 1)
    driver.tell(quick(earlier := driver.ask()))
    study = (trial := driver.ask()).study
    for forbidden in (study.ask, lambda: study.tell(trial, 1), lambda: earlier.report(1, 1)):
        with pytest.raises(RuntimeError, match="windtune worker runs cannot"):
            forbidden()
    driver.worker.db.write(lambda tx: leases.revoke(tx, driver.worker.identity.id, None))
    before = driver.stock().trials, driver.stock().user_attrs
    for write in (
        lambda: trial.suggest_int("late", 0, 9),
        lambda: trial.report(1, 1),
        lambda: study.set_user_attr("late", 1),
        lambda: study.set_metric_names(["late"]),
        lambda: study.enqueue_trial({"x": 0}),
    ):
        with pytest.raises(LeaseLost):
            write()
    assert (driver.stock().trials, driver.stock().user_attrs) == before


def test_a_callback_cannot_write_to_the_study_that_gets_a_deleted_ones_id():
    (driver,) = drivers(None, 1)
    driver.tell(quick(driver.ask()))
    windtune.delete("sphere")
    (successor,) = drivers(None, 1)
    successor.tell(quick(successor.ask()))
    with pytest.raises(LeaseLost):
        driver.study.set_user_attr("late", 1)


def test_two_workers_never_draw_the_same_point_of_a_sequence(monkeypatch):
    first, second = drivers(None, 2, lambda: optuna.samplers.QMCSampler(seed=0))
    first.tell(quick(first.ask()))
    read, values = first.storage.get_study_system_attrs, []

    def read_and_be_overtaken(study_id):
        found = read(study_id)
        if not values:
            values.append(quick(second.ask()))
            second.tell(values[0])
        return found

    monkeypatch.setattr(first.storage, "get_study_system_attrs", read_and_be_overtaken)
    with pytest.raises(LeaseLost):
        quick(first.ask())
    first.tell(quick(first.ask()))
    assert len({trial.params["x"] for trial in first.stock().trials}) == 3


def test_brute_force_on_two_workers_tries_each_point_once_and_stops(storage):
    team = drivers(storage, 2, lambda: optuna.samplers.BruteForceSampler(seed=0))
    for _ in range(3):
        for driver in team:  # both trials run at once, and the names are not in alphabetical order
            trial = driver.ask()
            trial.suggest_int("z", 0, 1), trial.suggest_int("a", 0, 2)
        for driver in team:
            driver.tell(0.0)
    points = {tuple(trial.params.items()) for trial in team[0].study.trials}
    assert points == {(("z", z), ("a", a)) for z in range(2) for a in range(3)}
    assert team[1].was_stopped


@pytest.mark.parametrize(
    ("sampler", "sign_of_work"),
    [
        (lambda: create_sampler("cmaes", seed=0, popsize=4), "generation"),
        (lambda: optuna.samplers.NSGAIISampler(seed=0, population_size=4), "generation"),
    ],
    ids=["cmaes", "nsga2"],
)
def test_a_population_evolves_across_workers(sampler, sign_of_work):
    team = drivers(None, 2, sampler)
    for _ in range(10):
        for driver, value in [(driver, quick(driver.ask())) for driver in team]:
            driver.tell(value)
    last = team[0].stock().trials[-1].system_attrs
    (generation,) = [value for key, value in last.items() if key.endswith(sign_of_work)]
    assert generation >= 2


def test_no_pickle_is_stored_or_handed_to_a_sampler():
    (driver,) = drivers(None, 1, lambda: optuna.samplers.CmaEsSampler(seed=0, popsize=4))
    driver.stock().enqueue_trial({})
    planted = {"cma:optimizer:0": "00"}
    driver.worker.db.write(lambda tx: optuna_rows.set_attributes(tx, 1, "system", planted))
    with pytest.raises(windtune.InputError, match="in your sampler's constructor"):
        for _ in range(8):
            driver.tell(quick(driver.ask()))
    assert "cma:optimizer:0" not in driver.study.trials[0].system_attrs


def test_hyperband_prunes_across_workers():
    team = drivers(None, 2, pruner=lambda: optuna.pruners.HyperbandPruner(1, 9))
    for number in range(12):  # each is worse than all before it
        trial = (driver := team[number % 2]).ask()
        quick(trial)
        is_pruned = any(trial.report(number, step) or trial.should_prune() for step in range(10))
        driver.tell(number, TrialState.PRUNED if is_pruned else TrialState.COMPLETE)
    states = [trial.state for trial in team[0].stock().trials]
    assert states[0] == TrialState.COMPLETE and states.count(TrialState.PRUNED) >= 6
