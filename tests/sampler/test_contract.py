"""One contract, run against every algorithm."""

import collections
import math
import pickle
import subprocess
import sys

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

from windtune import InputError
from windtune.sampler import SAMPLER_NAMES, _study, check_sampler, create_sampler

PLAIN = ["sa", "pso", "mpso", "fwa", "sfs-pso", "ga"]
GUIDED = [f"guided-{name}" for name in PLAIN]
OURS = [*PLAIN, "auto", "guided-pso"]  # the base class does all the guiding
every = pytest.mark.parametrize("name", OURS)


def factory(names):
    @pytest.fixture(params=names)
    def sampler(self, request):
        return lambda: create_sampler(request.param, n_trials=10, seed=0)

    return sampler


class TestOptunasOwnCases(
    pytest_samplers.BasicSamplerTestCase, pytest_samplers.RelativeSamplerTestCase
):
    sampler = factory(["sa", "fwa", "auto"])  # these cases try the base class, whatever the moves


class TestOneObjectiveOnly(pytest_samplers.SingleOnlySamplerTestCase):
    sampler = factory([name for name in PLAIN if name != "ga"])


class TestSeveralObjectives(pytest_samplers.MultiObjectiveSamplerTestCase):
    sampler = factory(["ga", "auto"])


def study_of(name, budget=60, seed=0, **options):
    return optuna.create_study(sampler=create_sampler(name, n_trials=budget, seed=seed), **options)


def bowl(trial):
    return (trial.suggest_float("x", -10, 10) - 4) ** 2 + (
        trial.suggest_float("y", -10, 10) + 3
    ) ** 2


def mixed(trial):
    cost = math.log10(trial.suggest_float("rate", 1e-5, 1, log=True) / 1e-2) ** 2
    cost += abs(trial.suggest_int("width", 4, 256, log=True) - 40) / 50
    cost += abs(trial.suggest_float("share", 0, 1, step=0.25) - 0.75)
    cost += trial.suggest_int("fixed", 3, 3) - 3
    if trial.suggest_categorical("kind", ["plain", None, "deep"]) == "deep":
        return cost + abs(trial.suggest_int("depth", 2, 10, step=2) - 6) / 10
    return cost + 2


def cell(trial):
    a = trial.suggest_int("a", 0, 3)
    b = trial.suggest_categorical("b", ["p", "q", "r"])
    return (a - 2) ** 2 + "pqr".index(b) + (trial.suggest_int("c", 0, 2) if b == "p" else 0)


def points(study):
    return [tuple(sorted(trial.params.items(), key=str)) for trial in study.trials]


@every
def test_maximising_mirrors_minimising_and_closes_in(name):
    low, high = study_of(name), study_of(name, direction="maximize")
    low.optimize(bowl, 60)
    high.optimize(lambda trial: -bowl(trial), 60)
    assert points(low) == points(high)
    assert low.best_value < 1


@every
def test_what_is_proposed_is_what_the_trial_gets(name, monkeypatch):
    study, proposed = study_of(name, 40), {}
    original = study.sampler.sample_relative

    def spy(study, trial, space):
        proposed[trial.number] = original(study, trial, space)
        return proposed[trial.number]

    monkeypatch.setattr(study.sampler, "sample_relative", spy)
    study.optimize(mixed, 40)
    for trial in study.trials[1:]:
        shared = trial.params.keys() & proposed[trial.number].keys()
        assert shared >= {"rate", "width", "share", "kind"}
        assert all(trial.params[key] == proposed[trial.number][key] for key in shared)
        assert trial.user_attrs.keys() >= {"generation", "role"}


@every
def test_categories_are_searched(name):
    def objective(trial):
        return 10 * (trial.suggest_categorical("c", list("abcde")) != "d") + trial.suggest_float(
            "x", 0, 1
        )

    study = study_of(name)
    study.optimize(objective, 60)
    assert (
        collections.Counter(t.params["c"] for t in study.trials[30:])["d"] >= 13
    )  # chance gives 6


