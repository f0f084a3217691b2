"""Samplers that are given as a class or a factory."""

import functools
import importlib.util
import pickle

import numpy as np
import optuna
import pytest
from optuna import samplers
from scipy.stats import qmc

from windtune import InputError
from windtune.sampler import MetaheuristicSampler, MPSOSampler, check_sampler, create_sampler

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


class GreyWolf(MetaheuristicSampler):
    def move(self, history, turn, rng):
        leaders, a = history.x[history.ranked()[:3]], 2 * (1 - turn.progress)
        distance = abs(rng.uniform(0, 2, leaders.shape) * leaders - turn.member(history).x)
        return (leaders - rng.uniform(-a, a, leaders.shape) * distance).mean(axis=0)


class HillClimber(MetaheuristicSampler):
    def generation_sizes(self, n_trials):
        return 5, 1

    def first_generation(self, size, rng):
        half = rng.random(size)
        return np.where(np.arange(size) % 2, 1 - np.roll(half, 1), half)  # pairs of opposites

    def move(self, history, turn, rng):
        return rng.normal(history.best, 0.1)


class Remembering(samplers.RandomSampler):
    """Keeps its best point in memory, and ignores the study's direction."""

    def __init__(self, seed):
        super().__init__(seed)
        self.rng, self.best, self.centre = np.random.default_rng(seed), np.inf, {}

    def sample_independent(self, study, trial, name, kind):
        if name in ("x", "y") and name in self.centre:
            return float(np.clip(self.rng.normal(self.centre[name], 2), kind.low, kind.high))
        return super().sample_independent(study, trial, name, kind)

    def after_trial(self, study, trial, state, values):
        if values and values[0] < self.best:
            self.best, self.centre = values[0], trial.params


def bowl(trial):
    return (trial.suggest_float("x", -9, 9) - 4) ** 2 + (trial.suggest_float("y", -9, 9) + 3) ** 2


def shared(sampler, trials, workers=3, objective=bowl, seed=0, **options):
    storage = optuna.storages.InMemoryStorage()
    studies = [
        optuna.create_study(
            storage=storage,
            study_name="s",
            load_if_exists=True,
            sampler=create_sampler(sampler, n_trials=trials, seed=seed, **options),
        )
        for _ in range(workers)
    ]
    for number in range(trials):
        studies[number % workers].optimize(objective, 1)
    return studies[0]


def points(study):
    return [tuple(trial.params.values()) for trial in study.trials]


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (GreyWolf, {}),
        (HillClimber, {}),
        ("cmaes", {}),
        (samplers.QMCSampler, {}),
        (samplers.NSGAIISampler, {"population_size": 6}),
        (lambda **options: samplers.TPESampler(**options), {"n_startup_trials": 20}),
        (lambda: MPSOSampler(n_trials=24), {}),
    ],
)
def test_sound_samplers_pass_the_checks(sampler, options):
    check_sampler(sampler, **options)


def test_a_grey_wolf_closes_in():
    study = shared(GreyWolf, 80, population_size=5)
    assert study.best_value < 0.5
    assert study.trials[-1].user_attrs == {"generation": 15, "role": "move"}


def test_a_member_is_the_earlier_trials_of_its_slot():
    members = {}

    class Spy(MetaheuristicSampler):
        def generation_sizes(self, n_trials):
            return 3, 3

        def move(self, history, turn, rng):
            members[turn.index] = turn.member(history), turn.population(history)
            return rng.random(1)

    study = shared(Spy, 11, objective=lambda trial: trial.suggest_float("x", 0, 1))
    x = [trial.params["x"] for trial in study.trials]
    member, population = members[10]
    best = min(x[1:8:3])
    latest = [x[9], x[7], x[8]]
    np.testing.assert_allclose(np.hstack(member[:5]), [x[7], x[7] - x[4], best, x[7], best])
    assert [one.cost for one in population] == latest
    assert [one.rank for one in population] == [sorted(latest).index(cost) for cost in latest]
    assert member.rank == population[1].rank


def test_the_first_generation_is_the_subclasses_from_the_very_first_trial():
    first = np.array(points(shared(HillClimber, 4)))
    np.testing.assert_allclose(first[[1, 3]], -first[[0, 2]])
    assert len(np.unique(np.abs(first).round(6))) == 4


@pytest.mark.parametrize(("n_trials", "size", "last"), [(10**6, 7, 98 / 100), (40, 4, 39 / 40)])
def test_schedules_and_sizes_follow_the_budget_that_binds(n_trials, size, last):
    turns = []

    class Spy(MetaheuristicSampler):
        def move(self, history, turn, rng):
            turns.append(turn)
            return rng.random(2)

    def timed(trial):
        trial.set_user_attr("seconds", 2.0)
        return bowl(trial)

    sampler = create_sampler(Spy, n_trials=n_trials, study_seconds=200, seed=0)
    optuna.create_study(sampler=sampler).optimize(timed, min(n_trials, 99))
    assert {turn.later for turn in turns} == {size}
    assert turns[-1].progress == pytest.approx(last)