@pytest.mark.parametrize("name", [*OURS, "tpe", "random"])
def test_the_checks_that_users_run(name):
    check_sampler(name)


@every
def test_no_point_is_repeated_until_all_are_tried(name):
    study = study_of(name, 20)
    for b in "pq":
        study.enqueue_trial({"a": 0, "b": b, "c": 0})
    study.optimize(cell, 24)
    assert len(set(points(study)[:20])) == 20


@every
def test_trials_in_flight_neither_wait_nor_repeat(name):
    study = study_of(name, 40)
    slow = study.ask()
    bowl(slow)
    for _ in range(5):
        batch = [study.ask() for _ in range(8)]
        for trial, value in [(trial, bowl(trial)) for trial in batch]:
            study.tell(trial, value)
    assert len(set(points(study))) == 41
    assert study.trials[-1].user_attrs["generation"] > 2


@every
@pytest.mark.parametrize("bad", ["fail", "prune", math.nan, math.inf])
def test_bad_trials_push_the_search_away(name, bad):
    def objective(trial):
        value = bowl(trial)
        if trial.params["x"] > 0:
            return value
        if bad == "prune":
            raise optuna.TrialPruned
        return 1 / 0 if bad == "fail" else bad

    study = study_of(name, 40)
    study.optimize(objective, 40, catch=ZeroDivisionError)
    assert sum(trial.params["x"] <= 0 for trial in study.trials[20:]) <= 5  # chance gives 10


@every
def test_it_builds_on_enqueued_and_foreign_trials(name):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(bowl, 30)
    study.sampler = create_sampler(name, n_trials=60, seed=0)
    before = study.best_value
    study.enqueue_trial({"x": -9.0})
    study.optimize(bowl, 30)
    assert study.trials[30].params["x"] == -9.0
    assert study.best_value < before


@every
def test_the_budget_can_be_raised_or_overrun(name):
    study = study_of(name, 20)
    study.optimize(bowl, 30)
    study.sampler = pickle.loads(pickle.dumps(create_sampler(name, n_trials=2000, seed=0)))
    study.optimize(bowl, 10)
    generations = [trial.user_attrs["generation"] for trial in study.trials]
    assert generations == sorted(generations)
    assert generations[19] >= 3
    assert all(trial.state == TrialState.COMPLETE for trial in study.trials)


@every
def test_the_search_settles_on_the_feasible_side(name):
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("west", trial.params["x"])
        return value

    study = study_of(name)
    study.optimize(objective, 60)
    assert np.median([trial.params["x"] for trial in study.trials[40:]]) < 1.5  # and not near 4


@pytest.mark.parametrize("name", GUIDED)
def test_a_guided_trial_is_one_of_the_algorithms_own_moves(name, monkeypatch):
    study, drawn = study_of(name, 16), {}
    original = study.sampler._moves

    def spy(past, turn, rng, count):
        moves = original(past, turn, rng, count)
        drawn[turn.index] = 20 * np.clip(moves.x, 0, 1) - 10
        return moves

    monkeypatch.setattr(study.sampler, "_moves", spy)
    study.optimize(bowl, 16)
    own = [t for t in study.trials if t.number in drawn and "detour" not in t.user_attrs["role"]]
    assert len(own) >= 9
    for trial in own:
        assert np.isclose(drawn[trial.number], list(trial.params.values())).all(axis=1).any()


@pytest.mark.parametrize("name", PLAIN)
def test_the_objectives_scale_does_not_matter(name):
    plain, scaled = study_of(name, 30), study_of(name, 30)
    plain.optimize(bowl, 30)
    scaled.optimize(lambda trial: 1024 * bowl(trial), 30)
    np.testing.assert_allclose(
        *([t.params["x"] for t in s.trials] for s in (plain, scaled)), atol=1e-6
    )


def test_hyperband_does_not_hide_the_population():
    study = study_of("pso", 30, pruner=optuna.pruners.HyperbandPruner(max_resource=27))
    study.optimize(lambda t: (bowl(t), t.report(1.0, 1), t.should_prune())[0], 30)
    reference = study_of("pso", 30)
    reference.optimize(bowl, 30)
    assert points(study) == points(reference)


WORKER = """
import sys, optuna
from windtune.sampler import create_sampler
for name in sys.argv[2:]:
    sampler = create_sampler(name, n_trials=32, seed=0)
    study = optuna.load_study(study_name=name, storage=sys.argv[1], sampler=sampler)
    study.optimize(lambda t: sum((t.suggest_int(k, 0, 7) - 5) ** 2 for k in "ab"), 10)
assert not {"tensorflow", "pandas"} & sys.modules.keys()
"""


def test_processes_with_one_seed_share_a_population(tmp_path):
    url, names = f"sqlite:///{tmp_path}/shared.db?timeout=60", ["pso", "auto"]
    studies = [study_of(name, 32, storage=url, study_name=name) for name in names]
    for study in studies:
        study.optimize(lambda t: sum((t.suggest_int(k, 0, 7) - 5) ** 2 for k in "ab"), 2)
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, url, *names]) for _ in range(3)]
    assert [worker.wait() for worker in workers] == [0, 0, 0]
    assert [len(set(points(study))) for study in studies] == [32] * len(names)


@pytest.mark.parametrize("name", ["pso", "auto"])
def test_a_rival_that_claims_the_same_point_many_times_is_not_repeated(name, monkeypatch):
    def objective(trial):
        return sum((trial.suggest_int(key, 0, 7) - 5) ** 2 for key in "ab")

    study = study_of(name, 32)
    study.optimize(objective, 10)
    rival, claims, write = study.ask(), [], _study.write_record

    def in_step(study, trial, record):
        write(study, trial, record)
        if len(claims) < 10:
            write(study, rival, record)
        claims.append([int(8 * record["x"][key]) for key in "ab"])

    monkeypatch.setattr(_study, "write_record", in_step)
    study.optimize(objective, 1)
    assert list(study.trials[-1].params.values()) == claims[10] != claims[9]


@pytest.mark.parametrize("name", ["tpe", "random"])
def test_optunas_samplers_get_distinct_repeatable_streams(name):
    storage = optuna.storages.InMemoryStorage()
    for _ in range(4):  # as four workers would
        shared = study_of(name, storage=storage, study_name="s", load_if_exists=True)
        shared.optimize(bowl, 4)
    alone = study_of(name)
    alone.optimize(bowl, 16)
    assert points(shared) == points(alone)
    assert len(set(points(shared))) == 16


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mspo", {}, "Did you mean 'mpso'"),
        ("sfs-pso", {"inertai": 1}, "Did you mean 'inertia'"),
        ("pso", {"population_size": 1}, "population_size must be a whole number from 2 to"),
        ("mpso", {"population_size": 10**8}, "population_size must be .* to 10000, not 100000000"),
        ("fwa", {"n_sparks": 10**8}, "n_sparks must be .* to 10000"),
        ("auto", {"n_startup_trials": 10**8}, "n_startup_trials must be .* to 10000"),
        ("cmaes", {"popsize": 10**8}, "popsize must be .* to 10000"),
        ("auto", {"population_size": 8}, "option of auto"),
        ("mpso", {"inertia": 0.9}, "must be a pair"),
        ("sa", {"n_trials": 0}, "n_trials"),
        ("grid", {}, "search_space"),
        ("pso", {"also_minimize": ["seconds"]}, "cannot search for several objectives"),
        ("auto", {"also_minimize": "seconds"}, "must be a list"),
        ("auto", {"constraints_func": len}, "Call trial.set_constraint"),
        ("auto", {"warm_start": {"x": 1}}, "must be a list of settings"),
    ],
)
def test_mistakes_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        create_sampler(name, **options)


def test_every_name_is_under_contract():
    assert set(SAMPLER_NAMES) == {*OURS, *GUIDED, "bayes", "tpe", "random", "grid", "cmaes", "gp"}