class Counting(MetaheuristicSampler):
    calls = 0

    def move(self, history, turn, rng):
        self.calls += 1
        return rng.normal(history.best, 1 / self.calls)


class Flat(MetaheuristicSampler):
    def move(self, history, turn, rng):
        return 0.5


class TooFew(GreyWolf):
    def first_generation(self, size, rng):
        return rng.random(size - 1)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (TooFew, "TooFew.first_generation must return one number for each of the 4 trials"),
        (Counting, "must keep no state"),
        (Flat, "Flat.move must return one number for each of the 2 parameters"),
        (Remembering, "must maximise"),
        (lambda seed: samplers.NSGAIISampler(seed=7), "(?s)same seed.*Several workers"),
    ],
)
def test_the_checks_name_the_fault(sampler, message):
    with pytest.raises(AssertionError, match=message):
        check_sampler(sampler)


def test_state_in_memory_lasts_from_trial_to_trial():
    study = shared(Remembering, 60, workers=2)
    assert np.median([trial.value for trial in study.trials[40:]]) < 15  # at random it is 65
    assert len(set(points(study))) > 55


@pytest.mark.parametrize(
    "sampler", [lambda: samplers.RandomSampler(seed=1), samplers.RandomSampler(seed=1)]
)
def test_workers_differ_though_the_sampler_takes_no_seed(sampler):
    assert len(set(points(shared(sampler, 9)))) == 9


@pytest.mark.parametrize(
    "sampler",
    [
        samplers.QMCSampler(),
        samplers.TPESampler(seed=1),
        samplers.CmaEsSampler(seed=1),
        samplers.NSGAIISampler(population_size=2),  # which holds a lock
        samplers.GridSampler({"x": list(range(9)), "y": list(range(9))}),
    ],
)
def test_a_sampler_object_follows_the_seed_of_its_repeat(sampler):
    first, again, other = (points(shared(sampler, 6, workers=2, seed=s)) for s in (0, 0, 1))
    assert first == again
    assert first[1:] != other[1:]
    assert first[-1] != other[-1]


def test_workers_share_one_sobol_sequence():
    expected = 18 * qmc.Sobol(2, seed=5).random(16) - 9
    np.testing.assert_allclose(points(shared(samplers.QMCSampler, 16, seed=5))[1:], expected[1:])


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (samplers.BruteForceSampler, {}),
        (samplers.GridSampler, {"search_space": {"a": [0, 1, 2], "b": [0, 1, 2]}}),
    ],
)
def test_workers_cover_a_grid_once(sampler, options):
    def cell(trial):
        return trial.suggest_int("a", 0, 2) + trial.suggest_int("b", 0, 2)

    assert len(set(points(shared(sampler, 9, objective=cell, **options)))) == 9


@pytest.mark.parametrize(
    "sampler",
    [
        "cmaes",
        functools.partial(samplers.CmaEsSampler, with_margin=True),
        lambda seed: samplers.PartialFixedSampler({}, samplers.CmaEsSampler(seed=seed)),
    ],
)
def test_cmaes_neither_reads_nor_writes_pickles(sampler):
    def objective(trial):
        # If this were unpickled, it would raise.
        trial.storage.set_trial_system_attr(trial._trial_id, "cma:optimizer:0", "00")
        return bowl(trial)

    study = shared(sampler, 100, objective=objective)
    assert study.best_value < 0.05
    stored = {v for t in study.trials for k, v in t.system_attrs.items() if "optimizer" in k}
    assert stored == {"00"}


def test_cmaes_replays_to_the_state_that_optuna_would_have_stored():
    stock = optuna.create_study(sampler=samplers.CmaEsSampler(seed=0))
    stock.optimize(bowl, 28)
    expected = stock.sampler._restore_optimizer(stock.trials)
    stock.sampler = pickle.loads(pickle.dumps(create_sampler("cmaes", seed=0)))
    stock.optimize(bowl, 1)
    (inner,) = stock.sampler._samplers.values()
    replayed = inner._restore_optimizer(stock.trials)
    assert replayed.generation == expected.generation == 4
    np.testing.assert_allclose(replayed.mean, expected.mean)


@pytest.mark.parametrize(
    ("sampler", "package"), [("cmaes", "cmaes"), (samplers.GPSampler, "torch")]
)
def test_a_missing_package_is_named_at_once(sampler, package, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=f"pip install {package}"):
        create_sampler(sampler)


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (GreyWolf, {"population": 4}, "option of GreyWolf.*Did you mean 'population_size'"),
        (lambda: 3, {}, "must give an Optuna sampler"),
        (3, {}, "A sampler is a name"),
    ],
)
def test_mistakes_are_named(sampler, options, message):
    with pytest.raises(InputError, match=message):
        create_sampler(sampler, **options)
